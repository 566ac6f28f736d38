"""Noise as users have it, and simulators that do not keep to the noise they are given."""

import numpy as np
import pytest
import torch
from models import level, small
from scipy import stats

import torch_rmc as rmc
from torch_rmc._model import laws as noise_laws


def drawing(noise, columns=1, reward=None):
    """The state becomes what is drawn."""
    dynamics = rmc.Transition(lambda t, x, drawn: drawn, noise=noise)
    return rmc.Problem(dynamics, [rmc.LinearImpulse("up", 1)], [0] * columns, 1, 1, 0, None, reward)


def draws(noise, columns=1):
    return rmc.simulate(drawing(noise, columns), None, paths=40_000).states[:, 1].numpy()


@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(3.5),
        stats.poisson(1e5),
        stats.nbinom(2, 0.1, loc=-3),
        stats.binom(6, 0.3),
        stats.rv_discrete(values=([0.5, 2, 7], [0.2, 0.5, 0.3])),
        stats.gamma(0.5, scale=3),
        stats.lognorm(0.8),
        stats.uniform(2, 3),
        stats.t(8),
    ],
    ids=lambda law: getattr(law, "dist", law).name,
)
def test_a_distribution_keeps_its_moments_and_its_noise_is_stratified(law):
    mean, variance = law.mean(), law.var()
    first = rmc.evaluate(drawing(law, reward=lambda x: x), None)
    second = rmc.evaluate(drawing(law, reward=lambda x: (x - mean) ** 2), None)
    assert first.value == pytest.approx(mean, abs=4 * first.stderr + 1e-6)
    assert second.value == pytest.approx(variance, abs=4 * second.stderr + 1e-5)
    assert first.stderr < (variance / first.paths) ** 0.5 / 3


def test_a_table_keeps_its_rows_whole_and_is_stratified_in_every_column():
    table = np.random.default_rng(0).normal(size=(500, 2))
    assert set(map(tuple, draws(table, 2))) == set(map(tuple, table))
    for column in range(2):
        found = rmc.evaluate(drawing(table, 2, lambda x, i=column: x[:, i]), None, paths=4096)
        assert found.value == pytest.approx(table[:, column].mean(), abs=4 * found.stderr)
        assert found.stderr < 1 / 64 / 3


def test_the_parts_of_a_list_are_independent_and_in_order():
    joint = stats.multivariate_normal([5, 6], [[1, 0.8], [0.8, 1]])
    x = draws([stats.poisson([1, 2]), np.array([[3, 4], [4, 3]]), joint, [7, 7, 10]], 7)
    assert x.mean(0) == pytest.approx([1, 2, 3.5, 3.5, 5, 6, 8], abs=0.03)
    expected = np.eye(7)
    expected[2, 3] = expected[3, 2] = -1
    expected[4, 5] = expected[5, 4] = 0.8
    assert np.corrcoef(x.T) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "needs noise_dim"),
        ({"noise": stats.poisson}, r"needs its parameters, as in scipy.stats.poisson\(mu\)"),
        ({"noise": stats.poisson(-1)}, "parameters that its distribution does not allow"),
        ({"noise": stats.dirichlet([1, 2])}, "pass that as a table"),
        ({"noise": [stats.norm(), [1, None]]}, r"noise\[1\] must be finite, but has nan in row 1"),
        ({"noise": [["May", 3]]}, "a table of numbers"),
        ({"noise": []}, "a row for each observation"),
        ({"noise": [[1, 2]], "noise_dim": 1}, "noise_dim is 1, but its noise has 2 columns"),
    ],
)
def test_noise_that_cannot_be_used_is_named(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rmc.Transition(lambda t, x, noise: x, **given)


@pytest.mark.slow
@pytest.mark.parametrize("noise_dim", [0, 1])
def test_a_simulator_with_random_numbers_of_its_own(noise_dim, tmp_path):
    own = torch.Generator().manual_seed(0)

    def step(t, x, noise):
        return x - 0.2 + 0.5**1.5 * torch.randn(x.shape, generator=own)

    problem = level(dynamics=rmc.Transition(step, noise_dim))
    with pytest.warns(rmc.SolverWarning, match="simulator draws random numbers .* `noise`") as said:
        policy = rmc.solve(problem)
    assert [str(own.message) for own in said] == list(policy.diagnostics.warnings)
    assert small("linear")[1].regret(policy) < 0.005
    with pytest.warns(rmc.SolverWarning, match="of its own"):
        found = rmc.certify(problem, policy, effort=0.01)
    assert found.kind == "estimate" and "random numbers of its own" in found.method
    policy.save(tmp_path / "policy")
    assert rmc.Policy.load(tmp_path / "policy", problem).describe() == policy.describe()


def test_a_rare_random_reward_is_noticed_too():
    problem = level(running_reward=lambda t, x: (torch.rand(len(x)) < 0.01) * -5.0)
    with pytest.warns(rmc.SolverWarning, match="running_reward draws random numbers"):
        rmc.simulate(problem, None, paths=1)


def test_functions_that_change_their_arguments_do_no_harm():
    def model(spoil):
        def spoiling(function):
            def call(*arguments):
                result = function(*arguments)
                for own in arguments[-2:] if spoil else ():
                    if isinstance(own, torch.Tensor):
                        own.detach().fill_(99)
                return result

            return call

        return level(
            [
                rmc.GeneralImpulse(
                    spoiling(lambda t, x, z: -0.4 - z), 0, spoiling(lambda t, x: 1 - x)
                )
            ],
            dynamics=rmc.SDE(
                spoiling(lambda t, x: -0.4 - x / 4), spoiling(lambda t, x: 0.5 + 0 * x)
            ),
            running_reward=spoiling(lambda t, x: -((x + 0) ** 2)),
            terminal_reward=spoiling(lambda x: x + 0),
        )

    clean, spoilt = (rmc.solve(model(spoil), effort=0.05) for spoil in (False, True))
    assert clean.diagnostics.simulated_value == spoilt.diagnostics.simulated_value


def test_laws_side_by_side_each_give_their_own_quantiles():
    laws = [stats.poisson(2), stats.poisson(40), [7], stats.gamma(2), stats.norm(3, 2)]
    laws += [stats.poisson(1e6), stats.binom(3, 0.5)]
    noise = torch.randn(500, 7, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    drawn = noise_laws.drawing(noise_laws.laws_of("noise", laws), noise)(noise).numpy()
    for law, shares, column in zip(laws, stats.norm.cdf(noise.T), drawn.T, strict=True):
        assert column == pytest.approx(7 if law == [7] else law.ppf(shares), abs=1e-4)


def test_stocks_may_share_one_joint_normal_law():
    shop = rmc.Stock(9, demand=stats.multivariate_normal([3], [[0.01]]))
    problem = rmc.supply_chain({"a": shop, "b": shop}, [rmc.Route(None, n) for n in "ab"], 2)
    left = rmc.simulate(problem, None, paths=64).states[:, 1]
    assert left.mean(0).tolist() == pytest.approx([6, 6], abs=0.1) and not left[:, 0].equal(
        left[:, 1]
    )
