"""Gradient labels: each site tells a fit how the targets change with every input."""

from typing import NamedTuple

import torch
from torch import Tensor

from .layers import Layers, Weights

_STEP = 0.01  # of a finite difference, in standardised inputs
_LARGEST_MISS = 3  # a gradient that is further off pulls no harder


class Slopes(NamedTuple):
    """Gradients in the first inputs, which are free. Any further inputs are functions of those."""

    outputs: Tensor  # (n, outputs, free)
    inputs: Tensor  # (n, further, free)

    def rows(self, index: slice) -> "Slopes":
        return Slopes(self.outputs[index], self.inputs[index])

    def rescaled(self, stretch: Tensor, y_scale: Tensor) -> "Slopes":
        """For new inputs that change by `stretch`, `(n, inputs)`, with each old one."""
        free, further = stretch.tensor_split([self.outputs.shape[2]], 1)
        return Slopes(
            self.outputs / (y_scale[:, None] * free[:, None]),
            self.inputs * further[:, :, None] / free[:, None],
        )


class SlopeLoss:
    """The squared error of the gradient, of one output at each site of a batch."""

    def __init__(self, layers: Layers, slopes: Slopes, like: Tensor) -> None:
        self.layers, self.slopes = layers, Slopes(*(part.to(like) for part in slopes))
        varying = (self.slopes.outputs != 0).any(2).any(0)
        self.varying = (varying | ~varying.any()).nonzero()[:, 0]

    def pull(
        self, weights: Weights, activations: list[Tensor], rows: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Inputs near the batch's, and `upstream`, such that the loss has the same gradient in the
        weights as `Σ upstream·(the outputs there − the batch's outputs)`. That spares a second
        order of differentiation."""
        layers, count = self.layers, len(self.varying)
        output = self.varying[
            torch.randint(count, rows.shape, generator=generator, device=rows.device)
        ]
        wanted, further = self.slopes.outputs[rows, output], self.slopes.inputs[rows]
        direct, through = layers.input_gradient(weights, activations, output).tensor_split(
            [wanted.shape[1]], 1
        )
        miss = (direct + (through[:, :, None] * further).sum(1) - wanted).nan_to_num_(0, 0, 0)
        way = torch.cat([miss, (further * miss[:, None]).sum(2).nan_to_num_(0, 0, 0)], 1)
        length = way.norm(dim=1, keepdim=True).add_(1e-9)
        near = activations[0][:, : layers.inputs] + way * (_STEP / length)
        force = length.clamp(max=_LARGEST_MISS) * (count / _STEP)
        return near, force.new_zeros(len(rows), layers.outputs).scatter_(1, output[:, None], force)
