"""Simulation decides what is returned, whatever the networks believe."""

import re
import warnings
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from models import level, small

import torch_rmc as rmc
from torch_rmc._runs.solve import checked_recipe
from torch_rmc._solver import loop, planning
from torch_rmc._solver.evaluation.evaluator import Evaluator, Valuation
from torch_rmc._solver.state import Findings
from torch_rmc._solver.sweep.backward import Backward
from torch_rmc._solver.sweep.tuning import SweepTuning


class Spoilt(rmc.MLP):
    """Fits `spoil(x, y)` in place of `y`, in the fits whose turn is among `turns`."""

    def __init__(self, spoil, turns):
        super().__init__()
        vars(self).update(spoil=spoil, turns=turns, seen=[])

    def fit(self, sample, previous):
        self.seen.append(sample.effort)
        if len(self.seen) - 1 in self.turns:
            sample = replace(sample, y=self.spoil(sample.x[:, 0], sample.y))
        return super().fit(sample, previous)


AFTER_THE_PREVIEW, ALWAYS = range(6, 10_000), range(10_000)
PLACED = rmc.Design("lattice", (-3, 3))


@pytest.fixture
def two_passes(monkeypatch):
    monkeypatch.setattr("torch_rmc._solver.sweep.tuning._SUFFICIENT_LOSS", 0)


@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
def test_a_worse_pass_is_not_returned(two_passes):
    problem, grid = small("linear")
    spoilt = Spoilt(lambda x, y: y + 2 * x, AFTER_THE_PREVIEW)
    assert grid.regret(rmc.solve(problem, surrogate=spoilt)) < 1e-3
    assert len(spoilt.seen) > 6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
def test_a_stationary_run_is_judged_too():
    problem = level(horizon=10, steps=20, discount_rate=0.4)
    clean = Spoilt(None, ())
    good = rmc.solve(problem, surrogate=clean, stationary=True)
    late = range(len(clean.seen) - 5, 10_000)
    policy = rmc.solve(problem, surrogate=Spoilt(lambda x, y: y + 2 * x, late), stationary=True)
    assert policy.boundaries().targets()[0] == pytest.approx(
        good.boundaries().targets()[0], abs=0.02
    )


@pytest.mark.parametrize("factor", [1e6, float("nan")])
def test_a_diverged_pass_is_dropped_and_made_again(factor, monkeypatch, two_passes):
    (problem, grid), regress = small("linear"), Backward._regress

    def diverging(self, sample, start):
        return regress(self, replace(sample, y=sample.y * factor ** (self.plan.index == 1)), start)

    monkeypatch.setattr(Backward, "_regress", diverging)
    with pytest.warns(rmc.SolverWarning, match="1 of the 3 outer iterations diverged"):
        assert grid.regret(rmc.solve(problem)) < 1e-4


def solve_wildly(error, passes, monkeypatch):
    """A stationary run whose fits are off by `error` in those passes."""
    problem, regress = level(discount_rate=1e-5, horizon=10, steps=20), Backward._regress

    def wild(self, sample, start):
        bump = error(sample.x[:, 0]) * (self.plan.index in passes)
        return regress(self, replace(sample, y=sample.y + bump), start)

    monkeypatch.setattr(Backward, "_regress", wild)
    with pytest.warns(rmc.SolverWarning):
        return rmc.solve(problem, stationary=True, effort=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "error", [lambda x: 10_000 * (x > 0), lambda x: 3000 * x], ids=["earns little", "loses much"]
)
def test_a_stationary_pass_that_runs_wild_is_dropped(error, monkeypatch):
    said = solve_wildly(error, [2], monkeypatch).diagnostics.warnings
    assert any(re.match("1 of the .* outer iterations diverged", own) for own in said)


@pytest.mark.slow
def test_a_stationary_pass_cannot_win_by_what_it_says_of_its_own_end(monkeypatch):
    policy = solve_wildly(lambda x: 1000 * x, range(3, 99), monkeypatch)
    assert rmc.evaluate(policy.problem, policy, paths=256).value > -5  # the wild ones get -200


def plain_judge(starts):
    model = SimpleNamespace(starts=starts)
    return Evaluator(None, SimpleNamespace(model=model, closed=lambda end, _: end.earned), None, [])


@pytest.mark.parametrize(("starts", "loses"), [(None, False), (torch.ones(2, 1), True)])
def test_small_starts_count_as_much_as_large_ones(starts, loses):
    """The later pass gains 1% on the large products, and loses 10% on the small."""
    values = torch.tensor([100.0, 5.0]).double().repeat(256)
    changed = values * values.new_tensor([1.01, 0.9]).repeat(256)
    earlier, later = (Valuation(v, SimpleNamespace(earned=v), 1, None) for v in (values, changed))
    assert plain_judge(starts).behind([], later, earlier, settled=True) is loses


@pytest.mark.parametrize(("shift", "loses"), [(-0.1, True), (0.1, False)])
def test_a_noisy_pass_cannot_hide_a_lower_price_in_its_own_noise(shift, loses):
    noise = torch.linspace(-1, 1, 64).double()
    judge = plain_judge(starts=None)
    ending = SimpleNamespace(earned=10 * noise)
    earlier = Valuation(0.1 * noise, ending, 0.1, None)
    later = Valuation(noise + shift, ending, 1, None)
    assert judge.behind([], later, earlier, settled=True) is loses


@pytest.mark.parametrize("shift", [-0.1, 0.1])
def test_a_near_tie_is_won_against_a_sweep_but_not_against_a_pilot(shift):
    noise, recipe = torch.linspace(-1, 1, 64).double(), checked_recipe(level())

    def iterate(by_path, piloted):
        valuation = Valuation(by_path, SimpleNamespace(earned=10 * noise), 1, None)
        records = [SimpleNamespace(spread=1)]
        return SimpleNamespace(
            rules=[], records=records, valuation=valuation, findings=Findings(), piloted=piloted
        )

    for piloted, again in ((False, False), (True, False), (True, True)):
        latest = iterate(shift - noise, again)
        kept = loop._better(recipe, plain_judge(starts=None), iterate(noise, piloted), latest)
        assert (kept is latest) == (shift > 0 or not piloted)


@pytest.mark.slow
@pytest.mark.parametrize("most_passes", [5, 24])
def test_a_run_goes_on_while_it_gains_or_says_that_it_still_did(most_passes, monkeypatch):
    monkeypatch.setattr(
        SweepTuning, "still_improving", lambda _, plan, stake: plan.last_gain > 1e-3 * stake
    )
    monkeypatch.setattr(planning, "_MOST_IMPROVING", most_passes)
    problem, grid = small("linear")
    fading = Spoilt(lambda x, y: y + 0.8 * 0.7 ** ((len(fading.seen) - 1) // 6) * x, ALWAYS)
    with warnings.catch_warnings(action="ignore", category=rmc.SolverWarning):
        policy = rmc.solve(problem, surrogate=fading)
    said = any("still improving" in own for own in policy.diagnostics.warnings)
    assert max(fading.seen) == 4
    assert said == (most_passes == 5) == (grid.regret(policy) > 0.01)


def test_a_beaten_policy_gets_another_pass_at_twice_the_effort():
    (problem, grid), spoilt = small("linear"), Spoilt(lambda x, y: y + 0.5 * x, range(12))
    policy = rmc.solve(problem, surrogate=spoilt)
    assert spoilt.seen[-1] == 2
    assert grid.regret(policy) < 1e-4 and not policy.diagnostics.warnings


@pytest.mark.parametrize(
    ("spoil", "rival"),
    [
        (lambda x, y: y + 0.5 * x, "smaller impulses"),
        (lambda x, y: y - 0.5 * x, "larger impulses|acting sooner"),
        (lambda x, y: -40 * (x - 2.5) ** 2, "never acting|taking the best immediate reward"),
    ],
)
def test_a_rival_that_stays_ahead_is_named(spoil, rival):
    with pytest.warns(rmc.SolverWarning) as said:
        rmc.solve(level(), surrogate=Spoilt(spoil, ALWAYS), design=PLACED)
    assert any(re.match(f"({rival}) would earn", str(warning.message)) for warning in said)


@pytest.mark.slow
@pytest.mark.parametrize(("lead", "most"), [(3, 14), (9, None)])
def test_never_ordering_is_exposed_where_only_a_large_order_pays(lead, most):
    order = rmc.LinearImpulse("up", 8, coords=[lead], bounds=(0, most), integer=True)
    problem = replace(rmc.problems.lost_sales(lead_time=lead, steps=lead + 3), impulses=[order])
    design = rmc.Design("sobol", ([0] * (lead + 1), [1] * (lead + 1)), sites=32, replicates=2)
    with pytest.warns(rmc.SolverWarning) as said:
        policy = rmc.solve(problem, design=design, effort=0.01)
    assert not policy.action(0, [problem.x0]).any()
    assert any(str(warning.message).startswith("repeating one impulse") for warning in said)


@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
def test_the_price_is_unbiased_however_wrong_the_network():
    problem, grid = small("linear")
    policy = rmc.solve(problem, surrogate=Spoilt(lambda x, y: y + x.sin(), ALWAYS), design=PLACED)
    found, truth = policy.diagnostics, grid.policy_value(policy)
    assert abs(found.network_value - truth) > 50 * found.simulated_stderr
    assert found.simulated_value == pytest.approx(truth, abs=4 * found.simulated_stderr)


def test_a_network_cannot_promise_much_more_than_it_has_seen():
    x = torch.linspace(0, 1, 200).double()[:, None]
    fitted = rmc.MLP().fit(rmc.Sample(x, x[:, 0] ** 2, torch.Generator().manual_seed(0)), None)
    assert 1.1 < float(fitted(x[-1:] + 0.1)) < 1.3
    assert float(fitted(x[-1:] * 1e6)) <= 2


@pytest.mark.slow
def test_far_states_get_a_good_action_or_a_warning(recwarn):
    convex = rmc.GeneralImpulse(lambda t, x, z: -0.2 - 0.3 * z[:, 0] ** 2)
    problem = replace(rmc.problems.cash(), steps=20, horizon=4, impulses=[convex])
    policy = rmc.solve(problem)
    grid = rmc.solve_grid(problem, axes=[torch.linspace(-15, 15, 751)])
    warned = []
    for x in (0.3, 1.5, 3, 6, 12):
        recwarn.clear()
        z = float(policy.action(0, [[x]]))
        warned.append(any(f"(cash) is {x}, and its" in str(w.message) for w in recwarn))
        assert warned[-1] or z == pytest.approx(float(grid.action(0, [[x]])), rel=0.02)
    assert warned[-1] and not warned[0]


@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
def test_a_preview_ends_the_run_only_if_it_fits_closely_and_covers_the_next_region(monkeypatch):
    problem, grid = small("linear")
    policy = rmc.solve(problem)
    assert policy.diagnostics.passes == 1 and grid.regret(policy) < 1e-5
    assert rmc.solve(problem, variance_reduction=False).diagnostics.passes > 1
    monkeypatch.setattr(
        "torch_rmc._solver.sweep.simulating.footprint.Footprint.lies_within", lambda *_: False
    )
    assert rmc.solve(problem).diagnostics.passes == 2
