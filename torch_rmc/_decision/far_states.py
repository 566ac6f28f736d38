"""Telling the user when an action rests on a guess."""

import torch
from torch import Tensor

from .._model.calls import is_probing
from .._model.model import chunk_rows
from .._model.rows import Rows
from .._runtime.errors import warn
from .rule import Rule

_FAR = 0.1  # of the region's width
_SAME_TARGET = 0.02  # likewise


def warn_if_far(rule: Rule, x: Tensor, z: Tensor) -> None:
    """A far state is served well if it goes to the same target as the nearest trained state.
    Else its best action may depend on values that the network has never seen."""
    for piece, coords in () if is_probing() else rule.pieces:
        _warn_of_piece(piece, x[:, coords], z[:, coords])


def _warn_of_piece(rule: Rule, x: Tensor, z: Tensor) -> None:
    model, k = rule.q.model, rule.q.k
    if model.safe and (late := model.barred(k, x + z)).any():
        row = int(late.nonzero()[0])
        warn(
            f"from {int(late.sum())} of {len(x)} states at step {k}, no policy is sure to keep the "
            f"bounds of later steps. From {model.names.state(x[row])} the nearest move leaves "
            f"{model.safe.in_words(k, (x + z)[row], model.names)}, which those imply"
        )
    if rule.q.tabular:
        warn_if_untabulated(
            rule, torch.stack([x.where(~model.barred(k, x)[:, None], x + z), x + z], 1)
        )
        return
    size = 16 * chunk_rows(model)
    parts = zip(x.split(size), z.split(size), strict=True)
    guessed = torch.cat([_guessed(rule, *part) for part in parts])
    if not guessed.any():
        return
    row, i = guessed.nonzero()[0].tolist()
    levels, region = rule.q.encoding.levels, rule.q.region
    separate = (
        ", at separate levels" if levels and not levels.blended and i in levels.coords else ""
    )
    warn(
        f"{int(guessed.any(1).sum())} of {len(x)} states lie far from those trained at step "
        f"{rule.q.k}, so their actions may be poor. In the state {model.names.state(x[row])}, "
        f"{model.names.coordinate(i)} is {float(x[row, i]):.6g}, and its trained range is "
        f"{float(region.low[i]):.6g} to {float(region.high[i]):.6g}{separate}. Solve from an x0 "
        "near it, or with a Design whose region holds it"
    )


def warn_if_untabulated(rule: Rule, y: Tensor) -> None:
    """`y`, `(n, c, d)`, has the post-decision states that each answer rests on."""
    q = rule.q
    if q.tabular and q.remembered and not is_probing():
        missing = ~q.remembered.holds(y.flatten(0, 1)).view(y.shape[:2]).all(1)
        for row in missing.nonzero()[:1, 0].tolist():
            warn(
                f"{int(missing.sum())} of {len(y)} states are not in the table of step {q.k}, so "
                f"their answers are guesses. The first is {q.model.names.state(y[row, 0])}. The "
                "table holds what can be reached from x0, up to where it was cut off"
            )


def _guessed(rule: Rule, x: Tensor, z: Tensor) -> Tensor:
    far, region = rule.q.excess(x) > _FAR, rule.q.region
    if not (rows := Rows(far.any(1))):
        return far
    x, z = rows.of(x), rows.of(z)
    edge = x.clamp(region.low, region.high)
    move = rule.decide(edge).z
    apart = (region.warp(x + z) - region.warp(edge + move)).abs() / region.width(region.warp)
    return rows.into(far, rows.of(far) & ~((z != 0) & (move != 0) & (apart <= _SAME_TARGET)))
