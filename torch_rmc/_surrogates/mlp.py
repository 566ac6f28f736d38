"""The default surrogate: a small network, and the choice of its shape and optimiser."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from .._model.arguments import function, store, whole
from .._model.limits import limited
from .._runtime.errors import unknown
from .._runtime.memory import require_memory
from .adam import adam, averaged_adam, batch_for, solve_output_layer
from .base import FEW_DIMENSIONS, Data, Fitted, HintedSample, Hints, Sample, Surrogate, Tensors
from .damping import Aim
from .detail import BRANCHES
from .layers import Layers
from .levenberg_marquardt import levenberg_marquardt, second_order
from .network import Features, Perceptron
from .renewal import renew_units
from .starts import Start, choose_link, cold_start, warm_start
from .table import tabulate
from .warp import Warp

_COLD_START_FACTOR, _COLD_RATE = 8, 1.6e-2
_MOST_ROUNDS = 16
_WIDEST_DEEP = 20  # which keeps the fit second order
# How far Q-hat may go below and above its targets, in their ranges. Hope is the danger: the
# maximum in V-hat seeks out an error that is too high, and hands it to the step before.
_CAPS = (8, 1)

FeatureMap = Callable[[float, Tensor], Tensor]


@dataclass(frozen=True)
class MLP(Surrogate):
    """A softplus or tanh network. What is left `None` follows from the dimension and `effort`.

    `branches` is the number of units that see each coordinate alone, and `iterations` the
    optimiser's budget for a warm-started step. `features(t, x)` gives `(n, m)` extra inputs.
    """

    width: int | None = None
    depth: int | None = None
    activation: Literal["softplus", "tanh"] = "softplus"
    branches: int | None = None
    iterations: int | None = None
    warm_start: bool = True
    features: FeatureMap | None = None

    def __post_init__(self) -> None:
        if self.activation not in ("softplus", "tanh"):
            raise unknown("MLP activation", self.activation, ("softplus", "tanh"))
        if self.features is not None:
            function("MLP features", self.features, "(t, x)")
        for name, least in (("width", 1), ("depth", 1), ("branches", 0)):
            if getattr(self, name) is not None:
                store(
                    self,
                    **{
                        name: limited(
                            f"MLP {name}", getattr(self, name), "units of a network", least
                        )
                    },
                )

        if self.iterations is not None:
            store(self, iterations=whole("MLP iterations", self.iterations))

    def restore(self, tensors: Tensors) -> Perceptron:
        return Perceptron.restore(tensors)

    def check(self, dim: int, sites: int) -> None:
        layers = self._layers(dim, 1, 1, dim > FEW_DIMENSIONS, Hints())
        size = 24 * sites * (layers.size if second_order(layers) else dim)
        require_memory(f"a network fit to {sites:,} sites", size, "Use fewer sites")

    def fit(self, sample: Sample, previous: Fitted | None) -> Perceptron:
        if not isinstance(sample, HintedSample):
            sample = HintedSample(sample.x, sample.y, sample.generator, sample.effort)
        x, y, hints = sample.x, sample.y.reshape(len(sample.x), -1), sample.hints
        sample = replace(sample, y=y)
        features = Features.for_data(x, hints.warp or Warp.suited_to(x), hints.jumps)
        link = choose_link(previous, features, sample)
        sample = replace(sample, y=link(y))
        dim = x.shape[1] - hints.hinted
        wide = (dim > FEW_DIMENSIONS or hints.wide) and not hints.compact
        layers = self._layers(dim, y.shape[1], sample.effort, wide, hints)
        layers = replace(layers, inputs=x.shape[1])
        warm = warm_start(previous, layers, features, link, sample) if self.warm_start else None
        # Adam's noise is far above float32's, and float32 is twice as fast.
        dtype = x.dtype if second_order(layers) else torch.float32
        start, data = warm or cold_start(layers, features, link, sample, dtype)
        if not warm and not hints.auxiliary and bool((y == y[0]).all()):
            return start.network()
        # Without warm starts every step gets a warm step's budget, so that the two compare.
        patient = not warm and (self.warm_start or previous is None)
        # Inference mode spares small operations much of their overhead.
        with torch.inference_mode(second_order(layers)), torch.no_grad():
            trained, iterations = self._train(start, data, sample, bool(warm), patient)
        trained = replace(trained, flat=trained.flat.clone())
        network = trained.network(None if hints.auxiliary else caps_for(y))
        if (hints.noiseless or hints.fine) and dim == 1 and not hints.auxiliary:
            network = trained.network(network.caps, tabulate(x, y - network.outputs(x)))
        network.iterations = iterations
        return network

    def _layers(self, dim: int, outputs: int, effort: float, wide: bool, hints: Hints) -> Layers:
        """Z-hat's is small, as an error in the impulse costs only its square."""
        growth, small = min(max(effort, 1), 27) ** (1 / 3), hints.auxiliary
        if wide:
            width, depth = (32, 1) if small else (16 * round(3 * growth**0.5), 2)
            branches = BRANCHES
        elif small or dim == 1:
            width, depth, branches = round((max(12, 4 * dim) if small else 16) * growth), 1, 0
        elif hints.parametric:  # depth lets a kink move with the parameters
            width, depth, branches = min(round(18 * growth**0.5), _WIDEST_DEEP), 3, 0
        else:
            width, depth, branches = round((10 + 2 * dim) * growth**0.5), 2, 0
        if not small:
            width, depth = self.width or width, self.depth or depth
            branches = branches if self.branches is None else self.branches
        return Layers(dim, outputs, width, depth, branches, self.activation == "tanh")

    def _train(
        self, start: Start, data: Data, sample: HintedSample, warm: bool, patient: bool
    ) -> tuple[Start, int]:
        layers, hints = start.layers, sample.hints
        budget = (not hints.auxiliary and self.iterations) or _iterations(layers, sample)
        if second_order(layers):
            rounds = _MOST_ROUNDS if warm or patient else 1
            return _fit_in_rounds(start, data, budget, rounds, sample)
        budget *= _COLD_START_FACTOR if patient else 1
        flat, processes, data = start.flat, hints.processes, _with_slopes(data, start, sample)
        rate = (hints.rate if warm else max(hints.rate, _COLD_RATE)) * (
            min(1, 12 / layers.inputs) * hints.pace
        ) ** 0.5
        if hints.exact_output and not warm:
            flat = solve_output_layer(layers, flat, data, processes)
        if warm:
            flat = averaged_adam(layers, flat, data, budget, rate, sample.generator, processes)
        else:  # every rank repeats it, as exchanging each gradient costs more than it saves
            flat = adam(layers, flat, data, budget, rate, sample.generator)
        if hints.exact_output:
            flat = solve_output_layer(layers, flat, data, processes)
        return replace(start, flat=flat), budget


def features_of(surrogate: Surrogate) -> FeatureMap | None:
    return surrogate.features if isinstance(surrogate, MLP) else None


def _with_slopes(data: Data, start: Start, sample: HintedSample) -> Data:
    if sample.slopes is None:
        return data
    assert not start.link.bends
    stretch = start.features.warp.slope(sample.x) / start.scaling.x_scale
    return data._replace(slopes=sample.slopes.rescaled(stretch, start.scaling.y_scale, start.flat))


def _fit_in_rounds(
    start: Start, data: Data, budget: int, rounds: int, sample: HintedSample
) -> tuple[Start, int]:
    """Go on until the fit is about as good as that of the step after, or stops improving."""
    # The normal equations need float64, whatever the run's precision.
    flat = start.flat.double()
    data = Data(data.u.double(), data.v.double(), data.root_weight.double())
    last, used, aim = math.inf, 0, Aim(sample.hints.good_enough, 1.5 * start.loss)
    for attempt in range(rounds):
        if attempt or not start.loss:
            flat = renew_units(start.layers, flat, data, sample.generator)
        flat, loss, more = levenberg_marquardt(start.layers, flat, data, budget, aim)
        used += more
        if loss < aim.acceptable:
            loss = min(loss, 1.05 * start.loss)  # the standard must not slip step by step
            break
        if loss > 0.85 * last or loss < aim.good_enough:
            break
        last = loss
    return replace(start, flat=flat.to(start.flat.dtype), loss=loss), used


def _iterations(layers: Layers, sample: HintedSample) -> int:
    if second_order(layers):
        return max(2, round((4 if layers.depth == 1 else 10) * sample.effort**0.4))
    return max(8, round(sample.hints.epochs * len(sample.x) / batch_for(sample.x)))


def caps_for(y: Tensor) -> Tensor:
    low, high = y.aminmax(dim=0)
    return torch.stack([low - _CAPS[0] * (high - low), high + _CAPS[1] * (high - low)])
