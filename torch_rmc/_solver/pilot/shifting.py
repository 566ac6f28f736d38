"""Constant shifts of a stationary Z-hat's sizes, tried by simulation.

Far too much of a cheap stock is a slope so gentle that short steps would take for ever to go down
it. No horizon ends such a state, so the loss recurs in every period.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._model.calls import unchecked
from ..._runtime.tensors import normal, thin
from ..._simulation.paths import Action, walk
from .actor import Actor
from .steps import Steps

_PATHS, _STEPS, _TURNS = 64, 96, 3
_RUNGS = (0.04, 0.15, 0.5, 2)  # in spreads
_CLEAR = 3  # standard errors


def shift_sizes(actor: Actor, steps: Steps, x: Tensor, sizes: Tensor, rng: torch.Generator) -> None:
    """From the states `x`, for the outputs in the mask `sizes`. Each turn takes the best shift of
    one of them, if that clearly gains."""
    z_hat, rungs = actor.z_hat, x.new_tensor(_RUNGS)
    tried = (torch.cat([rungs, -rungs])[:, None, None] * z_hat.unit.diag()[sizes]).flatten(0, 1)
    tried, x = torch.cat([0 * tried[:1], tried]), thin(x, _PATHS)
    for _ in range(_TURNS):
        earned = _earned(actor, steps, x, tried, rng)
        deviation, gain = torch.std_mean(earned - earned[0], 1)
        sure = (gain - _CLEAR * deviation / math.sqrt(len(x))).nan_to_num(0, 0, 0)
        if not (best := int(sure.argmax())):
            return
        z_hat.matrices[-1].data[-1] += (tried[best] / z_hat.unit).float()


def _earned(actor: Actor, steps: Steps, x: Tensor, shifts: Tensor, rng: torch.Generator) -> Tensor:
    """`(shifts, paths)`, on common noise, with V-hat for what comes after."""
    model, count, one = actor.model, len(x), steps[:1]
    shifted = replace(actor, shift=shifts.repeat_interleave(count, 0))

    def decide(k: int, x: Tensor) -> Action:
        return Action(*shifted.decide(one, x), None)

    def draw(y: Tensor, action: Action) -> Tensor:
        return normal(y, rng, count, model.noise_dim).repeat(len(shifts), 1)

    x = x.repeat(len(shifts), 1)
    total = torch.zeros_like(x[:, 0])
    with unchecked():
        for j, period in enumerate(walk(model, decide, [0] * _STEPS, x, draw)):
            total, x = total + model.discount**j * period.reward, period.following
        return (total + model.discount**_STEPS * actor.value(one, x)).view(-1, count)
