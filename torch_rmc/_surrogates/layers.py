"""A multi-layer perceptron on standardised data, as a function of one flat weight vector.

The output layer sees the inputs, the last hidden layer, and the branch units if there are any.
A branch unit sees one coordinate alone, and feeds the first hidden layer too.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .._model.rows import in_chunks, may_branch
from .._runtime.tensors import normal, uniform

_MANY_SUMS = 2**13
_CACHED = 2**18  # numbers


class Weights(NamedTuple):
    """Views into the flat vector. Each matrix has its bias as the last row."""

    branch: Tensor  # (2, branches, inputs): slopes and offsets
    hidden: list[Tensor]
    output: Tensor

    @property
    def matrices(self) -> list[Tensor]:
        return [*self.hidden, self.output]

    def flat(self) -> Tensor:
        return torch.cat([part.flatten() for part in (self.branch, *self.matrices)])


@dataclass(frozen=True)
class Layers:
    inputs: int
    outputs: int
    width: int
    depth: int
    branches: int
    tanh: bool

    @cached_property
    def direct(self) -> int:
        """The number of features that come before the hidden layers."""
        return self.inputs * (1 + self.branches)

    @cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        fan_ins = [self.direct] + [self.width] * (self.depth - 1)
        return [
            (2, self.branches, self.inputs),
            *((fan_in + 1, self.width) for fan_in in fan_ins),
            (self.direct + self.width + 1, self.outputs),
        ]

    @cached_property
    def _sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self._shapes]

    @cached_property
    def _rows(self) -> int:
        """So many stay in a CPU's cache, which halves the time."""
        return max(256, _CACHED // (self.direct + self.width))

    @property
    def size(self) -> int:
        return sum(self._sizes)

    def unpack(self, flat: Tensor) -> Weights:
        parts = flat.split_with_sizes(self._sizes)
        branch, *hidden, output = map(Tensor.view, parts, self._shapes)
        return Weights(branch, hidden, output)

    def initial(self, u: Tensor, generator: torch.Generator) -> Tensor:
        """Weights of the zero function, with each unit's bend among the data `u`."""
        flat = u.new_zeros(self.size)
        weights = self.unpack(flat)
        if self.branches:
            order = torch.arange(self.branches, device=u.device, dtype=u.dtype)[:, None]
            share = (order + 0.5) / self.branches
            even = u.amin(0) + share * (u.amax(0) - u.amin(0))
            knots = (even + 2 * u.sort(0).values[(share[:, 0] * len(u)).long()]) / 3
            # Units that face outwards overlap little, which conditions the fit.
            weights.branch[0] = torch.where(share < 0.5, -1, 1).to(share) * self.branches / 2
            weights.branch[1] = -weights.branch[0] * knots
        features = self._direct(weights, u)
        for matrix in weights.hidden:
            matrix[:-1] = normal(u, generator, len(matrix) - 1, self.width)
            sums = features @ matrix[:-1]
            gain = (2.5 if self.inputs == 1 else 1.5) / sums.std(0, correction=0).clamp(min=0.3)
            order = torch.arange(self.width, device=u.device)
            rows = ((order + uniform(u, generator, self.width)) * len(u) / self.width).long()
            matrix[:-1] *= gain
            matrix[-1] = -sums[rows.clamp(max=len(u) - 1), order] * gain
            features = self.activate(torch.addmm(matrix[-1], features, matrix[:-1]))
        return flat

    def activate(self, sums: Tensor) -> Tensor:
        if self.tanh:
            return sums.tanh()
        if sums.requires_grad or not sums.is_cpu or not may_branch() or sums.numel() < _MANY_SUMS:
            return softplus(sums)
        # The same to rounding. On a CPU `log` is far quicker than the `log1p` inside `softplus`.
        bent = sums.clamp(max=20).exp_().add_(1).log_()
        return torch.maximum(bent, sums, out=bent)

    def slope(self, activation: Tensor) -> Tensor:
        return 1 - activation.square() if self.tanh else activation.neg().exp_().neg_().add_(1)

    def _direct(self, weights: Weights, u: Tensor) -> Tensor:
        if not self.branches:
            return u
        slopes, offsets = weights.branch
        sums = torch.addcmul(offsets.flatten(), torch.cat([u] * self.branches, 1), slopes.flatten())
        return torch.cat([u, self.activate(sums)], 1)

    def activations(self, weights: Weights, u: Tensor) -> list[Tensor]:
        """The direct features, then each hidden layer."""
        activations = [self._direct(weights, u)]
        for matrix in weights.hidden:
            activations.append(self.activate(_affine(activations[-1], matrix)))
        return activations

    def read_out(self, weights: Weights, activations: list[Tensor]) -> Tensor:
        direct, last, bias = weights.output.split_with_sizes([self.direct, self.width, 1])
        product = torch.addcmul if self.direct == 1 else torch.addmm
        return torch.addmm(product(bias, activations[0], direct), activations[-1], last)

    def forward(self, weights: Weights, u: Tensor) -> Tensor:
        if u.is_cpu and len(parts := in_chunks(u, self._rows)) > 1:
            return torch.cat([self.forward(weights, part) for part in parts])
        return self.read_out(weights, self.activations(weights, u))

    def output_features(self, activations: list[Tensor]) -> Tensor:
        """What the output layer multiplies, bias included."""
        return torch.cat(
            [activations[0], activations[-1], torch.ones_like(activations[0][:, :1])], 1
        )

    def jacobian(self, weights: Weights, activations: list[Tensor], scale: Tensor) -> Tensor:
        """`(size, outputs, n)`: each output's gradient in the weights, times the `scale` of its
        row. Needs `branches == 0`."""
        ones, count = torch.ones_like(scale), scale.shape[0]
        jacobian = scale.new_empty(self.size, self.outputs, count)
        _, *blocks, output = jacobian.split_with_sizes(self._sizes)
        rows = [torch.cat([layer.T, ones.T]) for layer in activations]
        features = torch.cat([rows[0][:-1], rows[-1]])[:, None, None]
        spread = (
            torch.eye(self.outputs, device=scale.device, dtype=scale.dtype)[..., None] * scale.T
        )
        torch.mul(features, spread, out=output.view(-1, *spread.shape))
        delta = weights.output[self.direct : -1, :, None] * scale.T
        for level in reversed(range(self.depth)):
            delta *= self.slope(rows[level + 1][:-1, None])
            torch.mul(rows[level][:, None, None], delta, out=blocks[level].view(-1, *delta.shape))
            if level:
                delta = (weights.hidden[level][:-1] @ delta.flatten(1)).view_as(delta)
        return jacobian

    def rescaled(
        self, flat: Tensor, inputs: tuple[Tensor, Tensor], outputs: tuple[Tensor, Tensor]
    ) -> Tensor:
        """The same function on new scales, given as `(a, b)` with old input `a·new + b`, and
        new output `a·old + b`."""
        flat = flat.clone()
        weights = self.unpack(flat)
        stretch, shift = (part.to(flat) for part in inputs)
        weights.branch[1] += weights.branch[0] * shift
        weights.branch[0] *= stretch
        for matrix in (weights.hidden[0], weights.output):
            matrix[-1] += shift @ matrix[: self.inputs]
            matrix[: self.inputs] *= stretch[:, None]
        weights.output.mul_(outputs[0].to(flat))
        weights.output[-1] += outputs[1].to(flat)
        return flat


def _affine(inputs: Tensor, matrix: Tensor) -> Tensor:
    """A matrix product is slow where there is only one input."""
    slopes, bias = matrix.split_with_sizes([matrix.shape[0] - 1, 1])
    return (torch.addcmul if inputs.shape[1] == 1 else torch.addmm)(bias, inputs, slopes)
