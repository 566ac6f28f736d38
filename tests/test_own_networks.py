"""What PyTorch users bring: their module, their features, their own fit."""

import pickle
from dataclasses import replace

import pytest
import torch
from models import assert_same_actions, level, small
from torch import nn

import torch_rmc as rmc


def module(inputs, activation=nn.Softplus):
    return nn.Sequential(nn.Linear(inputs, 16), activation(), nn.Linear(16, 1))


@pytest.mark.slow
def test_a_users_module_is_trained_and_stored(tmp_path):
    problem, grid = small("linear")
    state = torch.get_rng_state()
    network = rmc.Network(module)
    policy = rmc.solve(problem, surrogate=network, checkpoint=tmp_path / "checkpoint")
    assert grid.regret(policy) < 1e-4
    policy.save(tmp_path / "policy")
    for again in (
        rmc.Policy.load(tmp_path / "policy", problem, surrogate=network),
        rmc.solve(problem, surrogate=network, checkpoint=tmp_path / "checkpoint"),
        pickle.loads(pickle.dumps(policy)),
    ):
        assert_same_actions(again, policy)
    assert torch.equal(state, torch.get_rng_state())
    for build, message in (
        (lambda n: module(n, nn.Tanh), "answers differently"),
        (lambda n: nn.Linear(n, 1), "another module"),
    ):
        with pytest.raises(rmc.StorageError, match=message):
            rmc.Policy.load(tmp_path / "policy", problem, surrogate=rmc.Network(build))


class Branching(nn.Sequential):
    def forward(self, u):
        return super().forward(u) if u.isfinite().all() else u  # which vmap cannot follow


def test_a_module_with_branches_in_python_is_trained_too():
    x = torch.linspace(-1, 1, 64, dtype=torch.float64)[:, None]
    sample = rmc.Sample(x, x[:, 0] ** 2, torch.Generator().manual_seed(0))
    fitted = rmc.Network(lambda n: Branching(*module(n)), 2).fit(sample, None)
    assert (fitted(x) - sample.y).abs().max() < 0.01


def test_a_users_module_starts_warm_in_any_units():
    generator = torch.Generator().manual_seed(0)
    x = 1e6 + 1e3 * torch.randn(512, 5, generator=generator, dtype=torch.float64)
    y = 1e-4 * ((x - 1e6) / 1e3).square().sum(1)
    first = rmc.Network(module, 60, rate=0.03).fit(rmc.Sample(x, y, generator), None)
    before, later = first(x), rmc.Sample(x, 3 * y + 1, generator)
    warm, cold = (rmc.Network(module, 1).fit(later, start) for start in (first, None))
    assert (warm(x) - later.y).std() < 0.2 * later.y.std() < (cold(x) - later.y).std()
    assert torch.equal(first(x), before)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda n: nn.Linear(n, 2), r"module returned shape \(3, 2\)"),
        (lambda n: None, "expected a module"),
        (lambda n: nn.Identity(), "no parameters"),
    ],
)
def test_a_wrong_module_is_named(build, message):
    with pytest.raises(rmc.ModelError, match=message):
        rmc.solve(level(), surrogate=rmc.Network(build))


def test_features_are_inputs_and_a_file_knows_them(tmp_path):
    problem = level(terminal_reward=lambda x: (9 * x[:, 0]).sin(), steps=1, horizon=0.01)
    hinted = rmc.MLP(width=1, features=lambda t, x: (9 * x).sin())
    with pytest.warns(rmc.SolverWarning):
        plain = rmc.solve(problem, surrogate=replace(hinted, features=None), design=DESIGN)
    policy = rmc.solve(problem, surrogate=hinted, design=DESIGN, checkpoint=tmp_path / "run")
    assert policy.diagnostics.fit_error < plain.diagnostics.fit_error / 10
    policy.save(tmp_path / "policy")
    same = replace(hinted, features=lambda t, x: torch.sin(9 * x))
    assert_same_actions(rmc.Policy.load(tmp_path / "policy", problem, surrogate=same), policy)
    resumed = rmc.solve(problem, surrogate=same, design=DESIGN, checkpoint=tmp_path / "run")
    assert_same_actions(resumed, policy)
    for other in (None, rmc.MLP(features=lambda t, x: x.cos())):
        with pytest.raises(rmc.StorageError, match=r"fitted with (other )?features"):
            rmc.Policy.load(tmp_path / "policy", problem, surrogate=other)


DESIGN = rmc.Design("lattice", (-2, 2))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "general"])
def test_features_cost_no_accuracy(kind):
    problem, grid = small(kind)
    hinted = rmc.MLP(features=lambda t, x: torch.cat([x.square(), x.abs(), x.tanh(), t * x], 1))
    assert grid.regret(rmc.solve(problem, surrogate=hinted)) < 2e-4


@pytest.mark.slow
def test_features_go_with_levels_and_gradient_labels():
    hinted = rmc.MLP(features=lambda t, x: x[:, :-1].sort(1).values)
    policy = rmc.solve(problem := rmc.problems.max_call(), surrogate=hinted, effort=0.03)
    assert rmc.evaluate(problem, policy, paths=2**16).value > 26  # the optimum is 26.16


class Parabola(rmc.Fitted):
    def __init__(self, weights):
        self.weights = weights

    def __call__(self, x):
        return torch.cat([x**0, x, x**2], 1) @ self.weights  # (n, 1)

    def tensors(self):
        return {"weights": self.weights}


class ByAutograd(rmc.Surrogate):
    def fit(self, sample, previous):
        fitted = Parabola(sample.x.new_zeros(3, 1).requires_grad_())
        optimiser = torch.optim.LBFGS([fitted.weights], line_search_fn="strong_wolfe")

        def loss():
            optimiser.zero_grad()
            (found := (fitted(sample.x)[:, 0] - sample.y).square().mean()).backward()
            return found

        optimiser.step(loss)
        return fitted

    def restore(self, tensors):
        return Parabola(**tensors)


def test_a_surrogate_may_use_autograd_and_give_a_column():
    problem = level(terminal_reward=lambda x: -x.square(), steps=1, horizon=1, discount_rate=0)
    policy = rmc.solve(problem, surrogate=ByAutograd())
    assert policy.q(0, [0.0, 0.4]).tolist() == pytest.approx([-0.41, -0.41], abs=2e-3)
    assert float(policy.action(0, [-2.0])) == pytest.approx(2.15, abs=2e-3)
