"""A seeded draw of varied problems.

Regret is the loss against the exact answer, over |optimum|. In one and two dimensions a constant
added to the reward is taken out of that optimum first, and where the optimum is under a tenth of
the gain over never acting, the gain is the divisor. The families are in `varied/`.
"""

import random

from varied import factors, small, stated, stocks
from varied.draw import Draw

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
