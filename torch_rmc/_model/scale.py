"""The size of a useful impulse in a coordinate that shows no size of its own.

An empty store that is left alone stays at zero, whether it counts in grams or in tonnes, and with a
fixed cost no order pays until it is large enough.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._runtime import normal, stream
from .moves import Move

if TYPE_CHECKING:
    from .model import Model

_PATHS, _STEPS = 16, 8
_RUNGS = (20, 10, 5)  # either way, each four times the last; fewer if the model fails on them
_NEAR = 3  # rungs: a guess that pays and is off by no more is put right as the run goes


def still_scale(model: Model) -> Tensor:
    """For each coordinate that stays at `x0` when left alone: its own size or one is the guess.
    If an impulse without limit does not pay at that size, or does best far from it, its best."""
    scale = torch.where(model.x0 == 0, 1, model.x0.abs())
    for move in model.moves:
        lower, upper = move.limits(0, model.x0[None])
        for j, i in enumerate(move.coords):
            ways = [way for way, limit in ((-1, lower), (1, upper)) if limit[0, j].isinf()]
            for way in ways if (lower <= upper).all() else ():
                scale[i] = _better_size(model, move, j, way * float(scale[i])) or scale[i]
    return scale


def _better_size(model: Model, move: Move, j: int, guess: float) -> float | None:
    for count in _RUNGS:
        sizes = guess * 4 ** torch.arange(-count, count + 1, device=model.device, dtype=model.dtype)
        with suppress(Exception):
            totals = _totals(model, move, j, torch.cat([sizes, 0 * sizes[:1]]))
            totals, waiting = totals[:-1], totals[-1]
            best, rounding = int(totals.argmax()), 1e-6 * float(totals.abs().min())
            if totals[count] > waiting and abs(best - count) <= _NEAR:
                return None
            # Ever smaller or ever larger sizes that do best tell nothing.
            peaked = totals[best] > totals[[0, -1]].max() + rounding
            return abs(float(sizes[best])) if peaked else None
    return None


def _totals(model: Model, move: Move, j: int, sizes: Tensor) -> Tensor:
    """What one impulse of each size earns, with a few steps of waiting after it."""
    x, generator = model.x0.repeat(len(sizes) * _PATHS, 1), stream(model.device, "still scale")
    z = torch.zeros_like(move.part(x))
    z[:, j] = sizes.repeat_interleave(_PATHS)
    z = move.kept(0, x, move.allowed(z, *move.limits(0, x)))
    total, x = move.reward(0, x, z) * (z != 0).any(1), move.apply(0, x, z)
    for k in range(min(model.steps, _STEPS)):
        noise = normal(x, generator, _PATHS, model.noise_dim).repeat(len(sizes), 1)
        following, earned = model.transition(k, x, noise)
        total, x = total + model.discount**k * (model.running(k, x) + earned), following
    if model.steps <= _STEPS:
        total = total + model.discount**model.steps * model.terminal(x)
    return total.view(len(sizes), -1).mean(1).nan_to_num(-math.inf)
