"""Solving until a certificate is within a tolerance, or the time is up."""

import itertools
import time

import pytest
from models import assert_same_actions, level, small, small_policy
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_rmc as rmc
from torch_rmc._runs.run import Run

# A hasty run's networks draw warnings of their own.
pytestmark = pytest.mark.filterwarnings(
    "ignore::torch_rmc.SolverWarning", "error:.*best policy so far"
)
HASTY = {"effort": 0.002, "variance_reduction": False}
REACHABLE = 7e-3  # not at first, but before the noise of a hasty run can pass for a stall


@pytest.fixture(autouse=True)
def certificates(monkeypatch):
    """All that a run makes, with the keys of their noise. They are kept quick."""
    made, original = [], Run.certificate

    def certificate(self, state, effort, *keys):
        made.append((keys, original(self, state, min(effort, 1 / 16), *keys)))
        return made[-1][1]

    monkeypatch.setattr(Run, "certificate", certificate)
    return made


@pytest.fixture
def clock(monkeypatch):
    """Each look at it takes a second."""
    ticks = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: float(next(ticks)))


@pytest.mark.slow
def test_the_effort_rises_until_the_gap_is_within_the_tolerance(certificates, tmp_path):
    problem, grid = small("linear")
    policy = rmc.solve(problem, tolerance=REACHABLE, log_dir=tmp_path, **HASTY)
    *steering, (keys, final) = certificates
    assert steering[0][1].confident_gap > REACHABLE >= final.confident_gap
    assert grid.regret(policy) < REACHABLE
    assert policy.certificate == final and keys not in [own for own, _ in steering]

    logs = EventAccumulator(str(tmp_path / "version_0")).Reload()
    for side in ("lower", "upper"):
        logged = [event.value for event in logs.Scalars(f"certificate/{side}")]
        assert logged == pytest.approx([getattr(own, side) for _, own in certificates])


def test_the_certificate_is_stored_with_the_policy(tmp_path):
    problem = level()
    policy = rmc.solve(problem, tolerance=0.01)
    policy.save(tmp_path / "policy")
    again = rmc.Policy.load(tmp_path / "policy", problem)
    assert again.certificate == policy.to("cpu").certificate == policy.certificate is not None
    assert rmc.plots.gap_by_step(again.certificate).has_data()
    assert small_policy("linear").certificate is None


@pytest.mark.slow
def test_a_finished_checkpoint_is_built_on(tmp_path):
    problem, options = level(), {"checkpoint": tmp_path / "checkpoint", **HASTY}
    first = rmc.solve(problem, **options)
    further = rmc.solve(problem, tolerance=REACHABLE, **options)
    assert further.diagnostics.passes > first.diagnostics.passes
    assert_same_actions(further, rmc.solve(problem, tolerance=REACHABLE, **HASTY))
    assert_same_actions(further, rmc.solve(problem, **options))


def test_a_time_limit_returns_a_whole_policy_and_names_its_gap(clock):
    problem, grid = small("linear")
    message = "time limit of 5 s .* gap of .* tolerance is 0.0001%"
    with pytest.warns(rmc.SolverWarning, match=message):
        policy = rmc.solve(problem, tolerance=1e-6, time_limit=5)
    assert policy.diagnostics.passes == 1
    found = policy.certificate
    assert abs(found.lower - grid.policy_value(policy)) < 4 * found.lower_stderr + 1e-4


@pytest.mark.slow
def test_a_time_limit_alone_spends_its_time_on_the_policy(clock):
    with pytest.warns(rmc.SolverWarning, match="time limit of 200 s"):
        policy = rmc.solve(level(), time_limit=200, **HASTY)
    assert policy.diagnostics.passes > small_policy("linear").diagnostics.passes
    assert policy.diagnostics.solve_seconds < 220


@pytest.mark.slow
def test_a_tolerance_out_of_reach_ends_with_a_warning():
    with pytest.warns(rmc.SolverWarning) as caught:
        policy = rmc.solve(level(), tolerance=0.01, design=rmc.Design("sobol", region=(2, 3)))
    assert "more effort no longer narrows the gap" in str(caught[-1].message)
    assert policy.certificate.gap > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance must be"),
        ({"tolerance": 5}, "a fraction, as 0.01 for 1%"),
        ({"time_limit": -1}, "time_limit must be"),
    ],
)
def test_bad_goals_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rmc.solve(level(), **options)
