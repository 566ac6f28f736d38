"""One Z-hat for all steps, with the time among its inputs."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._model.model import Model
from ..._runtime.tensors import normal
from ..._surrogates.layers import Layers, Weights
from ..._surrogates.network import Features, Perceptron, Scaling
from ..._surrogates.training import BATCH
from ..._surrogates.warp import Warp

_WIDTH = 32
_CLOCKS = (1, 3, 10)  # the periods over which inputs for the nearing horizon rise


def clocks_of(model: Model, stationary: bool) -> Tensor:
    """A row of inputs for each step. A stationary rule has one row, and it is empty."""
    left = torch.arange(model.steps - 1, -1, -1, device=model.device, dtype=model.dtype)
    clocks = [2 * left / model.steps - 1, *((-left / span).exp() for span in _CLOCKS)]
    return left.new_zeros(1, 0) if stationary else torch.stack(clocks, 1)


def layers_for(inputs: int, outputs: int) -> Layers:
    return Layers(inputs, outputs, _WIDTH, 2, 0, False)


@dataclass
class TimedNetwork:
    layers: Layers
    flat: Tensor
    scaling: Scaling
    clocks: Tensor

    @staticmethod
    def afresh(scaling: Scaling, clocks: Tensor, generator: torch.Generator) -> "TimedNetwork":
        layers = layers_for(len(scaling.x_mean) + clocks.shape[1], len(scaling.y_mean))
        flat = layers.initial(normal(clocks.float(), generator, BATCH, layers.inputs), generator)
        return TimedNetwork(layers, flat, scaling, clocks)

    @staticmethod
    def joining(networks: list[Perceptron], clocks: Tensor) -> "TimedNetwork":
        """Undoes `at`, for the networks of all steps."""
        plain, first = networks[0].layers, networks[0]
        layers, dim = replace(plain, inputs=plain.inputs + clocks.shape[1]), plain.inputs
        flat, times = first.weights.new_zeros(layers.size), pad(clocks, (0, 1), value=1).float()
        by_step = zip(*(plain.unpack(net.weights).matrices for net in networks), strict=True)
        for whole, parts in zip(layers.unpack(flat).matrices, by_step, strict=True):
            if len(whole) == len(parts[0]):
                whole.copy_(parts[0])
                continue
            fit = torch.linalg.pinv(times) @ torch.stack([part[-1] for part in parts])
            whole.copy_(torch.cat([parts[0][:dim], fit[:-1], parts[0][dim:-1], fit[-1:]]))
        return TimedNetwork(layers, flat, first.scaling, clocks)

    def at(self, k: int) -> Perceptron:
        """For one step, with its time taken into the biases."""
        dim = len(self.scaling.x_mean)
        layers = replace(self.layers, inputs=dim)
        weights, flat = self.layers.unpack(self.flat), self.flat.new_zeros(layers.size)
        for whole, part in zip(weights.matrices, layers.unpack(flat).matrices, strict=True):
            timed = len(whole) - len(part)
            part.copy_(torch.cat([whole[:dim], whole[dim + timed :]]))
            part[-1] += self.clock(k)[:timed].float() @ whole[dim : dim + timed]
        plain = Features(Warp.straight(self.scaling.x_mean), None)
        return Perceptron(layers, flat, plain, self.scaling, Warp.straight(self.scaling.y_mean))

    def clock(self, k: int) -> Tensor:
        return self.clocks[min(k, len(self.clocks) - 1)]

    def inputs(self, x: Tensor, clocks: Tensor) -> Tensor:
        u = (x - self.scaling.x_mean) / self.scaling.x_scale
        return (torch.cat([u, clocks.expand(len(x), -1)], 1) if clocks.shape[-1] else u).float()

    def outputs(self, weights: Weights, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """Standardised, and in their own units."""
        plain = self.layers.forward(weights, self.inputs(x, self.clock(k))).to(x)
        return plain, torch.addcmul(self.scaling.y_mean, plain, self.scaling.y_scale)

    def rescale(self, x: Tensor, z: Tensor) -> None:
        """Standardise by these states and moves, and keep the function. Gates keep their scale."""
        old, size, timed = self.scaling, z.shape[1], (0, self.clocks.shape[1])
        self.scaling = new = Scaling(
            x.mean(0),
            x.std(0).maximum(old.x_scale / 4).where(x.std(0) > 0, old.x_scale),
            torch.cat([z.mean(0), old.y_mean[size:]]),
            torch.cat([z.std(0).maximum(old.y_scale[:size] / 2), old.y_scale[size:]]),
        )
        stretch, shift = new.x_scale / old.x_scale, (new.x_mean - old.x_mean) / old.x_scale
        self.flat = self.layers.rescaled(
            self.flat,
            (pad(stretch, timed, value=1), pad(shift, timed)),
            (old.y_scale / new.y_scale, (old.y_mean - new.y_mean) / new.y_scale),
        )
