"""A few paths with random impulses, which show what a model's functions cannot be asked."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.tensors import normal, stream, uniform
from .checked import CheckedProblem
from .refusals import Refusal

_PATHS, _STEPS = 32, 64


class RandomPaths(NamedTuple):
    states: list[Tensor]  # before each decision
    pushed: Tensor  # (2, d): the coordinates that an impulse has lowered and raised
    stake: float  # the size of the rewards along a path


def explore_at_random(model: CheckedProblem) -> RandomPaths:
    generator, x = stream(model.device, "scouting"), model.begun(_PATHS)
    states, pushed, stake = [x], torch.zeros_like(model.pushed), x.new_zeros(_PATHS)
    # Such paths may go where the model is not defined. What they have seen by then still holds.
    with Refusal():
        for k in range(min(model.steps, _STEPS)):
            y = x
            for move in model.moves:
                lower, upper = move.limits_in(None, k, x)
                reach = move.part(torch.where(x == 0, 1, x.abs() / 4))
                low = torch.where(lower.isinf(), upper.clamp(max=0) - reach, lower)
                high = torch.where(upper.isinf(), lower.clamp(min=0) + reach, upper)
                z = move.allowed(low.lerp(high, uniform(x, generator, *low.shape)), lower, upper)
                z = move.kept_in(None, k, x, z.where((lower <= upper).all(1, keepdim=True), 0))
                moving = (lower <= upper).all(1, keepdim=True) & (z != 0).any(1, keepdim=True)
                stake += move.rewards(k, x, z[:, None], moving)[:, 0].nan_to_num(0, 0, 0).abs()
                change = move.widen(k, x, z * moving)
                pushed |= torch.stack([change < 0, change > 0]).any(1)
                y = torch.where(uniform(x, generator, _PATHS, 1) < 0.3, x + change, y)
            x, earned = model.transition(k, y, normal(x, generator, _PATHS, model.noise_dim))
            stake += (model.running(k, y) + earned).abs()
            states.append(x)
        stake += model.terminal(x).abs()
    return RandomPaths(states, pushed, float(stake.mean()) or 1)
