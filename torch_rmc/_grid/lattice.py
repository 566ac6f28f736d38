"""A product grid: cubic interpolation on it, and expectations one step ahead."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._model.model import Model
from .._runtime import thin

_NOISE_RANGE = 6.0


class Lattice:
    """No interpolation crosses the `absorbing` levels, `(2, d)`, as values may jump there."""

    def __init__(self, axes: Sequence[Tensor], absorbing: Tensor) -> None:
        self.axes, self.absorbing = list(axes), absorbing.T.tolist()
        self.states = torch.cartesian_prod(*axes).view(-1, len(axes))
        self.low, self.high = self.states[0], self.states[-1]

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


class Expectation:
    """`E[f(X_(k+1)) | X_k]` on the grid, by the trapezoid rule on each noise."""

    def __init__(self, model: Model, lattice: Lattice, nodes: Sequence[int]) -> None:
        self.model, self.lattice = model, lattice
        ranges = [min(_NOISE_RANGE, 1.25 * math.sqrt(count - 1)) for count in nodes]
        lines = [
            torch.linspace(-end, end, count, dtype=model.dtype, device=model.device)
            for end, count in zip(ranges, nodes, strict=True)
        ]
        noise = torch.cartesian_prod(*lines) if lines else model.x0.new_zeros(1, 0)
        noise = noise.view(math.prod(nodes), len(nodes))
        self.noise = noise[noise.square().sum(1) <= _NOISE_RANGE**2 + 1e-9]
        self.weights = (-self.noise.square().sum(1) / 2).softmax(0)
        self._made_for: Tensor | None = None
        self._matrix: Any = None

    def __call__(self, k: int, values: Tensor) -> Tensor:
        return values.new_tensor(self._at(k) @ values.numpy())

    def escape(self, k: int) -> Tensor:
        """The chance of stepping off the grid from each node."""
        self._at(k)
        return self._escape

    def _following(self, k: int, states: Tensor, noise: Tensor) -> Tensor:
        starts = states.repeat_interleave(len(noise), 0)
        return self.model.step(k, starts, noise.repeat(len(states), 1))

    def _at(self, k: int) -> Any:
        """The transition matrix, made again only when a sample shows that time has changed it."""
        from scipy import sparse

        sample = self._following(k, thin(self.lattice.states, 67), thin(self.noise, 211))
        if self._made_for is not None and torch.equal(sample, self._made_for):
            self._matrix.sum_duplicates()
            return self._matrix
        blocks, escapes, size = [], [], len(self.lattice.states)
        for states in self.lattice.states.split(max(1, 2**15 // len(self.noise))):
            following = self._following(k, states, self.noise)
            index, weight = self.lattice.stencil(following)
            weight = weight.view(len(states), len(self.noise), -1) * self.weights[:, None]
            starts = range(0, index.numel() + 1, index.numel() // len(states))
            entries = weight.flatten().numpy(), index.flatten().int().numpy(), starts
            blocks.append(sparse.csr_array(entries, shape=(len(states), size)))
            escapes.append(
                self.lattice.outside(following).view(len(states), -1).double() @ self.weights
            )
        self._matrix, self._escape = sparse.vstack(blocks, format="csr"), torch.cat(escapes)
        self._made_for = sample
        return self._matrix
