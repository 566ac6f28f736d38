"""Excursions, in which paths leave the policy: they act at random, always, or greedily.

Some states lie several impulses away from any that a poor policy visits, as a full pipeline does
from an empty one. Without them the policy's mistake would confirm itself.
"""

import torch
from torch import Tensor

from ...._decision.region import Region
from ...._runtime.tensors import normal, pick, uniform
from ...._simulation.paths import Action, Decider, walk
from ...._simulation.simple import towards
from ...._structure.discovery import Structure

_LONGEST = 24
_TOP_RATE = 0.5
_SHARE = 2  # of the states that they start from
_GROUPS = 32  # one is greedy, one always aims at a goal of its own, and the rest act at random


def excursions(
    structure: Structure, guide: Decider, k: int, starts: Tensor, box: Region, rng: torch.Generator
) -> Tensor:
    """States after the decision. The coordinates that impulses move stay within `box`."""
    model, carried = structure.simple.model, structure.pipeline
    if not carried:
        return starts[:0]
    length = min(2 * carried + 1, _LONGEST, model.steps)
    count = max(2, round(len(starts) * _SHARE / length / _GROUPS))
    x = pick(starts, _GROUPS * count, rng)
    habit = uniform(x, rng, count, model.dim)
    # Each random path leaves the guide at a rate of its own.
    rate = _TOP_RATE * uniform(x, rng, len(x), 1) ** 2
    rate[: 2 * count] = 1
    # Most of them stay near it, or a wide box would leave few sites where decisions are close.
    boldness = uniform(x, rng, len(x), 1)

    def decide(k: int, x: Tensor) -> Action:
        led = guide(k, x).z
        shares = torch.cat([habit, uniform(x, rng, len(x) - 2 * count, model.dim)])
        goal = box.warp.inverse(box.warp(box.low) + shares * box.width(box.warp))
        goal = (x + led)[count:].lerp(goal, boldness[count:])
        z = [structure.simple.greedy(k, x[:count]).z, towards(model, k, x[count:], goal, rng)]
        taken = torch.where(uniform(x, rng, len(x), 1) < rate, torch.cat(z), led)
        strayed = ((x + taken < box.low) | (x + taken > box.high)) & (taken != 0)
        return Action(taken * ~strayed.any(1, keepdim=True), x.new_zeros(len(x)), None)

    def draw(y: Tensor, decision: Action) -> Tensor:
        return normal(y, rng, len(y), model.noise_dim)

    states = torch.cat([period.after for period in walk(model, decide, [k] * length, x, draw)])
    return states[~box.outside(torch.where(structure.carried, box.low, states))]
