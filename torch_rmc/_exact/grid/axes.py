"""Axes that hold a policy's paths: finding them, and checking the ones in use."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._model.forcing import forced, require_kept
from ..._model.model import Model
from ..._runtime.tensors import normal, stream, uniform
from .interpolation import Grid

_PATHS, _CHECKING_PATHS = 384, 4096
_WIDENING = 1.7


def visited_states(
    model: Model, action: Callable[[int, Tensor], Tensor] | None, reach: float = 0.3
) -> Tensor:
    """Paths with too much noise, late actions and odd impulses, and impulses `reach` widths on."""
    generator = stream(model.device, "grid")
    x, seen = model.x0.repeat(_PATHS, 1), []
    late = uniform(x, generator, _PATHS, 1) < 0.3
    for k in range(model.steps):
        y = x
        if action is not None:
            y = x + action(k, x) * ~(late & (uniform(x, generator, _PATHS, 1) < 0.7))
        for move in model.moves:
            odd = move.on_offer(k, x) & (uniform(x, generator, _PATHS) < min(0.1, 1 / model.steps))
            y = torch.where(odd[:, None], x + move.towards(k, x, y.roll(1, 0)), y)
        if (barred := model.barred(k, y)).any():
            y = torch.where(barred[:, None], x + forced(model, k, x).z, y)
        noise = (normal(x, generator, _PATHS, model.noise_dim) * _WIDENING).clamp(-5.5, 5.5)
        seen += [x, y]
        x = model.step(k, y, noise)
    states = torch.cat([*seen, x])
    low, high = states.amin(0), states.amax(0)
    # Where the paths show no width, an impulse must be seen at its full size to be seen to pay.
    width = model.width(low, high) * torch.where(high > low, 1, max(1, 4 / reach))
    width = width.maximum(model.grain / reach)
    ratio = (high / low).clamp(2, 1e4) ** min(reach, 1)
    goals = (
        torch.where(model.positive, low / ratio, low - reach * width),
        torch.where(model.positive, high * ratio, high + reach * width),
    )
    # Some stop short, so that a coordinate that can take any value is seen to take many.
    beyond, shares = [], (2 * uniform(x, generator, _PATHS, 1) - 1).clamp(min=0)
    for k, x in enumerate(seen[::2]):
        for move in model.moves:
            for goal in goals:
                z = move.towards(k, x, goal.lerp(x, shares))
                beyond.append((x + z)[move.on_offer(k, x)][::8])
    return torch.cat([states, *beyond])


def escaping_share(
    model: Model, grid: Grid, action: Callable[[int, Tensor], Tensor], start: Tensor
) -> float:
    """The share of simulated paths that leave. The grid's own estimate can be too high, since
    interpolation spreads even a deterministic coordinate. Breaking the bounds is an error."""
    generator, x = stream(model.device, "escape"), start.repeat(_CHECKING_PATHS, 1)
    for k in range(model.steps):
        z = model.moves_of(action, k, x)
        require_kept(model, k, x, z)
        y = x + z
        y = y[~grid.outside(y)]
        if len(y):
            y = model.step(k, y, normal(y, generator, len(y), model.noise_dim))
        x = y[~grid.outside(y)]
        if not len(x):
            break
    return 1 - len(x) / _CHECKING_PATHS


def axes_for(model: Model, states: Tensor, points: list[int]) -> list[Tensor]:
    columns = zip(states.T, points, model.positive.tolist(), strict=True)
    return [_axis(values, count, positive) for values, count, positive in columns]


def spaced(nodes: Tensor) -> Tensor:
    """In order, and without those that differ from the last by rounding: a cubic through two such
    would blow up."""
    nodes = nodes.unique()
    if len(nodes) < 3:
        return nodes
    gaps = nodes.diff()
    return torch.cat([nodes[:1], nodes[1:][gaps > 1e-12 * (nodes[1:].abs() + gaps.median())]])


def _axis(values: Tensor, count: int, positive: bool) -> Tensor:
    low, high, distinct = float(values.min()), float(values.max()), values.unique()
    if bool((values.frac() == 0).all()) and high - low < 4 * count:
        return torch.arange(low, high + 1, dtype=values.dtype, device=values.device)
    if len(distinct) <= 12:
        return distinct
    steps = torch.linspace(0, 1, count, dtype=values.dtype, device=values.device)
    if low > 0 and (positive or high > 30 * low and float(values.median()) < high / 4):
        axis = low * (high / low) ** steps
    else:
        axis = low + (high - low) * steps
    axis[-1] = high
    return axis
