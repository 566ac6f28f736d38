"""Telling the user when an action rests on a guess."""

import warnings

from torch import Tensor

from .._errors import SolverWarning
from .._model.calls import is_probing
from .rule import Rule

_FAR = 0.1  # of the region's width
_SAME_TARGET = 0.02  # likewise


def warn_if_far(rule: Rule, x: Tensor, z: Tensor) -> None:
    """A far state is served well if it goes to the same target as the nearest trained state.
    Else its best action may depend on values that the network has never seen."""
    if is_probing():
        return
    model, k = rule.q.model, rule.q.k
    if model.safe and (late := model.barred(k, x + z)).any():
        row = int(late.nonzero()[0])
        warnings.warn(
            f"from {int(late.sum())} of {len(x)} states at step {k}, no policy is sure to keep the "
            f"bounds of later steps. From {x[row].tolist()} the nearest move leaves "
            f"{model.safe.in_words(k, (x + z)[row])}, which those imply",
            SolverWarning,
            stacklevel=4,
        )
    far = rule.q.excess(x) > _FAR
    if not far.any():
        return
    region, y = rule.q.region, x + z
    edge = x.clamp(region.low, region.high)
    move = rule.decide(edge).z
    apart = (region.warp(y) - region.warp(edge + move)).abs() / region.width(region.warp)
    guessed = far & ~((z != 0) & (move != 0) & (apart <= _SAME_TARGET))
    if not guessed.any():
        return
    row, i = guessed.nonzero()[0].tolist()
    levels = rule.q.view.levels
    separate = (
        ", at separate levels" if levels and not levels.blended and i in levels.coords else ""
    )
    warnings.warn(
        f"{int(guessed.any(1).sum())} of {len(x)} states lie far from those trained at step "
        f"{rule.q.k}, so their actions may be poor. In the state {x[row].tolist()}, coordinate {i} "
        f"is {float(x[row, i]):.6g}, and its trained range is {float(region.low[i]):.6g} to "
        f"{float(region.high[i]):.6g}{separate}. Solve from an x0 near it, or with a Design whose "
        "region holds it",
        SolverWarning,
        stacklevel=4,
    )
