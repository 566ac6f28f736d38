"""A fitted network, with the scaling that frees it from the user's units."""

from dataclasses import astuple
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .base import Fitted, Tensors, location_and_scale
from .layers import Layers
from .table import interpolate
from .warp import Warp


class Features(NamedTuple):
    """The warped state, with a gap opened at each level where the function may jump.

    A smooth network can then take one value on an absorbing boundary and another just inside it.
    """

    warp: Warp
    jumps: Tensor | None  # (3, d): the low level, the high level and the width of the gap

    @staticmethod
    def for_data(x: Tensor, warp: Warp, levels: Tensor | None) -> "Features":
        if levels is None or not levels.isfinite().any():
            return Features(warp, None)
        return Features(warp, torch.cat([levels, location_and_scale(warp(x))[1][None]]))

    def __call__(self, x: Tensor) -> Tensor:
        if self.jumps is None:
            return self.warp(x)
        low, high, gap = self.jumps
        return self.warp(x) + gap * ((x >= high).to(x) - (x <= low).to(x))

    def alike(self, other: "Features") -> bool:
        if self.jumps is None or other.jumps is None:
            same_jumps = self.jumps is other.jumps
        else:
            same_jumps = torch.equal(self.jumps[:2], other.jumps[:2])
        return same_jumps and self.warp.flags == other.warp.flags


class Scaling(NamedTuple):
    x_mean: Tensor
    x_scale: Tensor
    y_mean: Tensor
    y_scale: Tensor

    @staticmethod
    def for_data(features: Tensor, y: Tensor, least_scale: Tensor | None) -> "Scaling":
        y_mean, y_scale = location_and_scale(y)
        if least_scale is not None:
            y_scale = y.std(0, correction=0).maximum(least_scale)
        elif y.shape[1] > 1:
            y_scale = _scales_of_steps(y)
        return Scaling(*location_and_scale(features), y_mean, y_scale)


def _scales_of_steps(y: Tensor) -> Tensor:
    """For a first column and the steps from each level to the next, on which decisions rest.

    The steps share one scale, as an error costs the same in any of them.
    """
    variance = y.var(0, correction=0)
    steps = variance[1:].mean().sqrt()
    steps = torch.where(steps > 1e-6 * y[:, 1:].abs().amax(), steps, y[:, 1:].abs().amax())
    first = (variance[0] / len(variance)).sqrt().maximum(steps)
    scales = torch.cat([first[None], steps.maximum(first / 1e3).expand(len(variance) - 1)])
    return torch.where(scales > 0, scales, 1)


class Perceptron(nn.Module, Fitted):
    """Q-hat or Z-hat. `outputs` gives all columns, and a call gives the first.

    `link` is the scale on which the outputs are fitted. `caps`, `(2, outputs)`, limit how far they
    follow a trend beyond the data. `table` holds knots and what to add there, for one input.
    """

    inputs_scale: Tensor
    outputs_scale: Tensor
    jumps: Tensor | None
    caps: Tensor | None
    table: Tensor | None

    def __init__(
        self,
        layers: Layers,
        weights: Tensor,
        features: Features,
        scaling: Scaling,
        link: Warp,
        loss: float = 0,
        caps: Tensor | None = None,
        table: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.layers = layers
        self.loss = loss  # the standard for the next fit to meet
        self.weights = nn.Parameter(weights, requires_grad=False)
        buffers = {
            "inputs_scale": torch.stack([features.warp.knee, *scaling[:2]]),
            "outputs_scale": torch.stack([link.knee, *scaling[2:]]),
            "jumps": features.jumps,
            "caps": caps,
            "table": table,
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer)
        self.features, self.scaling, self.link = features, scaling, link
        self._take_views()

    def _take_views(self) -> None:
        self._parts = self.layers.unpack(self.weights.detach())
        self._caps = None if self.caps is None else self.caps.unbind()

    def _apply(self, *arguments: Any, **keywords: Any) -> "Perceptron":
        """`to` and its kin replace the tensors, so the views of them are made again."""
        super()._apply(*arguments, **keywords)
        (knee, *inputs), (link, *outputs) = self.inputs_scale, self.outputs_scale
        self.features, self.link = Features(Warp(knee), self.jumps), Warp(link)
        self.scaling = Scaling(*inputs, *outputs)
        self._take_views()
        return self

    def standardise(self, x: Tensor) -> Tensor:
        u = (self.features(x) - self.scaling.x_mean) / self.scaling.x_scale
        return u.to(self._parts.output.dtype)

    def outputs(self, x: Tensor) -> Tensor:
        layers, flat, u = self.layers, self.weights, self.standardise(x)
        v = layers.forward(layers.unpack(flat) if flat.requires_grad else self._parts, u)
        y = self.link.inverse(
            torch.addcmul(self.scaling.y_mean, v.to(x.dtype), self.scaling.y_scale)
        )
        if (table := self.table) is not None:
            y = y + interpolate(table, x)
        return y if self._caps is None else y.clamp(*self._caps)

    def forward(self, x: Tensor) -> Tensor:
        return self.outputs(x)[:, 0]

    def shifted(self, by: Tensor) -> "Perceptron":
        """With so much added to each output, on the scale of the link."""
        scaling = self.scaling._replace(y_mean=self.scaling.y_mean + by)
        parts = self.features, scaling, self.link, self.loss, self.caps, self.table
        return Perceptron(self.layers, self.weights.detach(), *parts)

    def tensors(self) -> Tensors:
        optional = {"jumps": self.jumps, "caps": self.caps, "table": self.table}
        return {
            "layers": self.weights.new_tensor(astuple(self.layers), dtype=torch.int64),
            "weights": self.weights.detach(),
            "loss": self.weights.new_tensor([self.loss], dtype=torch.float64),
            "inputs": self.inputs_scale,
            "outputs": self.outputs_scale,
        } | {name: tensor for name, tensor in optional.items() if tensor is not None}

    @staticmethod
    def restore(tensors: Tensors) -> "Perceptron":
        (knee, *inputs), (link, *outputs) = tensors["inputs"], tensors["outputs"]
        return Perceptron(
            Layers(*tensors["layers"].tolist()),
            tensors["weights"],
            Features(Warp(knee), tensors.get("jumps")),
            Scaling(*inputs, *outputs),
            Warp(link),
            float(tensors["loss"][0]),
            tensors.get("caps"),
            tensors.get("table"),
        )
