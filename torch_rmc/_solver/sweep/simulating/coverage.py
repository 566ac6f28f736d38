"""Whether the regions that a policy was trained on hold its own paths and targets."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._decision.rule import Rule, rule_at
from ...._runtime.tensors import thin
from .rollouts import PLAIN, Rollouts

_EDGE = 0.01  # of the region's width
_SURVEYED_STEPS = 25


class Coverage(NamedTuple):
    outside: float  # the share of states, after the decision, beyond the region
    edge: float  # the share of impulses that the region's edge cut short
    edge_by_coordinate: float  # the same, counting each coordinate that is moved
    pressed: Tensor  # (2, d): the sides at which that happens
    tempted: Tensor  # the same for the best impulses of states that wait
    touched: Tensor  # the sides that any impulse reaches, even on a path with wider noise


def survey(rules: list[Rule], rollouts: Rollouts) -> Coverage:
    before, after = (
        states[:, :PLAIN].flatten(1, 2) for states in (rollouts.before, rollouts.after)
    )
    outside = torch.stack([rule_at(rules, k).q.outside(y) for k, y in enumerate(after)])
    cut, moves, touched = [], [], []
    for k in thin(torch.arange(len(before), device=before.device), _SURVEYED_STEPS).tolist():
        rule, x = rule_at(rules, k), before[k]
        offer = rule.best_offer(x)
        z = rule.q.model.decision.change(rule.q.k, x, offer.z)
        cut.append(_cut_short(rule, x, z) & offer.value.isfinite()[:, None, None])
        moves.append(after[k] != x)
        start, end = (states[k].flatten(0, 1) for states in (rollouts.before, rollouts.after))
        touched.append(_at_the_edge(rule, end - start, end).any(0))
    sides, moved = torch.cat(cut).double(), torch.cat(moves)
    acting = moved.any(1)
    impulses = max(int(acting.sum()), 1)
    return Coverage(
        float(outside.double().mean()),
        float(sides[acting].amax((1, 2)).sum()) / impulses,
        float(sides.amax(1)[moved].sum()) / max(int(moved.sum()), 1),
        sides[acting].sum(0) / impulses > 0.02,
        sides.mean(0) > 0.05,
        torch.stack(touched).any(0),
    )


def _at_the_edge(rule: Rule, z: Tensor, y: Tensor) -> Tensor:
    """`(n, 2, d)`: the moves `z` that end at the low or the high edge."""
    region, grain = rule.q.region, rule.q.model.grain
    inner = region.grown(-_EDGE)
    low = (z < 0) & ((y <= inner.low) | (y - grain < region.low))
    high = (z > 0) & ((y >= inner.high) | (y + grain > region.high))
    return torch.stack([low, high], 1)


def _cut_short(rule: Rule, x: Tensor, z: Tensor) -> Tensor:
    """Likewise, but only where the limits allow more."""
    region, inner, y = rule.q.region, rule.q.region.grown(-_EDGE), x + z
    lowest, highest = y, y
    for move in rule.q.model.moves:
        lower, upper = (move.shift(x, limit) for limit in move.limits(rule.q.k, x))
        lowest, highest = lowest.minimum(lower), highest.maximum(upper)
    model = rule.q.model
    if model.spilled.any():  # no limit on z says how far an effect can go
        low, high = (
            model.inside(rule.q.k, y + way * (region.high - region.low)) for way in (-1, 1)
        )
        for room in (move.room for move in model.moves if move.room is not None):
            low, high = low.maximum(room[0]), high.minimum(room[1])
        lowest, highest = low.where(model.spilled, lowest), high.where(model.spilled, highest)
    room_below = lowest < y.minimum(region.low) - (inner.low - region.low)
    room_above = highest > y.maximum(region.high) + (region.high - inner.high)
    # On a log scale zero is never reached, and this close to it is as good.
    room_below &= ~(region.warp.logged & (region.low >= 0) & (region.low < 1e-6 * region.high))
    return _at_the_edge(rule, z, y) & torch.stack([room_below, room_above], 1)
