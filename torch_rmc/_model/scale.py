"""The size of a useful impulse in a coordinate that shows no size of its own.

An empty store that is left alone stays at zero, whether it counts in grams or in tonnes, and with a
fixed cost no order pays until it is large enough.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.tensors import normal, stream
from .calls import checks_deferred
from .checked import CheckedProblem
from .impulses.base import Move

_PATHS, _STEPS = 16, 8
_MOST_STEPS = 128
_RUNGS = (20, 10, 5)  # either way, each four times the last; fewer if the model fails on them
_NEAR = 3  # rungs: a guess that pays and is off by no more is put right as the run goes


class Opening(NamedTuple):
    """One impulse from `x0`, of a signed `size` in coordinate `i`, and its gain on waiting."""

    move: Move
    i: int
    size: float
    gain: float


class StillScale(NamedTuple):
    sizes: Tensor
    openings: list[Opening]  # those that took the place of a guess


def still_scale(model: CheckedProblem) -> StillScale:
    """For each coordinate that stays at `x0` when left alone: its own size or one is the guess.
    If an impulse does not pay at that size, or does best far from it, its best."""
    scale, openings = torch.where(model.x0 == 0, 1, model.x0.abs()), []
    for move in model.moves:
        lower, upper = (limit[0].tolist() for limit in move.limits(0, model.x0[None]))
        if any(low > high for low, high in zip(lower, upper, strict=True)):
            continue
        for j, i in enumerate(move.coords):
            for way, limit in ((-1, lower[j]), (1, upper[j])) if lower[j] < upper[j] else ():
                guess = way * float(scale[i])
                if way * limit > 0 and (opening := _better_size(model, move, j, guess, limit)):
                    scale[i] = abs(opening.size)
                    openings.append(opening)
    return StillScale(scale, openings)


def _better_size(
    model: CheckedProblem, move: Move, j: int, guess: float, limit: float
) -> Opening | None:
    for count in _RUNGS:
        sizes = guess * 4 ** torch.arange(-count, count + 1, device=model.device, dtype=model.dtype)
        with suppress(Exception):
            totals, waiting = _earnings(model, move, j, sizes)
            best, rounding = int(totals.argmax()), 1e-6 * float(totals.abs().min())
            if totals[count] > waiting and abs(best - count) <= _NEAR:
                return None
            # Ever smaller or ever larger sizes that do best tell nothing, unless a limit ends them.
            ends = [0] if sizes[-1].abs() >= abs(limit) else [0, -1]
            if not totals[best] > totals[ends].max() + rounding:
                return None
            size = min(float(sizes[best]), limit, key=abs)
            return Opening(move, move.coords[j], size, float(totals[best] - waiting))
    return None


def _earnings(model: CheckedProblem, move: Move, j: int, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Those of each size and of waiting, over a few steps. If some size pays only later, as after
    a long lead time, they are counted until then."""
    sizes, steps = torch.cat([sizes, 0 * sizes[:1]]), _STEPS
    totals = later = _totals(model, move, j, sizes, steps)
    with suppress(Exception):
        while later.max() <= later[-1] and steps < min(model.steps, _MOST_STEPS):
            steps *= 2
            later = _totals(model, move, j, sizes, steps)
    totals = later if later.max() > later[-1] else totals
    return totals[:-1], totals[-1]


@checks_deferred(apart=True)  # a failure must show here, where it only rules out these sizes
def _totals(model: CheckedProblem, move: Move, j: int, sizes: Tensor, steps: int) -> Tensor:
    """What one impulse of each size earns, with `steps` of waiting after it."""
    x, generator = model.x0.repeat(len(sizes) * _PATHS, 1), stream(model.device, "still scale")
    z = torch.zeros_like(move.part(x))
    z[:, j] = sizes.repeat_interleave(_PATHS)
    z = move.kept(0, x, move.allowed(z, *move.limits(0, x)))
    total, x = move.reward(0, x, z) * (z != 0).any(1), move.apply(0, x, z)
    for k in range(min(model.steps, steps)):
        noise = normal(x, generator, _PATHS, model.noise_dim).repeat(len(sizes), 1)
        following, earned = model.transition(k, x, noise)
        total, x = total + model.discount**k * (model.running(k, x) + earned), following
    if model.steps <= steps:
        total = total + model.discount**model.steps * model.terminal(x)
    return total.view(len(sizes), -1).mean(1).nan_to_num(-math.inf)
