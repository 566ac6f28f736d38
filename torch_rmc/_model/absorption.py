"""Finding absorbing boundaries, at which the value may jump."""

import math

import torch
from torch import Tensor

from .._runtime.tensors import normal, stream, thin
from .model import Model

_PROBES = 8
_HALVINGS = 60


def absorbing_levels(model: Model, states: Tensor) -> Tensor:
    """`(2, d)`: a coordinate stays put at or below the first row, and at or above the second,
    while it moves in all the other `states`. Infinite where there is no such level."""
    x = torch.cat([thin(states, 512), states[states.argmin(0)], states[states.argmax(0)]])
    ends = []
    for move in model.moves:  # an impulse may reach a boundary that the paths have kept clear of
        some = thin(x[move.on_offer(0, x)], 8)
        for limit in move.limits(0, some) if len(some) else ():
            ends.append(move.shift(some, limit.nan_to_num(0, 0, 0)))
    x = torch.cat([x, *ends])
    x = x[((x >= 0) | ~model.positive).all(1)]
    frozen = _frozen(model, x)
    levels = x.new_tensor([-math.inf, math.inf])[:, None].repeat(1, model.dim)
    for i in (frozen.any(0) & ~frozen.all(0)).nonzero()[:, 0].tolist():
        for side, sign in enumerate((1, -1)):
            depth = sign * x[:, i]
            live = depth.masked_fill(frozen[:, i], math.inf).argmin()
            beyond = frozen[:, i] & (depth < depth[live])
            if beyond.any():
                dead = depth.masked_fill(~beyond, -math.inf).argmax()
                spread_out = depth[beyond].min() < depth[dead]
                levels[side, i] = (
                    _boundary(model, x[live], x[dead], i) if spread_out else x[dead, i]
                )
    return levels


def _frozen(model: Model, x: Tensor) -> Tensor:
    noise = 2 * normal(x, stream(x.device, "absorption"), _PROBES, model.noise_dim)
    # One probe of each sign in the far tails, so that rare demand does not pass for none.
    noise = torch.cat([noise.clamp(-4, 4), 4 + 0 * noise[:1], -4 + 0 * noise[:1]])
    following = model.step(0, x.repeat_interleave(len(noise), 0), noise.repeat(len(x), 1))
    return (following.view(len(x), len(noise), -1) == x[:, None]).all(1)


def _boundary(model: Model, live: Tensor, dead: Tensor, i: int) -> Tensor:
    """Where paths stop wherever they land, the level lies between a live and a dead state."""
    probe, inside, beyond = live.clone(), live[i], dead[i]
    if inside.frac() == 0 and beyond.frac() == 0:
        return beyond
    for _ in range(_HALVINGS):
        probe[i] = middle = (inside + beyond) / 2
        inside, beyond = (inside, middle) if _frozen(model, probe[None])[0, i] else (middle, beyond)
    return beyond
