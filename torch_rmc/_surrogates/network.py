"""A fitted network, with the scaling that frees it from the user's units."""

import math
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .base import Fitted, Tensors, location_and_scale
from .layers import Layers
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
        return same_jumps and torch.equal(self.warp.logged, other.warp.logged)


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
        return Scaling(*location_and_scale(features), y_mean, y_scale)


@dataclass
class Network(Fitted):
    layers: Layers
    flat: Tensor
    features: Features
    scaling: Scaling
    link: Warp  # the scale on which the outputs are fitted
    loss: float = 0  # the standard for the next fit to meet
    rival_error: float = math.inf  # what another shape of network reached, if one was tried
    iterations: int = 0

    def __post_init__(self) -> None:
        self._weights = self.layers.unpack(self.flat)

    def standardise(self, x: Tensor) -> Tensor:
        return ((self.features(x) - self.scaling.x_mean) / self.scaling.x_scale).to(self.flat.dtype)

    def outputs(self, x: Tensor) -> Tensor:
        v = self.layers.forward(self._weights, self.standardise(x))
        y = torch.addcmul(self.scaling.y_mean, v.to(x.dtype), self.scaling.y_scale)
        return self.link.inverse(y)

    def __call__(self, x: Tensor) -> Tensor:
        return self.outputs(x)[:, 0]

    def rescaled(self, new: Scaling) -> "Network":
        """The same function under another scaling."""
        old = self.scaling
        flat = self.layers.rescaled(
            self.flat,
            (new.x_scale / old.x_scale, (new.x_mean - old.x_mean) / old.x_scale),
            (old.y_scale / new.y_scale, (old.y_mean - new.y_mean) / new.y_scale),
        )
        return replace(self, flat=flat, scaling=new)

    def tensors(self) -> Tensors:
        warp, jumps = self.features
        return {
            "layers": self.flat.new_tensor(astuple(self.layers), dtype=torch.int64),
            "weights": self.flat,
            "loss": self.flat.new_tensor([self.loss, self.rival_error], dtype=torch.float64),
            "inputs": torch.stack([warp.knee, *self.scaling[:2]]),
            "outputs": torch.stack([self.link.knee, *self.scaling[2:]]),
        } | ({} if jumps is None else {"jumps": jumps})

    @staticmethod
    def restore(tensors: Tensors) -> "Network":
        (knee, *inputs), (link, *outputs) = tensors["inputs"], tensors["outputs"]
        return Network(
            Layers(*tensors["layers"].tolist()),
            tensors["weights"],
            Features(Warp(knee), tensors.get("jumps")),
            Scaling(*inputs, *outputs),
            Warp(link),
            *tensors["loss"].tolist(),
        )
