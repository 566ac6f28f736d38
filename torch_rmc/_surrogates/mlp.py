"""The default surrogate: a small network that scales its own inputs and outputs."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from .._errors import unknown
from .._model.arguments import store, whole
from .._runtime import require_memory, thin
from .base import Fitted, Sample, Surrogate, Tensors
from .layers import Layers
from .network import Features, Network, Scaling
from .renewal import renew_units
from .training import Data, adam, levenberg_marquardt, solve_output_layer
from .warp import Warp

FEW_DIMENSIONS = 3
_MOST_SECOND_ORDER_WEIGHTS = 1200
_COLD_START_FACTOR = 8
_MOST_ROUNDS = 16


@dataclass(frozen=True)
class MLP(Surrogate):
    """A softplus or tanh network. What is left `None` follows from the dimension and `effort`.

    `branches` is the number of units that see each coordinate alone, and `iterations` the
    optimiser's budget for a warm-started step.
    """

    width: int | None = None
    depth: int | None = None
    activation: Literal["softplus", "tanh"] = "softplus"
    branches: int | None = None
    iterations: int | None = None
    warm_start: bool = True

    def __post_init__(self) -> None:
        if self.activation not in ("softplus", "tanh"):
            raise unknown("MLP activation", self.activation, ("softplus", "tanh"))
        for name, least in (("width", 1), ("depth", 1), ("branches", 0), ("iterations", 1)):
            if getattr(self, name) is not None:
                store(self, **{name: whole(f"MLP {name}", getattr(self, name), least)})

    def restore(self, tensors: Tensors) -> Network:
        return Network.restore(tensors)

    def check(self, dim: int, sites: int) -> None:
        layers = self._layers(dim, 1, 1)
        size = 24 * sites * (layers.size if _second_order(layers) else dim)
        require_memory(f"a network fit to {sites:,} sites", size, "Use fewer sites")

    def fit(self, sample: Sample, previous: Fitted | None) -> Network:
        x, y = sample.x, sample.y.reshape(len(sample.x), -1)
        features = Features.for_data(x, sample._warp or Warp.suited_to(x), sample._jumps)
        inherited = _warm_start(previous, features, sample, y) if self.warm_start else None
        start = inherited or self._cold_start(features, sample, y)
        layers, flat = start.layers, start.flat
        v = ((y - start.scaling.y_mean) / start.scaling.y_scale).to(flat.dtype)
        data = Data(start.standardise(x), v, torch.ones_like(v[:, :1]))
        expected = v
        if inherited:  # values mostly shift from one step to the next
            expected = layers.forward(layers.unpack(flat), data.u)
            layers.unpack(flat).output[-1] += (v - expected).mean(0)
        if sample._least_scale is None:
            data = data._replace(root_weight=_root_weights(expected))
        # Without warm starts every step gets a warm step's budget, so that the two compare.
        cold = not inherited and (self.warm_start or previous is None)
        budget = self.iterations or _iterations(layers, sample)
        if _second_order(layers):
            rounds = _MOST_ROUNDS if self.warm_start or cold else 1
            return _fit_in_rounds(replace(start, flat=flat), data, budget, rounds, sample.generator)
        budget *= _COLD_START_FACTOR if cold else 1
        rate = 3e-3 if cold else 1e-3
        flat = solve_output_layer(layers, flat, data, sample._team) if cold else flat
        flat = adam(layers, flat, data, budget, rate, sample.generator, sample._team)
        flat = solve_output_layer(layers, flat, data, sample._team)
        return replace(start, flat=flat, iterations=budget)

    def _layers(self, dim: int, outputs: int, effort: float) -> Layers:
        growth = min(max(effort, 1), 27) ** (1 / 3)
        if dim == 1:
            width, depth, branches = round(16 * growth), 1, 0
        elif dim <= FEW_DIMENSIONS:
            width, depth, branches = round((10 + 2 * dim) * growth**0.5), 2, 0
        else:
            width, depth, branches = 16 * round(3 * growth**0.5), 2, 8
        branches = branches if self.branches is None else self.branches
        tanh = self.activation == "tanh"
        return Layers(dim, outputs, self.width or width, self.depth or depth, branches, tanh)

    def _cold_start(self, features: Features, sample: Sample, y: Tensor) -> Network:
        layers = self._layers(sample.x.shape[1], y.shape[1], sample.effort)
        bent = features(sample.x)
        scaling = Scaling.for_data(bent, y, sample._least_scale)
        u = (bent - scaling.x_mean) / scaling.x_scale
        # Adam's noise is far above float32's, and float32 is twice as fast.
        flat = layers.initial(u if _second_order(layers) else u.float(), sample.generator)
        return Network(layers, flat, features, scaling)


def _warm_start(previous: Fitted | None, features: Features, sample: Sample, y: Tensor) -> Network | None:
    if not isinstance(previous, Network) or previous.layers.outputs != y.shape[1]:
        return None
    if not previous.features.alike(features):
        return None
    start = previous.rescaled(Scaling.for_data(previous.features(sample.x), y, sample._least_scale))
    # A function that is far off, as one fitted to a constant may be, is a poor start.
    error = (start.outputs(thin(sample.x, 1024)) - thin(y, 1024)) / start.scaling.y_scale
    return start if error.var(0, correction=0).mean() < 0.5 else None


def _fit_in_rounds(
    start: Network, data: Data, budget: int, rounds: int, generator: torch.Generator
) -> Network:
    """Go on until the fit is about as good as that of the step after, or stops improving."""
    # The normal equations need float64, whatever the run's precision.
    flat, data = start.flat.double(), Data(*(part.double() for part in data))
    last, used = math.inf, 0
    for _ in range(rounds):
        flat = renew_units(start.layers, flat, data, generator)
        flat, loss, more = levenberg_marquardt(start.layers, flat, data, budget)
        used += more
        if loss < 1.5 * start.loss or loss > 0.85 * last:
            break
        last = loss
    return replace(start, flat=flat.to(start.flat.dtype), iterations=used, loss=loss)


def _second_order(layers: Layers) -> bool:
    return not layers.branches and layers.size <= _MOST_SECOND_ORDER_WEIGHTS


def _iterations(layers: Layers, sample: Sample) -> int:
    if _second_order(layers):
        return max(3, round((5 if layers.depth == 1 else 10) * sample.effort**0.4))
    return max(8, round(len(sample.x) / 128))


def _root_weights(values: Tensor) -> Tensor:
    """Far-out values are fitted to relative accuracy, so that they do not crowd out the rest."""
    distance = (values - values.median()).abs()
    typical = torch.maximum(2 * distance.median(), distance.mean() / 4).clamp(min=1e-6)
    weight = 1 / (1 + (distance / typical).square())
    return (weight / weight.mean()).sqrt()
