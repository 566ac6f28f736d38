"""Every option, against the grid solver."""

from itertools import cycle, product

import numpy as np
import pytest
import torch
from models import KINDS, assert_same_actions, case, level, random_states, small, small_policy

import torch_rmc as rmc

REGION = (-2.5, 2.5)
OPTIONS = {
    "lookahead 3": {"lookahead": 3},
    "full lookahead": {"lookahead": "full"},
    "tanh": {"surrogate": rmc.MLP(activation="tanh")},
    "deep": {"surrogate": rmc.MLP(width=8, depth=2)},
    "spline": {"surrogate": "spline"},
    "gp": {"surrogate": "gp"},
    "matern52": {"surrogate": rmc.GaussianProcess("matern52")},
    "matern32": {"surrogate": rmc.GaussianProcess("matern32")},
    "direct search": {"z_hat": False, "effort": 0.3},
    "sobol in the found region": {"design": "sobol"},
    "points": {"design": rmc.Design(points=np.r_[-2.5:0:200j, 0.02:2.5:60j])},
}
DESIGNS = ("lattice", "uniform", "stratified", "latin_hypercube", "sobol", "halton")
PAIRS = [*product(OPTIONS, KINDS), *zip(DESIGNS, cycle(KINDS))]
OPTIONS |= {kind: {"design": rmc.Design(kind, REGION)} for kind in DESIGNS}
PLAIN = {"variance_reduction": False, "control_variate": False}


@pytest.mark.slow
@pytest.mark.parametrize(("option", "kind"), PAIRS)
def test_option(option, kind):
    problem, grid = small(kind)
    assert abs(grid.regret(rmc.solve(problem, **OPTIONS[option]))) < 3e-4


@pytest.mark.long
@pytest.mark.parametrize("option", ["lookahead 3", "spline", "gp", "halton"])
def test_option_in_two_dimensions(option):
    problem, grid = small("vector")
    options = OPTIONS[option] | ({"effort": 0.2} if option in ("spline", "gp") else {})
    assert abs(grid.regret(rmc.solve(problem, **options))) < 2e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_variance_reduction_and_the_control_variate_cut_noise(kind):
    problem, grid = small(kind)
    plain, varied, controlled = (
        rmc.solve(problem, lookahead="full", **options)
        for options in (PLAIN, {"control_variate": False}, {})
    )
    assert grid.regret(plain) < 0.02
    assert float(plain.value(0, [0])) == pytest.approx(grid.optimum, rel=0.03)
    errors = [policy.diagnostics.fit_error for policy in (plain, varied, controlled)]
    assert errors[0] > errors[1] > 10 * errors[2]


class Biased(rmc.MLP):
    """Every fit is one too high."""

    def fit(self, sample, previous):
        fitted = super().fit(sample, previous)
        return type(fitted).restore(
            fitted.tensors()
            | {"outputs": fitted.tensors()["outputs"] + torch.tensor([[0], [1], [0]])}
        )


@pytest.mark.slow
def test_a_full_lookahead_does_not_inherit_later_errors():
    problem, grid = small("linear")
    with pytest.warns(rmc.SolverWarning, match="the network values x0 at"):
        one, full = (rmc.solve(problem, surrogate=Biased(), lookahead=w) for w in (1, "full"))
    assert float(one.value(0, [0])) - grid.optimum > 5
    assert float(full.value(0, [0])) - grid.optimum == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_errors_beyond_the_region_do_not_grow_along_a_full_lookahead():
    problem, falls = rmc.problems.investment(steps=30, volatility=0.5), []

    class Watched(rmc.MLP):
        def fit(self, sample, previous):
            # A value that rises with the capacity never falls from one site to the next.
            y = sample.y[sample.x[:, 0].argsort()]
            falls.append(float((y.cummax(0).values - y).max() / y.std()))
            return super().fit(sample, previous)

    rmc.solve(problem, surrogate=Watched(), lookahead="full", effort=0.1)
    assert max(falls) < 0.2


@pytest.mark.long
def test_the_warm_start_fits_better_on_the_same_budget():
    problem = rmc.problems.capacity(horizon=6, steps=12, x0=(1, 8))
    warm, cold = (
        rmc.solve(problem, surrogate=rmc.MLP(warm_start=w), effort=0.2) for w in (True, False)
    )
    assert cold.diagnostics.fit_error > 1.5 * warm.diagnostics.fit_error


@pytest.mark.slow
def test_z_hat_gives_the_searchs_answer_for_a_fraction_of_the_calls():
    rows = []

    def cost(t, x, z):
        rows.append(len(z))
        return -0.3 - 0.4 * z[:, 0] ** 2

    problem = level([rmc.GeneralImpulse(cost, lower=0)])
    x, moves, calls = torch.linspace(-1.5, -0.9, 100)[:, None], [], []
    for z_hat in (True, False):
        policy = rmc.solve(problem, z_hat=z_hat)
        rows.clear()
        moves.append(policy.action(1, x))
        calls.append(sum(rows))
    assert moves[0].min() > 0.5
    assert torch.allclose(*moves, atol=0.01)
    assert 20 * calls[0] < calls[1]


class Polynomial(rmc.Surrogate):
    def __init__(self):
        self.samples = []

    def fit(self, sample, previous):
        self.samples.append(sample)
        powers = sample.x ** torch.arange(13)
        return self.restore({"weights": torch.linalg.pinv(powers) @ sample.y})

    def restore(self, tensors):
        class Fit(rmc.Fitted):
            def __call__(self, x):
                return x.clamp(-2.5, 2.5) ** torch.arange(13) @ tensors["weights"]

            def tensors(self):
                return tensors

        return Fit()


def test_a_users_surrogate_and_a_design_that_varies_with_the_step(tmp_path):
    (problem, grid), own = small("linear"), Polynomial()
    design = rmc.Design(
        "lattice", lambda k: (-2.5, 2 + k / 10), lambda k: 80 + 16 * k, lambda k: 32 + k
    )
    policy = rmc.solve(problem, surrogate=own, design=design)
    assert grid.regret(policy) < 2e-3
    # One averaged target a site, less the one site in sixteen that is held out.
    assert [len(sample.y) for sample in own.samples] == [75 + 15 * k for k in range(5, -1, -1)]
    assert [float(policy.region(k)[1]) for k in (0, 5)] == pytest.approx([2, 2.5])
    policy.save(tmp_path / "own")
    with pytest.raises(rmc.StorageError, match="Polynomial: pass it as surrogate="):
        rmc.Policy.load(tmp_path / "own", problem)
    assert_same_actions(policy, rmc.Policy.load(tmp_path / "own", problem, surrogate=own))


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", ["spline", "gp", rmc.GaussianProcess("matern32")])
def test_gradients_of_the_papers_surrogates_are_exact(surrogate):
    for kind in ("linear", "vector"):
        problem = small(kind)[0]
        policy = rmc.solve(problem, surrogate=surrogate, effort=0.1)
        x, step = random_states(problem, 20, 0.5), 1e-4 * torch.eye(problem.dim)[0].double()
        slope = (policy.q(0, x + step) - policy.q(0, x - step)) / (2 * step[0])
        assert torch.allclose(policy.q_gradient(0, x)[:, 0], slope, atol=1e-3)


@pytest.mark.slow
def test_the_seed_alone_decides_and_global_state_is_untouched():
    problem, before = small("general")[0], torch.get_rng_state()
    again, other = rmc.solve(problem), rmc.solve(problem, seed=1)
    assert torch.equal(before, torch.get_rng_state()) and torch.is_grad_enabled()
    assert_same_actions(small_policy("general"), again)
    assert not torch.equal(again.q(0, [0.5]), other.q(0, [0.5]))


@pytest.mark.slow
def test_more_effort_brings_q_hat_closer():
    problem, grid = case("forest")
    x = torch.linspace(-2, 2, 50)[:, None]
    low, high = (rmc.solve(problem, effort=effort).q(0, x) - grid.q(0, x) for effort in (0.1, 3))
    assert high.std() < low.std() / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surrogate": "splines"}, "did you mean 'spline'"),
        ({"design": "sobel"}, "did you mean 'sobol'"),
        ({"design": rmc.Design(points=[[0, 1], [1, 2]])}, r"expected \(n, 1\)"),
        ({"lookahead": 0}, "lookahead must be at least 1"),
        ({"lookahead": "all"}, "or 'full'"),
        ({"effort": 0}, "effort must be positive"),
        ({"device": "cuda:99"}, "'cuda:99' is not available"),
        ({"device": "gpu"}, "device must be"),
        ({"dtype": torch.float16}, "float32 or float64"),
        ({"surrogate": "gp", "design": rmc.Design(sites=10**6)}, "1,000,000 sites needs .* GB"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rmc.solve(level(), **options)


def test_a_spline_says_that_it_cannot_serve_six_dimensions():
    with pytest.raises(ValueError, match="one or two dimensions, and this problem has 6"):
        rmc.solve(rmc.problems.harvesting(), surrogate="spline")
