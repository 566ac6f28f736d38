"""The size of a useful impulse in a coordinate that shows no size of its own.

An empty store that is left alone stays at zero, whether it counts in grams or in tonnes, and with a
fixed cost no order pays until it is large enough.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.tensors import normal, stream
from .calls import checks_deferred
from .checked import CheckedProblem
from .impulses.base import Move
from .refusals import Refusal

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
        lower, upper = (limit[0] for limit in move.limits(0, model.x0[None]))
        if (lower > upper).any():
            continue
        unknown = move.part(model.x0) == 0
        for j, (i, low, high) in enumerate(
            zip(move.coords, lower.tolist(), upper.tolist(), strict=True)
        ):
            for way, limit in ((-1, low), (1, high)) if low < high else ():
                guess = torch.zeros_like(lower)
                guess[j] = way * scale[i]
                if way * limit > 0 and (best := _better_size(model, move, guess, limit, _NEAR)):
                    scale[i], unknown[j] = abs(best[0]), False
                    openings.append(Opening(move, i, *best))
        # Parts may pay only together, as an order does with the shipment that takes it on.
        if move.spills and move.size > 1 and unknown.any():
            ways = lower.new_tensor([sign or 1 for sign in move.signs]) * unknown
            best = _better_size(model, move, ways, math.inf, -1, repeated=True)
            if best and best[1] > 0:
                scale[move.index[unknown]] = abs(best[0])
    return StillScale(scale, openings)


def _better_size(
    model: CheckedProblem,
    move: Move,
    guess: Tensor,
    limit: float,
    near: int,
    repeated: bool = False,
) -> tuple[float, float] | None:
    """The best multiple of the move `guess`, by its largest column, and its gain on waiting. There
    is none if the guess pays, and is `near` enough."""
    for count in _RUNGS:
        factors = 4 ** torch.arange(-count, count + 1, device=model.device, dtype=model.dtype)
        sizes = factors * guess[guess.abs().argmax()]
        with Refusal():
            totals, waiting = _earnings(model, move, factors[:, None] * guess, repeated)
            best, rounding = int(totals.argmax()), 1e-6 * float(totals.abs().min())
            if totals[count] > waiting and abs(best - count) <= near:
                return None
            # Ever smaller or ever larger sizes that do best tell nothing, unless a limit ends them.
            ends = [0] if sizes[-1].abs() >= abs(limit) else [0, -1]
            if not totals[best] > totals[ends].max() + rounding:
                return None
            return min(float(sizes[best]), limit, key=abs), float(totals[best] - waiting)
    return None


def _earnings(
    model: CheckedProblem, move: Move, sizes: Tensor, repeated: bool
) -> tuple[Tensor, Tensor]:
    """Those of each size and of waiting, over a few steps. If some size pays only later, as after
    a long lead time, they are counted until then."""
    sizes, steps = torch.cat([sizes, 0 * sizes[:1]]), _STEPS
    totals = later = _totals(model, move, sizes, steps, repeated)
    with Refusal():
        while later.max() <= later[-1] and steps < min(model.steps, _MOST_STEPS):
            steps *= 2
            later = _totals(model, move, sizes, steps, repeated)
    totals = later if later.max() > later[-1] else totals
    return totals[:-1], totals[-1]


@checks_deferred(apart=True)  # a failure must show here, where it only rules out these sizes
def _totals(model: CheckedProblem, move: Move, sizes: Tensor, steps: int, repeated: bool) -> Tensor:
    """What a move of each size earns over `steps`, if it is made at the first or at all of them."""
    x, generator = model.x0.repeat(len(sizes) * _PATHS, 1), stream(model.device, "still scale")
    wanted, total = sizes.repeat_interleave(_PATHS, 0), torch.zeros_like(x[:, 0])
    for k in range(min(model.steps, steps)):
        if repeated or not k:
            z = move.kept(k, x, move.allowed(wanted, *move.limits(k, x)))
            total = total + model.discount**k * move.reward(k, x, z) * (z != 0).any(1)
            x = move.apply(k, x, z)
        noise = normal(x, generator, _PATHS, model.noise_dim).repeat(len(sizes), 1)
        following, earned = model.transition(k, x, noise)
        total, x = total + model.discount**k * (model.running(k, x) + earned), following
    if model.steps <= steps:
        total = total + model.discount**model.steps * model.terminal(x)
    return total.view(len(sizes), -1).mean(1).nan_to_num(-math.inf)
