"""Whether the regions that a policy was trained on hold its own paths and targets."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._control.rule import Rule, rule_at
from .._runtime import thin
from .cloud import PLAIN, Cloud

_EDGE = 0.01  # of the region's width
_SURVEYED_STEPS = 25


class Coverage(NamedTuple):
    outside: float  # the share of states, after the decision, beyond the region
    edge: float  # the share of impulses that the region's edge cut short
    edge_by_coordinate: float  # the same, counting each coordinate that is moved
    pressed: Tensor  # (2, d): the sides at which that happens
    tempted: Tensor  # the same for the best impulses of states that wait


def survey(rules: list[Rule], cloud: Cloud) -> Coverage:
    before, after = (states[:, :PLAIN].flatten(1, 2) for states in (cloud.before, cloud.after))
    outside = torch.stack([rule_at(rules, k).q.outside(y) for k, y in enumerate(after)])
    cut, moves = [], []
    for k in thin(torch.arange(len(before), device=before.device), _SURVEYED_STEPS).tolist():
        rule, x = rule_at(rules, k), before[k]
        offer = rule.best_offer(x)
        cut.append(_cut_short(rule, x, offer.z) & offer.value.isfinite()[:, None, None])
        moves.append(after[k] != x)
    sides, moved = torch.cat(cut).double(), torch.cat(moves)
    acting = moved.any(1)
    impulses = max(int(acting.sum()), 1)
    return Coverage(
        float(outside.double().mean()),
        float(sides[acting].amax((1, 2)).sum()) / impulses,
        float(sides.amax(1)[moved].sum()) / max(int(moved.sum()), 1),
        sides[acting].sum(0) / impulses > 0.02,
        sides.mean(0) > 0.05,
    )


def _cut_short(rule: Rule, x: Tensor, z: Tensor) -> Tensor:
    """`(n, 2, d)`: moves that end at the low or high edge, where the limits allow more."""
    region, warp = rule.q.region, rule.q.region.warp
    slack, y = _EDGE * region.width(warp), x + z
    inner_low = warp.inverse(warp(region.low) + slack)
    inner_high = warp.inverse(warp(region.high) - slack)
    lowest, highest = y, y
    for move in rule.q.model.moves:
        lower, upper = (move.apply(x, limit) for limit in move.limits(rule.q.k, x))
        lowest, highest = lowest.minimum(lower), highest.maximum(upper)
    room_below = lowest < y.minimum(region.low) - (inner_low - region.low)
    room_above = highest > y.maximum(region.high) + (region.high - inner_high)
    # On a log scale zero is never reached, and this close to it is as good.
    room_below &= ~(warp.logged & (region.low >= 0) & (region.low < 1e-6 * region.high))
    whole = rule.q.model.whole
    low = (z < 0) & ((y <= inner_low) | whole & (y - 1 < region.low))
    high = (z > 0) & ((y >= inner_high) | whole & (y + 1 > region.high))
    return torch.stack([low & room_below, high & room_above], 1)
