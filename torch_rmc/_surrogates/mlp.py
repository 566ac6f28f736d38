"""The default surrogate: a small network, and the choice of its shape and optimiser."""

import math
from collections.abc import Callable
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
from .training import Data, adam, averaged_adam, levenberg_marquardt, solve_output_layer
from .warp import Warp, skew

FEW_DIMENSIONS = 3
_MOST_SECOND_ORDER_WEIGHTS = 1200
_SITES_PER_WEIGHT = 8  # beyond this a large second-order fit costs more than it gains
_COLD_START_FACTOR = 8
_MOST_ROUNDS = 16
_NARROW_MUST_WIN_BY, _REMATCH_AT = 3, 4  # ratios of mean squared errors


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
        layers = self._layers(dim, 1, 1, small=False)
        size = 24 * sites * (layers.size if _second_order(layers) else dim)
        require_memory(f"a network fit to {sites:,} sites", size, "Use fewer sites")

    def fit(self, sample: Sample, previous: Fitted | None) -> Network:
        sample = replace(sample, y=sample.y.reshape(len(sample.x), -1))
        features = Features.for_data(
            sample.x, sample._warp or Warp.suited_to(sample.x), sample._jumps
        )
        link = _link(previous, features, sample)
        sample = replace(sample, y=link(sample.y))
        start = _warm_start(previous, features, link, sample) if self.warm_start else None
        usual = self._layers(sample.x.shape[1], sample.y.shape[1], sample.effort, sample._auxiliary)
        narrow = self._narrow(usual, sample)
        # Without warm starts every step gets a warm step's budget, so that the two compare.
        patient = self.warm_start or previous is None

        def afresh(layers: Layers, sample: Sample) -> Network:
            return self._train(_cold_start(layers, features, link, sample), sample, False, patient)

        if not start and not sample._auxiliary and bool((sample.y == sample.y[0]).all()):
            return _cold_start(usual, features, link, sample)
        if narrow is None:
            return self._train(start, sample, True, False) if start else afresh(usual, sample)
        return self._contest(start, usual, narrow, sample, afresh)

    def _contest(
        self,
        start: Network | None,
        usual: Layers,
        narrow: Layers,
        sample: Sample,
        afresh: Callable[[Layers, Sample], Network],
    ) -> Network:
        """A function of a few combinations of many coordinates is fitted far better by a narrow
        network and a second-order method. That one is taken where it is clearly ahead. The winner
        stays until its error has grown enough to call the result into doubt."""
        judged = torch.arange(len(sample.x), device=sample.x.device) % 10 == 0
        rest = replace(sample, x=sample.x[~judged], y=sample.y[~judged])

        def error(network: Network) -> float:
            misses = network.link(network.outputs(sample.x[judged])) - sample.y[judged]
            return sample._team.agree(float((misses / network.scaling.y_scale).square().mean()))

        if start is None:
            wide, contender = afresh(usual, rest), afresh(narrow, rest)
        elif _second_order(start.layers):
            contender = self._train(start, rest, True, False)
            if error(contender) <= start.rival_error:
                return contender
            wide = afresh(usual, rest)
        else:
            wide = self._train(start, sample, True, False)
            if error(wide) <= _REMATCH_AT * start.loss:
                return wide
            wide, contender = self._train(wide, rest, True, True), afresh(narrow, rest)
        if _NARROW_MUST_WIN_BY * error(contender) < error(wide):
            return replace(contender, rival_error=error(wide))
        return replace(wide, loss=error(wide))

    def _layers(self, dim: int, outputs: int, effort: float, small: bool) -> Layers:
        """A `small` network is for Z-hat, as an error in the impulse costs only its square."""
        growth = min(max(effort, 1), 27) ** (1 / 3)
        if dim > FEW_DIMENSIONS:
            width, depth, branches = (32, 1, 8) if small else (16 * round(3 * growth**0.5), 2, 8)
        elif small or dim == 1:
            width, depth, branches = round((12 if small else 16) * growth), 1, 0
        else:
            width, depth, branches = round((10 + 2 * dim) * growth**0.5), 2, 0
        if not small:
            width, depth = self.width or width, self.depth or depth
            branches = branches if self.branches is None else self.branches
        return Layers(dim, outputs, width, depth, branches, self.activation == "tanh")

    def _narrow(self, usual: Layers, sample: Sample) -> Layers | None:
        small = sample._auxiliary
        chosen = not small and (self.width is not None or self.branches is not None)
        if chosen or _second_order(usual) or usual.outputs > 1:
            return None
        if not sample._precise or len(sample.x) < 64:
            return None
        narrow = replace(usual, width=6 if small else 12, branches=0)
        return narrow if _second_order(narrow) else None

    def _train(self, start: Network, sample: Sample, warm: bool, patient: bool) -> Network:
        layers, flat, x, y = start.layers, start.flat.clone(), sample.x, sample.y
        if _second_order(layers) and layers.inputs > FEW_DIMENSIONS:
            most = max(2048, round(_SITES_PER_WEIGHT * layers.size * sample.effort**0.6))
            x, y = thin(x, most), thin(y, most)
        u, v = start.standardise(x), ((y - start.scaling.y_mean) / start.scaling.y_scale).to(flat)
        expected = layers.forward(layers.unpack(flat), u) if warm else v
        # Values mostly shift from one step to the next.
        layers.unpack(flat).output[-1] += (v - expected).mean(0)
        data = Data(
            u, v, torch.ones_like(v[:, :1]) if sample._auxiliary else _root_weights(expected)
        )
        budget = (not sample._auxiliary and self.iterations) or _iterations(layers, sample)
        if _second_order(layers):
            rounds = _MOST_ROUNDS if warm or patient else 1
            return _fit_in_rounds(replace(start, flat=flat), data, budget, rounds, sample)
        budget *= _COLD_START_FACTOR if patient else 1
        exact, team = sample._auxiliary or not sample._errors_compound, sample._team
        rate = (2e-3 if warm else 4e-3) * (min(1, 12 / layers.inputs) * sample._pace) ** 0.5
        if exact and not warm:
            flat = solve_output_layer(layers, flat, data, team)
        if warm:
            flat = averaged_adam(layers, flat, data, budget, rate, sample.generator, team)
        else:  # every rank repeats it, as exchanging each gradient costs more than it saves
            flat = adam(layers, flat, data, budget, rate, sample.generator)
        if exact:
            flat = solve_output_layer(layers, flat, data, team)
        return replace(start, flat=flat, iterations=budget)


def _link(previous: Fitted | None, features: Features, sample: Sample) -> Warp:
    """Values that spread over orders of magnitude along a log scale are fitted on one too. Powers
    then become planes, which a network fits closely and extends sensibly."""
    own = previous.link if isinstance(previous, Network) else None
    if own and len(own.knee) != sample.y.shape[1]:
        own = None
    was_logged = own is not None and own.bends
    if not sample._auxiliary and sample._precise and features.warp.bends:
        least, most = map(float, sample.y.aminmax())
        # The margins differ, so that a close call does not cost a cold start at every step.
        ratio, lead = (2, -0.5) if was_logged else (5, 0.5)
        if least * most > 0 and max(most / least, least / most) > ratio:
            y = thin(sample.y, 2048)
            logged = own if own and was_logged else Warp(y.abs().amin(0) / 100)
            bent, straight = skew(torch.cat([logged(y), y], 1)).tolist()
            if bent < straight - lead:
                return logged
    return own if own and not was_logged else Warp(torch.zeros_like(sample.y[0]))


def _cold_start(layers: Layers, features: Features, link: Warp, sample: Sample) -> Network:
    bent = features(sample.x)
    scaling = Scaling.for_data(bent, sample.y, sample._least_scale)
    u = (bent - scaling.x_mean) / scaling.x_scale
    # Adam's noise is far above float32's, and float32 is twice as fast.
    flat = layers.initial(u if _second_order(layers) else u.float(), sample.generator)
    return Network(layers, flat, features, scaling, link)


def _warm_start(
    previous: Fitted | None, features: Features, link: Warp, sample: Sample
) -> Network | None:
    x, y = sample.x, sample.y
    if not isinstance(previous, Network) or previous.layers.outputs != y.shape[1]:
        return None
    if not previous.features.alike(features) or previous.link is not link:
        return None
    start = previous.rescaled(Scaling.for_data(previous.features(x), y, sample._least_scale))
    # A function that is far off, as one fitted to a constant may be, is a poor start.
    error = (link(start.outputs(thin(x, 1024))) - thin(y, 1024)) / start.scaling.y_scale
    return start if error.var(0, correction=0).mean() < 0.5 else None


def _fit_in_rounds(start: Network, data: Data, budget: int, rounds: int, sample: Sample) -> Network:
    """Go on until the fit is about as good as that of the step after, or stops improving."""
    # The normal equations need float64, whatever the run's precision.
    flat, data = start.flat.double(), Data(*(part.double() for part in data))
    last, used = math.inf, 0
    for attempt in range(rounds):
        if attempt or not start.loss:
            flat = renew_units(start.layers, flat, data, sample.generator)
        flat, loss, more = levenberg_marquardt(
            start.layers, flat, data, budget, sample._good_enough
        )
        used += more
        if loss < 1.5 * start.loss:
            loss = min(loss, 1.05 * start.loss)  # the standard must not slip step by step
            break
        if loss > 0.85 * last or loss < sample._good_enough:
            break
        last = loss
    return replace(start, flat=flat.to(start.flat.dtype), iterations=used, loss=loss)


def _second_order(layers: Layers) -> bool:
    return not layers.branches and layers.size <= _MOST_SECOND_ORDER_WEIGHTS


def _iterations(layers: Layers, sample: Sample) -> int:
    if _second_order(layers):
        return max(2, round((4 if layers.depth == 1 else 10) * sample.effort**0.4))
    return max(8, round(len(sample.x) / 128))


def _root_weights(values: Tensor) -> Tensor:
    """Far-out values are fitted to relative accuracy, so that they do not crowd out the rest."""
    distance = (values - values.median()).abs()
    typical = torch.maximum(2 * distance.median(), distance.mean() / 4).clamp(min=1e-6)
    weight = 1 / (1 + (distance / typical).square())
    return (weight / weight.mean()).sqrt()
