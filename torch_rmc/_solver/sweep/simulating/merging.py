"""Whether two impulses in one would pay, with a target beyond the region.

With little noise the value has a peak for each later impulse that a large one saves. The next peak
can lie past the region's edge while no target presses against that edge.
"""

from contextlib import suppress
from itertools import pairwise

import torch
from torch import Tensor

from ...._decision.rule import Rule, rule_at
from ...._runtime.errors import ModelError
from .rollouts import Rollouts

_MOST_PAIRS = 24  # that are tried, each for as long as it lasts


def merged_sides(rules: list[Rule], rollouts: Rollouts) -> Tensor:
    """`(2, d)`: the sides beyond which that happens, on one of the policy's paths."""
    x, y = rollouts.before[:, 0, 0], rollouts.after[:, 0, 0]
    z, sides = y - x, torch.zeros_like(x[:1], dtype=torch.bool).repeat(2, 1)
    pairs = list(pairwise((z != 0).any(1).nonzero()[:, 0].tolist()))
    for k, later in pairs[:: 1 + len(pairs) // _MOST_PAIRS]:
        q = rule_at(rules, k).q
        for move in q.model.moves:
            merged = move.towards(k, x[k, None], (y[k] + z[later])[None])[0]
            target = x[k] + merged
            beyond = torch.stack(
                [(target < q.region.low) & (merged < 0), (target > q.region.high) & (merged > 0)]
            )
            with suppress(ModelError):  # the model need not hold out there
                if (beyond & ~sides).any() and _gain(rules, k, later, x[k], z[k], merged) > 0:
                    sides |= beyond
    return sides


def _gain(rules: list[Rule], k: int, later: int, x: Tensor, made: Tensor, merged: Tensor) -> Tensor:
    """Of the merged move on the policy's own, with no noise until the later impulse is due."""
    model, z = rules[0].q.model, torch.stack([made, merged])
    total, y = model.price(k, x.expand_as(z), z), x + z
    for step in range(k, later):
        following, earned = model.transition(step, y, y.new_zeros(2, model.noise_dim))
        total += model.discount ** (step - k) * (model.running(step, y) + earned)
        y = following
    last = rule_at(rules, later)
    total += model.discount ** (later - k) * last.value(y)
    return (total[1] - total[0]) * ~last.q.outside(y)[1]  # else its value there is a guess
