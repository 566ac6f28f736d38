"""Small changes to a policy. If one of them clearly earns more, Q-hat has misled it."""

import math

import torch
from torch import Tensor

from ..._decision.probes import reach
from ..._decision.rule import Rule
from ..._simulation.paths import Action

LARGER = "larger impulses"
CHANGES = (LARGER, "smaller impulses", "acting sooner", "acting later")
_RESIZING = 0.1
_BIAS = 0.05  # for or against acting, as a share of the impulse's reward or cost


def vary(rule: Rule, x: Tensor, decision: Action) -> Action:
    """The first group of paths keeps the decision, and each other one gets one of `CHANGES`."""
    count = len(x) // (1 + len(CHANGES))
    sized, timed = slice(count, 3 * count), slice(3 * count, None)
    way = x.new_tensor([1, -1]).repeat_interleave(count)
    z, reward = decision.z.clone(), decision.reward.clone()
    _resize(rule, x[sized], z[sized], reward[sized], way[:, None])
    offer = rule.best_offer(x[timed])
    margin = offer.value - rule.q(x[timed]) + way * _BIAS * offer.reward.abs()
    acts = torch.where(way > 0, (margin > 0) | (z[timed] != 0).any(1), margin > 0)
    acts &= offer.value > -math.inf
    z[timed] = rule.q.model.decision.change(rule.q.k, x[timed], offer.z * acts[:, None])
    reward[timed] = offer.reward * acts
    return Action(z, reward, None)


def _resize(rule: Rule, x: Tensor, z: Tensor, reward: Tensor, way: Tensor) -> None:
    """In place, within the limits and the region. Whole sizes change by a unit at least."""
    k, made = rule.q.k, z.clone()
    for move in rule.q.model.moves:
        part, (lower, upper) = move.part(made), move.limits(k, x)
        applies = (lower <= upper).all(1) & (part != 0).any(1)
        applies &= (
            move.widen(k, x, move.allowed(part, lower, upper) * applies[:, None]) == made
        ).all(1)
        step = part.sign() * move.sizes.stride(_RESIZING * part.abs())
        low, high = (end.where(part != 0, 0) for end in reach(rule.q, move, x))
        size = move.allowed(part + way * step, low, high).where(applies[:, None], 0)
        size = move.kept(k, x, size, rule.q.region.corners).where(applies[:, None], 0)
        applies &= (size != part).any(1)
        moving = (applies & (size != 0).any(1))[:, None]
        paid = move.rewards(k, x, size[:, None], moving).masked_fill(~moving, 0)[:, 0]
        z.copy_(torch.where(applies[:, None], move.widen(k, x, size), z))
        reward.copy_(torch.where(applies, paid, reward))
