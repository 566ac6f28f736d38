from dataclasses import replace

import numpy as np
import pytest
import torch
from models import level, pair, small, small_policy

import torch_rmc as rmc


def order_up(k, x):
    return torch.where(x < -0.5, 0.3 - x, 0)


@pytest.mark.slow
def test_the_default_standard_error(investment, investment_policy):
    result = rmc.evaluate(investment, investment_policy)
    assert result.stderr < 0.05
    assert result.value == pytest.approx(122.3418, abs=4 * result.stderr)
    assert "±" in str(result)


@pytest.mark.slow
def test_estimates_are_unbiased_and_their_errors_honest():
    problem, grid = small("linear")
    results = [rmc.evaluate(problem, order_up, paths=1024, seed=seed) for seed in range(100)]
    truth = rmc.solve_grid(problem, axes=[np.linspace(-4, 4, 4001)], nodes=401).policy_value(
        order_up
    )
    scores = np.array([(result.value - truth) / result.stderr for result in results])
    assert abs(scores.mean()) < 0.35
    assert 0.8 < scores.std() < 1.25
    assert truth < grid.optimum


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1, 0.7])
def test_the_control_variate_sharpens_any_policys_price_without_bias(weight):
    problem = level()
    policy = rmc.solve(level(running_reward=lambda t, x: -weight * x[:, 0] ** 2))
    grid = rmc.solve_grid(problem, axes=[np.linspace(-4, 4, 4001)], nodes=401)
    results = [rmc.evaluate(problem, policy, paths=8192, seed=seed) for seed in range(40)]
    truth = grid.policy_value(policy)
    scores = np.array([(own.value - truth) / own.stderr for own in results])
    assert abs(scores.mean()) < 0.55 and 0.65 < scores.std() < 1.35


@pytest.mark.slow
def test_the_control_variate_is_used_where_it_helps(investment, investment_policy):
    def bare(k, x):
        return investment_policy.action(k, x)

    sharp, plain = (rmc.evaluate(investment, own, paths=8192) for own in (investment_policy, bare))
    assert sharp.stderr < plain.stderr / 5
    assert sharp.impulses_per_path == pytest.approx(plain.impulses_per_path, rel=0.05)


def test_an_idle_coordinate_leaves_the_standard_error_alone():
    def stderr(idle):
        problem = level(
            [rmc.LinearImpulse("up", 1, coords=[1])],
            dynamics=rmc.BrownianMotion(0, [0, 1]),
            running_reward=lambda t, x: x[:, 1] ** 2,
            x0=[idle, 0],
            steps=30,
        )
        return rmc.evaluate(problem, None, paths=4096).stderr

    assert stderr(0) == stderr(0.1) == stderr(15.3)


def test_thinning_over_a_long_horizon_stays_unbiased():
    problem = level(dynamics=rmc.BrownianMotion(0, 1), horizon=60, steps=600)
    times = np.arange(600) / 10
    result = rmc.evaluate(problem, None, paths=16384)
    assert result.value == pytest.approx(
        -(times * np.exp(-times / 10)).sum() / 10, abs=4 * result.stderr
    )


def test_common_noise_sharpens_a_comparison():
    problem, grid = small("linear")
    policy = small_policy("linear")
    assert rmc.compare(problem, policy, policy, paths=256).difference == 0

    def nearly(k, x):
        return 0.9 * policy.action(k, x)

    result = rmc.compare(problem, policy, nearly)
    truth = grid.policy_value(policy) - grid.policy_value(nearly)
    assert result.difference == pytest.approx(truth, abs=4 * result.stderr)
    assert result.stderr < np.hypot(result.a.stderr, result.b.stderr)


def test_simulated_paths_add_up():
    problem, policy = small("linear")[0], small_policy("linear")
    run = rmc.simulate(problem, policy, paths=20_000, x0=[-1])
    assert (run.states[:, 0] == -1).all()
    assert torch.equal(run.impulses[:, 2], policy.action(2, run.states[:, 2]))
    assert torch.allclose(run.impulse_rewards, -0.5 * run.acted - 0.2 * run.impulses[..., 0])
    assert torch.allclose(
        run.running_rewards, -((run.states[:, :-1] + run.impulses)[..., 0] ** 2) / 2
    )
    assert run.impulse_times(0)[0] == 0
    result = rmc.evaluate(problem, policy, x0=[-1])
    assert float(run.total_rewards.mean()) == pytest.approx(result.value, rel=0.01)
    assert float(run.acted.sum(1).double().mean()) == pytest.approx(
        result.impulses_per_path, rel=0.02
    )
    assert float(run.impulses[run.acted].mean()) == pytest.approx(result.mean_impulse[0], rel=0.02)


def test_a_policy_is_priced_by_the_problem_it_is_run_on():
    problem, policy = small("linear")[0], small_policy("linear")
    flat = replace(problem, discount_rate=0)
    dearer = replace(flat, impulses=[rmc.LinearImpulse("up", 1.5, 0.2)])
    cheap, dear = (rmc.evaluate(p, policy, paths=512) for p in (flat, dearer))
    assert cheap.value - dear.value == pytest.approx(cheap.impulses_per_path)


def test_states_of_any_type():
    policy = small_policy("linear")
    forms = [[-2]], [-2.0], np.array([[-2]], dtype=np.float32), torch.tensor([[-2.0]]).half()
    assert len({float(policy.action(0, x)) for x in forms}) == 1
    assert policy.action(0, np.empty((0, 1))).shape == (0, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda p, policy: rmc.evaluate(p, lambda k, x: 0 * x - 1),
            "none of the problem's impulses",
        ),
        (
            lambda p, policy: rmc.evaluate(p, lambda k, x: x / 0),
            "the policy returned NaN at step 0",
        ),
        (lambda p, policy: rmc.evaluate(replace(p, steps=9), policy), "6 steps, and the problem 9"),
        (
            lambda p, policy: rmc.evaluate(pair(p.impulses), policy),
            "dimension 1, and the problem 2",
        ),
        (lambda p, policy: rmc.evaluate(p, policy, x0=[1, 2]), "x0 must be one state"),
        (lambda p, policy: rmc.simulate(p, policy, paths=10**9), "GB .* fewer paths, or evaluate"),
        (lambda p, policy: policy.action(6, [[0]]), "step 6 is out of range.* 0 to 5"),
        (lambda p, policy: policy.q(-1, [[0]]), "step -1 is out of range"),
        (lambda p, policy: policy.action(0, [[0, 1]]), r"shape \(1, 2\), expected \(n, 1\)"),
        (lambda p, policy: policy.action(0, [[0], [np.nan]]), "finite, but row 1"),
        (lambda p, policy: small_policy("vector").boundaries(), "exist in one dimension"),
        (lambda p, policy: small_policy("general").boundaries().triggers(), "'up' or 'down'"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(small("linear")[0], small_policy("linear"))
