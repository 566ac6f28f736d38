"""Expectations one step ahead, from every node of a grid."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._model.laws import Atoms
from ..._model.model import Model
from ..._runtime.tensors import thin
from .interpolation import Grid

_NOISE_RANGE = 6.0
_NEGLIGIBLE = 1e-12  # a chance

Nodes = int | Atoms  # of one noise: a count for the trapezoid rule, or all its outcomes


def count_of(nodes: Sequence[Nodes]) -> int:
    return math.prod(
        noise_nodes if isinstance(noise_nodes, int) else len(noise_nodes.points)
        for noise_nodes in nodes
    )


def _quadrature(nodes: Sequence[Nodes], like: Tensor) -> tuple[Tensor, Tensor]:
    noise, logs, radius = like.new_zeros(1, 0), like.new_zeros(1), like.new_zeros(1)
    for noise_nodes in nodes:
        if isinstance(noise_nodes, int):
            end = min(_NOISE_RANGE, 1.25 * math.sqrt(noise_nodes - 1))
            line = torch.linspace(-end, end, noise_nodes, dtype=like.dtype, device=like.device)
            weights, squares = -line.square() / 2, line.square()
        else:
            line = like.new_tensor(noise_nodes.points)
            weights = like.new_tensor(noise_nodes.chances).log()
            squares = torch.zeros_like(line)
        noise = torch.column_stack([noise.repeat_interleave(len(line), 0), line.repeat(len(noise))])
        logs, radius = (logs[:, None] + weights).flatten(), (radius[:, None] + squares).flatten()
    kept = (radius <= _NOISE_RANGE**2 + 1e-9) & (logs > math.log(_NEGLIGIBLE))
    return noise[kept], logs[kept].softmax(0)


class Expectation:
    """`E[f(X_(k+1)) | X_k]`. A node beyond the bounds stands for the nearest state within."""

    def __init__(self, model: Model, grid: Grid, nodes: Sequence[Nodes]) -> None:
        self.model, self.grid = model, grid
        self.noise, self.weights = _quadrature(nodes, model.x0)
        self._made_for: Tensor | None = None
        self._matrix: Any = None

    def __call__(self, k: int, values: Tensor) -> Tensor:
        return values.new_tensor(self._at(k) @ values.numpy())

    def escape(self, k: int) -> Tensor:
        """The chance of stepping off the grid from each node."""
        self._at(k)
        return self._escape

    def earned(self, k: int) -> Tensor:
        """The mean of the step's own reward."""
        self._at(k)
        return self._earned

    def _transition(self, k: int, states: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        starts = self.model.inside(k, states).repeat_interleave(len(noise), 0)
        return self.model.transition(k, starts, noise.repeat(len(states), 1))

    def _at(self, k: int) -> Any:
        """The transition matrix, made again only when a sample shows that time has changed it."""
        from scipy import sparse

        model = self.model
        grid = self.grid.split_at(model.safe if k + 1 < model.steps else None, k + 1)
        parts = [*self._transition(k, thin(grid.states, 67), thin(self.noise, 211))]
        parts += [model.inside(k, grid.states), model.x0.new_tensor(grid.absorbing)]
        sample = torch.cat([part.flatten() for part in parts])
        if self._made_for is not None and torch.equal(sample, self._made_for):
            self._matrix.sum_duplicates()
            return self._matrix
        blocks, means, size = [], [], len(grid.states)
        for states in grid.states.split(max(1, 2**15 // len(self.noise))):
            following, earned = self._transition(k, states, self.noise)
            index, weight = grid.stencil(following)
            weight = weight.view(len(states), len(self.noise), -1) * self.weights[:, None]
            starts = range(0, index.numel() + 1, index.numel() // len(states))
            entries = weight.flatten().numpy(), index.flatten().int().numpy(), starts
            blocks.append(sparse.csr_array(entries, shape=(len(states), size)))
            table = torch.stack([grid.outside(following).to(earned), earned])
            means.append(table.view(2, len(states), -1) @ self.weights)
        self._matrix = sparse.vstack(blocks, format="csr")
        self._escape, self._earned = torch.cat(means, 1)
        self._made_for = sample
        return self._matrix
