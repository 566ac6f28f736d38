"""One model, stated in several equal ways, must earn the same."""

import random

import pytest
import torch
from scipy import stats

import torch_rmc as rmc

WAYS = ("unused noise", "unused coordinate", "other units", "general", "several")


def shop(seed, ways, whole):
    """Seasonal demand. Gives the problem, and the unit of its money."""
    rng = random.Random(seed)
    fee, short, base = rng.uniform(4, 15), rng.uniform(4, 9), [rng.randint(0, 4) for _ in range(6)]
    unit, money = (rng.choice([0.25, 40]), 1e3) if "other units" in ways else (1, 1)
    unit = 1 if whole and "general" in ways else unit  # which has no packs
    laws = [stats.binom(4, 0.5) if whole else stats.norm(2, 0.8)] + [stats.norm()] * (
        "unused noise" in ways
    )

    def step(t, x, noise):
        left = x[:, 0] / unit - base[round(t)] - noise[:, 0]
        return torch.column_stack([unit * left, x[:, 1:]]), -money * left.maximum(-short * left)

    def order(least, most):
        if "general" in ways:
            cost = lambda t, x, z: -money * (fee + 0.5 * z[:, 0] / unit)  # noqa: E731
            return rmc.GeneralImpulse(cost, least * unit, most * unit, [0], whole)
        sizes = {
            "min_size": least * unit,
            "max_size": most * unit,
            "multiple": unit if whole else None,
        }
        return rmc.LinearImpulse("up", money * fee, money * 0.5 / unit, coords=[0], **sizes)

    impulses = [order(0, 8), order(8, 30)] if "several" in ways else [order(0, 30)]
    x0 = [0] + [7] * ("unused coordinate" in ways)
    return rmc.Problem(rmc.Transition(step, noise=laws), impulses, x0, 6, 6), money


@pytest.mark.long
@pytest.mark.filterwarnings("error::torch_rmc.SolverWarning")
@pytest.mark.parametrize("whole", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("seed", range(2))
def test_equal_statements_earn_the_same(seed, whole):
    some = random.Random(seed).sample(WAYS, 2)
    values = []
    for ways in ([], some, [way for way in WAYS if way not in some]):
        problem, money = shop(seed, ways, whole)
        result = rmc.evaluate(problem, rmc.solve(problem, seed=seed))
        assert result.stderr < 2e-4 * abs(result.value)
        values.append(result.value / money)
    assert values[1:] == pytest.approx(values[:1] * 2, rel=1e-3)
