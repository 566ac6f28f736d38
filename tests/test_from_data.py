"""Recorded paths, back-tests, many starts, measures, sensitivities and warm starts."""

import json
from dataclasses import replace
from pathlib import Path

import from_data
import numpy as np
import pytest
import torch
from models import assert_same_actions
from scipy import stats
from test_sensitivities import call, restocking

import torch_rmc as rmc


def follows(t, x, row):
    return torch.cat([row, x[:, 1:]], 1), row[:, 0] * x[:, 1]


def bet(noise, steps=4):
    """Holding a unit, for a fee of 0.1 to change, earns the next row."""
    hold = rmc.GeneralImpulse(lambda t, x, z: -0.1, -1, 1, [1], integer=True)
    dynamics = rmc.Transition(follows, noise=noise)
    return rmc.Problem(dynamics, [hold], [0, 0], steps, steps, bounds=([None, 0], [None, 1]))


def holds(k, x):
    return torch.stack([0 * x[:, 0], 1 - x[:, 1]], 1)


def persistent(rng, *shape, memory=0.8):
    rows = rng.normal(size=shape)
    for k in range(1, shape[-1]):
        rows[..., k] += memory * rows[..., k - 1]
    return rows


@pytest.mark.slow
def test_solve_never_sees_what_is_held_out_and_evaluate_nothing_else():
    data = persistent(np.random.default_rng(0), 100, 4)
    other = np.r_[data[:80], data[80:] + 50]
    first, second = (rmc.solve(bet(rmc.Paths(rows)), effort=0.1) for rows in (data, other))
    x = torch.tensor([[-1, 1.0], [0.3, 0], [2, 0]])
    assert torch.equal(first.q(1, x), second.q(1, x))
    assert first.action(1, x)[[0, 2], 1].tolist() == [-1, 1]
    found, totals = rmc.evaluate(second.problem, holds), other[80:].sum(1) - 0.1
    assert (found.value, found.stderr, found.paths) == pytest.approx(
        (totals.mean(), stats.sem(totals), 20)
    )
    certificate = rmc.certify(first.problem, first, effort=0.05)
    assert certificate.kind == "estimate" and "cannot claim" in certificate.method
    assert certificate.lower == rmc.evaluate(first.problem, first).value


def test_scarce_data_with_no_pattern_teach_no_pattern():
    policy = rmc.solve(
        bet(rmc.Paths(np.random.default_rng(1).normal(0.5, 1, (60, 6))), 6), effort=0.1
    )
    x = torch.stack([torch.linspace(-1, 2, 9), torch.ones(9)], 1)
    assert not any(policy.action(k, x).any() for k in range(1, 6))


def test_whole_numbers_stay_whole_and_keep_their_chain():
    rng = np.random.default_rng(2)
    data = 2.0 * ((rng.random((1000, 4)) < 0.1).cumsum(1) + rng.integers(2, size=(1000, 1))) % 4 - 1
    policy = rmc.solve(bet(rmc.Paths(data)), effort=0.1)
    assert policy.action(1, [[1, 0], [-1, 1]])[:, 1].tolist() == [1, -1]
    assert policy.q(3, [[1, 1]]).item() == pytest.approx(0.8, abs=0.06)


@pytest.mark.slow
def test_the_error_allows_for_windows_that_overlap():
    scores = []
    for seed in range(40):
        paths = rmc.Paths.windows(persistent(np.random.default_rng(seed), 400, memory=0.3), 8, 0.5)
        found = rmc.evaluate(bet(paths, 8), holds)
        scores.append((found.value + 0.1) / found.stderr)
    assert 0.6 < np.std(scores) < 1.3 and found.paths == 193


def test_no_window_straddles_the_cut():
    problem = bet(rmc.Paths.windows(np.arange(100.0), 4, stride=4))
    assert rmc.simulate(problem, None).states[:, 1, 0].tolist() == [80, 84, 88, 92, 96]


@pytest.mark.slow
def test_a_battery_from_300_paths():
    ours, theirs = (float(word[:5]) for word in from_data.battery(0).split() if "%" in word)
    assert ours > 99 and ours > theirs


def test_a_backtest_replays_the_history():
    run = rmc.backtest(bet(stats.norm()), holds, [1, 2, 3, 4])
    assert run.total_rewards.tolist() == [9.9] and run.states[0, :, 0].tolist() == [0, 1, 2, 3, 4]
    run = rmc.backtest(bet(stats.norm()), holds, np.arange(10)[:, None].repeat(4, 1), x0=[0, 1])
    assert (run.quantile(0.5), run.cvar(0.25), run.cvar(1)) == pytest.approx((18, 3.2, 18))


def test_rows_that_depend_on_one_another_get_a_warning(recwarn):
    rng = np.random.default_rng(0)
    for table in (rng.normal(size=200), np.arange(200), np.sort(rng.normal(size=200))):
        rmc.Transition(follows, noise=table)
    assert not recwarn
    with pytest.warns(rmc.SolverWarning, match="Paths"):
        rmc.Transition(follows, noise=persistent(rng, 200))


def test_measures_are_summed_and_compared():
    problem = bet(stats.poisson(3))
    measures = {
        "earned": lambda t, y, noise: y[:, 1] * noise[:, 0],
        "periods": lambda t, y, noise: 1,
    }
    found = rmc.compare(problem, holds, None, measures=measures, paths=1024)
    earned = found.a.measures["earned"]
    assert earned.value == pytest.approx(12, abs=4 * earned.stderr) and 0 < earned.stderr < 0.1
    assert found.b.measures["periods"].value == 4 and found.measures["earned"] == earned
    assert "earned 12" in str(found) or "earned 11.9" in str(found)


def test_each_start_has_its_value():
    found = rmc.evaluate(bet(stats.norm(1)), None, starts=[[0, 0], [0, 1]])
    assert [each.value for each in found.by_start] == pytest.approx([0, 4], abs=0.05)
    assert found.value == pytest.approx(2, abs=0.03)


@pytest.mark.long
def test_one_policy_serves_unlike_products(tmp_path):
    rng, problem = np.random.default_rng(0), from_data.shop(3)
    starts = torch.tensor(
        np.c_[np.zeros(40), rng.uniform(3, 20, 40), rng.uniform(10, 60, 40), [[1, 9]] * 40]
    )
    policy = rmc.solve(problem, starts=starts, effort=0.2)
    assert from_data.regrets(problem, policy, starts).mean() < 0.005
    policy.save(tmp_path / "policy")
    assert_same_actions(policy, rmc.Policy.load(tmp_path / "policy", problem))


@pytest.mark.long
@pytest.mark.parametrize("stationary", [False, True])
def test_a_similar_policy_saves_the_previews(stationary):
    before, after = (rmc.problems.cash(steps=30, volatility=v) for v in (1, 1.05))
    cold = rmc.solve(after, stationary=stationary)
    warm = rmc.solve(after, stationary=stationary, initial=rmc.solve(before, stationary=stationary))
    found = rmc.compare(after, warm, cold)
    assert found.difference > -1e-3 * abs(found.b.value)
    assert (
        warm.diagnostics.passes < max(2, cold.diagnostics.passes) and not warm.diagnostics.warnings
    )


def test_parameters_that_change_with_time():
    def mean(dynamics, x0):
        run = rmc.simulate(
            rmc.Problem(dynamics, [rmc.LinearImpulse("up", 1)], x0, 3, 3), None, paths=2000
        )
        return run.states.mean(0).T.tolist(), run.states.std(0).T.tolist()

    assert mean(rmc.BrownianMotion([1, 2, 4], 0), [0])[0] == [[0, 1, 3, 7]]
    assert mean(rmc.OrnsteinUhlenbeck(50, lambda t: 10 * t, 0), [5])[0] == [
        pytest.approx([5, 0, 10, 20])
    ]
    spread = mean(rmc.BrownianMotion(0, [[0, 1], [2, 0], [0, 0]]), [0, 0])[1]
    assert np.allclose(spread, [[0, 0, 2, 2], [0, 1, 1, 1]], atol=0.1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (
            lambda: rmc.Paths([[1, 2]] * 9 + [[1]]),
            "ragged: entry 0 has 2 values, and entry 9 has 1",
        ),
        (lambda: rmc.Paths([[1, 2]] * 11 + [[1, np.nan]]), "gap: path 11 .* at step 1"),
        (lambda: rmc.Paths(np.ones((5, 4))), "too few paths"),
        (lambda: rmc.Paths(np.ones(50)), "Paths.windows"),
        (lambda: rmc.Paths.windows(np.ones(30), 24), "too short for a horizon of 24"),
        (lambda: bet(rmc.Paths(np.ones((20, 3)))), "shorter than the horizon"),
        (lambda: rmc.backtest(bet([1]), None, [1, 2]), "history is shorter than the horizon"),
        (lambda: rmc.backtest(call(), None, [1] * 4), "needs a Transition"),
        (lambda: rmc.evaluate(bet(rmc.Paths(np.ones((20, 4)), 0)), None), "no paths are held out"),
        (lambda: rmc.solve(bet(rmc.Paths(np.ones((20, 4)))), stationary=True), "stationary=False"),
        (
            lambda: rmc.solve(bet([1]), initial=rmc.solve(restocking())),
            "initial is for a problem of another",
        ),
        (
            lambda: rmc.evaluate(bet([1]), None, measures={"m": lambda t, y, n: y}),
            "the measure 'm'",
        ),
        (lambda: replace(call(), dynamics=rmc.GBM([1, 2, 3], 1)), "or 4, one for each step"),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()


@pytest.mark.slow
def test_the_command_solves_from_a_record_and_backtests(run):
    Path("bet.py").write_text("from test_from_data import bet\nproblem = bet([0])\n")
    np.savetxt("record.csv", rows := persistent(np.random.default_rng(0), 400))
    Path("starts.csv").write_text("0,0\n0,1\n")
    quick = "--effort 0.1 --no-figures --no-tensorboard"
    assert run(f"solve bet.py --record record.csv --starts starts.csv --out r {quick}")[0] == 0
    summary = json.loads(Path("r/summary.json").read_text())
    assert summary["paths"] == 77 and len(Path("r/starts.csv").read_text().splitlines()) == 3
    code, out, _ = run("backtest r record.csv")
    totals = [float(line.split(",")[1]) for line in out.splitlines()[1:]]
    assert code == 0 and len(totals) == 100 and np.mean(totals) > 1 + rows.mean() * 2
    assert run(f"solve bet.py --record record.csv --initial r --out s {quick}")[0] == 0


@pytest.mark.parametrize(("days", "levels"), [(90, 2), (40, 3)])
def test_whole_number_paths_keep_their_dependence(days, levels):
    """Tomorrow's demand is today's. A unit costs 0.6 and sells for 1, so stock just that many."""
    demands = np.tile(np.arange(days)[:, None] % levels, 6)

    def step(t, x, demand):
        return torch.cat([0 * demand, demand], 1), x[:, :1].minimum(demand)

    order = rmc.LinearImpulse("up", unit_cost=0.6, coords=[0], bounds=(0, 2), integer=True)
    policy = rmc.solve(
        rmc.Problem(rmc.Transition(step, noise=rmc.Paths(demands)), [order], [0, 0], 6, 6)
    )
    assert policy.action(3, [[0, n] for n in range(levels)])[:, 0].tolist() == list(range(levels))
