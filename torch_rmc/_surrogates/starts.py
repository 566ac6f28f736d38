"""Where a network's training starts: from the fit of the step after, or afresh."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._runtime.tensors import middle, thin
from .base import FEW_DIMENSIONS, Data, Fitted, HintedSample, Sample
from .layers import Layers
from .levenberg_marquardt import second_order
from .network import Features, Perceptron, Scaling
from .warp import OUTLYING, VAST, Warp, skew

_SITES_PER_WEIGHT = 8  # beyond this a large second-order fit costs more than it gains
WORST_USEFUL_START = 0.5  # its squared error, as a share of the targets' variance


@dataclass(frozen=True)
class Start:
    """The parts of a network in training. Its targets are on the scale `link`."""

    layers: Layers
    flat: Tensor
    features: Features
    scaling: Scaling
    link: Warp
    loss: float = 0

    @staticmethod
    def of(network: Perceptron) -> "Start":
        parts = network.features, network.scaling, network.link, network.loss
        return Start(network.layers, network.weights.detach(), *parts)

    def __call__(self, u: Tensor) -> Tensor:
        return self.layers.forward(self.layers.unpack(self.flat), u)

    def rescaled(self, new: Scaling) -> "Start":
        """The same function under another scaling."""
        old = self.scaling
        flat = self.layers.rescaled(
            self.flat,
            (new.x_scale / old.x_scale, (new.x_mean - old.x_mean) / old.x_scale),
            (old.y_scale / new.y_scale, (old.y_mean - new.y_mean) / new.y_scale),
        )
        return replace(self, flat=flat, scaling=new)

    def network(self, caps: Tensor | None = None, table: Tensor | None = None) -> Perceptron:
        parts = self.features, self.scaling, self.link, self.loss
        return Perceptron(self.layers, self.flat, *parts, caps, table)


def choose_link(previous: Fitted | None, features: Features, sample: HintedSample) -> Warp:
    """Values that spread over orders of magnitude along a log scale are fitted on one too. Powers
    then become planes, which a network fits closely and extends sensibly."""
    hints, single = sample.hints, sample.y.shape[1] == 1
    if hints.eventful and single and sample.slopes is None and not hints.auxiliary:
        # After a rare event values can be larger by orders of magnitude, and yet count for less.
        sizes = thin(sample.y, 2048).abs().sort(0).values
        if sizes[-1] > OUTLYING * (usual := sizes[len(sizes) // 5]) > 0:
            return Warp(usual)
    # An option's value also spans orders of magnitude, but its logarithm is mostly noise.
    curved = features.warp.bends or hints.exponential
    if single and curved and sample.slopes is None and hints.precise and not hints.auxiliary:
        earlier = (
            previous.link if isinstance(previous, Perceptron) and previous.link.bends else None
        )
        least, most = torch.stack(sample.y.aminmax()).tolist()
        # The margins differ, so that a close call does not cost a cold start at every step.
        ratio, lead = (2, -0.5) if earlier else (5, 0.5)
        ratio *= 1 if features.warp.bends else VAST
        if least * most > 0 and max(most / least, least / most) > ratio:
            y = thin(sample.y, 2048)
            logged = earlier or Warp(y.abs().amin(0) / 100)
            bent, straight = skew(torch.cat([logged(y), y], 1)).tolist()
            if bent < straight - lead:
                return logged
    return Warp.straight(sample.y[0])


def cold_start(
    layers: Layers, features: Features, link: Warp, sample: HintedSample, dtype: torch.dtype
) -> tuple[Start, Data]:
    scaling, u, v = _standardised(features, sample, dtype)
    start = Start(layers, layers.initial(u, sample.generator), features, scaling, link)
    u, v = _affordable(layers, sample, u, v)
    return start, _weighted(u, v, v, sample)


def warm_start(
    previous: Fitted | None, layers: Layers, features: Features, link: Warp, sample: HintedSample
) -> tuple[Start, Data] | None:
    """The earlier network on this sample's scales, if it is of the same kind as `layers`."""
    if not isinstance(previous, Perceptron) or previous.link.bends != link.bends:
        return None
    start = Start.of(previous)
    if replace(start.layers, width=layers.width) != layers or not start.features.alike(features):
        return None
    scaling, u, v = _standardised(start.features, sample, start.flat.dtype)
    start, (u, v) = start.rescaled(scaling), _affordable(start.layers, sample, u, v)
    expected = sample.hints.processes.mapped(start, u)
    misses = v - expected
    # A function that is far off, as one fitted to a constant may be, is a poor start.
    if not misses.var(0, correction=0).mean() < WORST_USEFUL_START:
        return None
    start.layers.unpack(start.flat).output[-1] += misses.mean(0)  # values mostly shift
    return start, _weighted(u, v, expected, sample)


def _standardised(
    features: Features, sample: HintedSample, dtype: torch.dtype
) -> tuple[Scaling, Tensor, Tensor]:
    bent = features(sample.x)
    scaling = Scaling.for_data(bent, sample.y, sample.hints.least_scale)
    u, v = (bent - scaling.x_mean) / scaling.x_scale, (sample.y - scaling.y_mean) / scaling.y_scale
    return scaling, u.to(dtype), v.to(dtype)


def _affordable(layers: Layers, sample: Sample, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    if not second_order(layers) or layers.inputs <= FEW_DIMENSIONS:
        return u, v
    most = max(2048, round(_SITES_PER_WEIGHT * layers.size * sample.effort**0.6))
    return thin(u, most), thin(v, most)


def _weighted(u: Tensor, v: Tensor, expected: Tensor, sample: HintedSample) -> Data:
    even = sample.hints.auxiliary or sample.hints.parametric
    return Data(u, v, torch.ones_like(v[:, :1]) if even else root_weights(expected))


def root_weights(expected: Tensor) -> Tensor:
    """Far-out values are fitted to relative accuracy, so that they do not crowd out the rest."""
    distance = (expected - middle(expected)).abs().mean(1, keepdim=True)
    typical = torch.maximum(2 * distance.median(), distance.mean() / 4).clamp(min=1e-6)
    weight = 1 / (1 + (distance / typical).square())
    return (weight / weight.mean()).sqrt()
