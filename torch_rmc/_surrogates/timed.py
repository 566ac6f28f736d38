"""One network for all steps, with the time among its inputs."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from .._runtime.tensors import normal
from .layers import Layers
from .network import Features, Perceptron, Scaling
from .warp import Warp

_GAIN = 2  # of softplus, which so bends more sharply
_NEARING = (1.5, 4, 10)  # the steps over which inputs for the horizon rise
_MOST_KNOTS = 32
_FAR = 8  # spreads


def clock_for(steps: int, like: Tensor) -> Tensor:
    """`(steps, ·)`: smooth inputs for the time left, and one for each stretch of time, by which a
    season or a holiday is told. One step needs none."""
    left = torch.arange(steps, 0, -1, device=like.device, dtype=torch.float32)[:, None]
    knots = torch.linspace(1, steps, min(steps, _MOST_KNOTS), device=like.device, dtype=left.dtype)
    hats = (1 - (left - knots).abs() * (len(knots) - 1) / max(steps - 1, 1)).clamp(min=0)
    nearing = 2 * (-left / left.new_tensor(_NEARING)).exp()
    return torch.cat([2 * left / steps - 1, nearing, hats], 1) if steps > 1 else left[:, :0]


class TimedNetwork(nn.Module):
    """A softplus or tanh MLP whose last layer also sees the inputs. It starts as zero. Each matrix
    has its bias as the last row, and all are float32.

    `layers` is its shape at one step, where the clock is part of the biases.
    """

    clock: Tensor
    centre: Tensor
    spread: Tensor
    unit: Tensor

    def __init__(self, layers: Layers, clock: Tensor, like: Tensor, rng: torch.Generator) -> None:
        super().__init__()
        self.layers, self.gain = layers, 1 if layers.tanh else _GAIN
        inputs = layers.inputs + clock.shape[1]
        fan_ins = [inputs] + [layers.width] * (layers.depth - 1)
        hidden = [normal(clock, rng, n + 1, layers.width) for n in fan_ins]
        hidden[0] /= math.sqrt(layers.inputs + min(4, clock.shape[1]))
        for matrix in hidden[1:]:
            matrix /= math.sqrt(layers.width)
        self.matrices = [
            nn.Parameter(matrix)
            for matrix in (*hidden, clock.new_zeros(inputs + layers.width + 1, layers.outputs))
        ]
        self.weights = nn.ParameterList(self.matrices)  # which is slow to index
        self.register_buffer("clock", clock, persistent=False)
        self.register_buffer("centre", like.new_zeros(layers.inputs))
        self.register_buffer("spread", like.new_ones(layers.inputs))
        self.register_buffer("unit", like.new_ones(layers.outputs))

    @property
    def fence(self) -> Tensor:
        """`(2, d)`: the corners beyond which it has seen next to nothing."""
        return torch.stack([self.centre - _FAR * self.spread, self.centre + _FAR * self.spread])

    def inputs(self, steps: Tensor, x: Tensor) -> Tensor:
        """The rows of `x` are in equal blocks, one for each of the `steps`."""
        u = ((x - self.centre) / self.spread).float()
        if not self.clock.shape[1]:
            return u
        clocks = self.clock[steps, None].expand(-1, len(x) // len(steps), -1)
        return torch.cat([u, clocks.flatten(0, 1)], 1)

    def standardised(self, inputs: Tensor, learning: bool = False) -> Tensor:
        """The outputs in their `unit`s. Autograd follows the weights only while `learning`."""
        *hidden, last = self.matrices if learning else [m.detach() for m in self.matrices]
        h = inputs
        for matrix in hidden:
            sums = torch.addmm(matrix[-1], h, matrix[:-1])
            h = sums.tanh() if self.layers.tanh else softplus(sums, _GAIN)
        direct, deep, bias = last.split([inputs.shape[1], h.shape[1], 1])
        return torch.addmm(bias, inputs, direct).addmm(h, deep)

    def forward(self, steps: Tensor, x: Tensor) -> Tensor:
        return self.standardised(self.inputs(steps, x)).to(x) * self.unit

    @torch.no_grad()
    def rescale(self, centre: Tensor, spread: Tensor, unit: Tensor) -> None:
        """Change the scales, and keep the function."""
        shift, stretch = (centre - self.centre) / self.spread, spread / self.spread
        for matrix in (self.matrices[0], self.matrices[-1]):
            matrix[-1] += shift.float() @ matrix[: len(shift)]
            matrix[: len(shift)] *= stretch.float()[:, None]
        self.matrices[-1].data *= (self.unit / unit).float()
        for kept, new in ((self.centre, centre), (self.spread, spread), (self.unit, unit)):
            kept.copy_(new)

    @torch.no_grad()
    def at(self, k: int, outputs: slice = slice(None), level: Tensor | float = 0) -> Perceptron:
        """Some of the outputs at one step, raised by `level`."""
        dim, clock, unit = self.layers.inputs, self.clock[k], self.unit[outputs]
        matrices = [matrix.clone() for matrix in self.matrices]
        for i in (0, -1):
            state, timed, rest = matrices[i].tensor_split([dim, dim + len(clock)])
            rest[-1] += clock @ timed
            matrices[i] = torch.cat([state, rest])
        # The gain goes into the biases, and cancels between one layer's weights and the next's.
        matrices[0] *= self.gain
        for matrix in matrices[1:-1]:
            matrix[-1] *= self.gain
        matrices[-1][dim:-1] /= self.gain
        matrices[-1] = matrices[-1][:, outputs]
        return Perceptron(
            replace(self.layers, outputs=len(unit)),
            torch.cat([matrix.flatten() for matrix in matrices]),
            Features(Warp.straight(self.centre), None),
            Scaling(self.centre, self.spread, 0 * unit + level, unit),
            Warp.straight(unit),
        )
