"""Regret on a seeded draw of varied problems, with default settings.

    python experiments/varied_problems.py --first 9000 --count 100

Regret is the loss against the exact answer, over |optimum|. In one and two dimensions a constant
added to the reward is taken out of that optimum first, and where the optimum is under a tenth of
the gain over never acting, the gain is the divisor. The families are in `varied/`.
"""

import argparse
import random
import warnings

import numpy as np
from varied import factors, small, stated, stocks
from varied.draw import Draw

import torch_rmc as rmc

SMALL = [small.tracking, small.production, small.two_coordinates, small.harvest]
GENERAL = [
    *map(small.on_a_grid, [*SMALL, small.tracking, small.two_coordinates]),
    *[factors.stopping, factors.store] * 3,
    *[factors.modes, stocks.pipeline] * 2,
    *(factors.expansion, small.for_ever, stocks.known_demand, stocks.side_by_side),
]
# A seed picks its list by the first seeds here, and then its family from it, round and round.
# The solver is known to find the last one hard.
FAMILIES = {0: GENERAL, 20_000: stated.FAMILIES, 30_000: [stocks.changing_fees]}


def drawn(seed):
    """The case of that seed, and its description."""
    families = FAMILIES[max(first for first in FAMILIES if first <= seed)]
    rng, family = random.Random(seed), families[seed % len(families)]
    draw = Draw(rng, unit=10 ** rng.uniform(-4, 8), money=10 ** rng.uniform(-4, 8))
    case = family(draw)
    steps = "stationary" if case.stationary else f"{case.problem.steps} steps"
    return case, ", ".join([family.__name__, steps, *draw.tags])


def measure(seed, effort=1):
    case, description = drawn(seed)
    with warnings.catch_warnings(action="ignore", category=rmc.SolverWarning):
        policy = rmc.solve(case.problem, seed=seed, stationary=case.stationary, effort=effort)
    with warnings.catch_warnings(record=True, action="always") as doubts:
        lost, size = case.loss(policy)
    found, regret = policy.diagnostics, lost / (size or 1)
    print(
        f"{seed:5} {regret:9.4%} {found.solve_seconds:5.1f} s {found.passes:2} passes  "
        + description,
        *found.warnings,
        *(f"reference: {doubt.message}" for doubt in doubts),
        sep="\n        ",
        flush=True,
    )
    return regret, bool(found.warnings), found.solve_seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=9000, help="the first problem's seed")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seeds", type=int, nargs="+", help="these problems instead")
    parser.add_argument("--effort", type=float, default=1)
    arguments = parser.parse_args()
    seeds = arguments.seeds or range(arguments.first, arguments.first + arguments.count)
    measured = [measure(seed, arguments.effort) for seed in seeds]
    regrets, warned, seconds = map(np.array, zip(*measured, strict=True))
    good = regrets <= 3e-3
    print(
        f"median {np.median(regrets):.5%}, worst {regrets.max():.3%}, {good.sum()} of {len(good)} "
        f"within 0.3%, {(good & warned).sum()} of those with a warning, "
        f"{np.sum((regrets > 1e-2) & ~warned)} above 1% without one; "
        f"median solve {np.median(seconds):.1f} s, longest {seconds.max():.0f} s"
    )
