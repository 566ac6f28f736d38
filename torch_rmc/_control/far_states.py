"""Telling the user when an action rests on a guess."""

import warnings

from torch import Tensor

from .._errors import SolverWarning
from .._model.calls import is_probing
from .rule import Rule

_FAR = 0.1  # of the region's width
_WELL_INSIDE = 0.02  # likewise


def warn_if_far(rule: Rule, x: Tensor, z: Tensor) -> None:
    """A far state is served well if its impulse leads back among the training data, short of the
    edge. Else its action depends on values that the network has never seen."""
    if is_probing():
        return
    far = rule.q.excess(x) > _FAR
    if not far.any():
        return
    y, region = x + z, rule.q.region
    edge = region.warp(y) - region.warp(region.low), region.warp(region.high) - region.warp(y)
    inside = edge[0].minimum(edge[1]) > _WELL_INSIDE * region.width(region.warp)
    guessed = far & ~((inside | _held_by_limits(rule, x, z)) & (rule.q.excess(y) <= 1e-6))
    if not guessed.any():
        return
    row, i = guessed.nonzero()[0].tolist()
    levels = rule.q.view.levels
    apart = ", at separate levels" if levels and i in levels.coords else ""
    warnings.warn(
        f"{int(guessed.any(1).sum())} of {len(x)} states lie far from those trained at step "
        f"{rule.q.k}, so their actions may be poor. In the state {x[row].tolist()}, coordinate {i} "
        f"is {float(x[row, i]):.6g}, and its trained range is {float(region.low[i]):.6g} to "
        f"{float(region.high[i]):.6g}{apart}. Solve from an x0 near it, or with a Design whose "
        "region holds it",
        SolverWarning,
        stacklevel=4,
    )


def _held_by_limits(rule: Rule, x: Tensor, z: Tensor) -> Tensor:
    """`(n, d)`: the impulse's own limits, and not the region, kept a move from being smaller."""
    held = z != z
    for move in rule.q.model.moves:
        lower, upper = (move.widen(x, limit) for limit in move.limits(rule.q.k, x))
        held |= (z != 0) & ((z == lower) | (z == upper))
    return held
