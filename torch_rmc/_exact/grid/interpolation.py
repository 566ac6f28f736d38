"""A product grid: cubic interpolation on it."""

import math
from collections.abc import Sequence
from copy import copy

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._model.bounds import Box


class Grid:
    """No interpolation crosses the `absorbing` levels, `(2, d)`, as values may jump there."""

    def __init__(self, axes: Sequence[Tensor], absorbing: Tensor) -> None:
        self.axes, self.absorbing = list(axes), absorbing.T.tolist()
        self.states = torch.cartesian_prod(*axes).view(-1, len(axes))
        self.low, self.high = self.states[0], self.states[-1]

    def split_at(self, box: Box | None, k: int) -> "Grid":
        """Values jump where a bound starts to force an impulse, so no interpolation crosses it."""
        if box is None:
            return self
        (low, high), split = box.at(k), copy(self)
        below = (low - 2 * box.slack).nextafter(low - math.inf).tolist()
        above = (high + 2 * box.slack).nextafter(high + math.inf).tolist()
        split.absorbing = [
            [max(levels[0], under), min(levels[1], over)]
            for levels, under, over in zip(self.absorbing, below, above, strict=True)
        ]
        return split

    def outside(self, x: Tensor) -> Tensor:
        slack = 1e-9 * (self.high - self.low + self.high.abs())
        return ((x < self.low - slack) | (x > self.high + slack)).any(1)

    def stencil(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Nodes and weights. Cubics, unlike lines, do not add to the variance of a step."""
        index, weight = _piecewise(self.axes[0], x[:, 0], *self.absorbing[0])
        for i, axis in enumerate(self.axes[1:], 1):
            nodes, weights = _piecewise(axis, x[:, i], *self.absorbing[i])
            index = (index[:, :, None] * len(axis) + nodes[:, None]).flatten(1)
            weight = (weight[:, :, None] * weights[:, None]).flatten(1)
        return index, weight

    def interpolate(self, values: Tensor, x: Tensor) -> Tensor:
        parts = map(self.stencil, x.split(2**14))
        return torch.cat([(values[index] * weight).sum(1) for index, weight in parts])


def _piecewise(axis: Tensor, x: Tensor, low: float, high: float) -> tuple[Tensor, Tensor]:
    x = x.clamp(axis[0], axis[-1])
    index, weight = _stencil(axis, x, 0, len(axis))
    if math.isinf(low) and math.isinf(high):
        return index, weight
    start, stop = int((axis <= low).sum()), int((axis < high).sum())
    pieces = (
        (x <= low, 0, start),
        ((x > low) & (x < high), start, stop),
        (x >= high, stop, len(axis)),
    )
    for rows, first, last in pieces:
        if first < last:
            nodes, weights = _stencil(axis, x[rows], first, last)
            missing = (0, index.shape[1] - nodes.shape[1])
            index[rows], weight[rows] = pad(nodes, missing), pad(weights, missing)
    return index, weight


def _stencil(axis: Tensor, x: Tensor, start: int, stop: int) -> tuple[Tensor, Tensor]:
    order = min(4, stop - start)
    first = (torch.searchsorted(axis, x) - 2).clamp(start, stop - order)
    nodes = [axis[first + i] for i in range(order)]
    weights = [torch.ones_like(x) for _ in nodes]
    for i, node in enumerate(nodes):
        for other in nodes[:i] + nodes[i + 1 :]:
            weights[i] *= (x - other) / (node - other)
    return first[:, None] + torch.arange(order, device=x.device), torch.stack(weights, 1)
