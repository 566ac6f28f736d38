"""Where a network's training starts: from the fit of the step after, or afresh."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._runtime import thin
from .base import Fitted, HintedSample
from .layers import Layers
from .network import Features, Network, Scaling
from .warp import Warp, skew

_WORST_USEFUL_START = 0.5  # its squared error, as a share of the targets' variance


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
    def of(network: Network) -> "Start":
        parts = network.features, network.scaling, network.link, network.loss
        return Start(network.layers, network.weights.detach(), *parts)

    def standardised(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        x_mean, x_scale, y_mean, y_scale = self.scaling
        u, v = (self.features(x) - x_mean) / x_scale, (y - y_mean) / y_scale
        return u.to(self.flat), v.to(self.flat)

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

    def network(self, caps: Tensor | None = None, table: Tensor | None = None) -> Network:
        parts = self.features, self.scaling, self.link, self.loss
        return Network(self.layers, self.flat, *parts, caps, table)


def choose_link(previous: Fitted | None, features: Features, sample: HintedSample) -> Warp:
    """Values that spread over orders of magnitude along a log scale are fitted on one too. Powers
    then become planes, which a network fits closely and extends sensibly."""
    hints, single = sample.hints, sample.y.shape[1] == 1
    if single and hints.precise and not hints.auxiliary and features.warp.bends:
        own = previous.link if isinstance(previous, Network) and previous.link.bends else None
        least, most = map(float, sample.y.aminmax())
        # The margins differ, so that a close call does not cost a cold start at every step.
        ratio, lead = (2, -0.5) if own else (5, 0.5)
        if least * most > 0 and max(most / least, least / most) > ratio:
            y = thin(sample.y, 2048)
            logged = own or Warp(y.abs().amin(0) / 100)
            bent, straight = skew(torch.cat([logged(y), y], 1)).tolist()
            if bent < straight - lead:
                return logged
    return Warp(torch.zeros_like(sample.y[0]))


def cold_start(
    layers: Layers, features: Features, link: Warp, sample: HintedSample, dtype: torch.dtype
) -> Start:
    bent = features(sample.x)
    scaling = Scaling.for_data(bent, sample.y, sample.hints.least_scale)
    u = ((bent - scaling.x_mean) / scaling.x_scale).to(dtype)
    return Start(layers, layers.initial(u, sample.generator), features, scaling, link)


def warm_start(
    previous: Fitted | None, layers: Layers, features: Features, link: Warp, sample: HintedSample
) -> Start | None:
    """The earlier network on this sample's scales, if it is of the same kind as `layers`."""
    if not isinstance(previous, Network) or previous.link.bends != link.bends:
        return None
    start = Start.of(previous)
    if replace(start.layers, width=layers.width) != layers or not start.features.alike(features):
        return None
    x, y = sample.x, sample.y
    start = start.rescaled(Scaling.for_data(start.features(x), y, sample.hints.least_scale))
    # A function that is far off, as one fitted to a constant may be, is a poor start.
    u, v = start.standardised(thin(x, 1024), thin(y, 1024))
    return start if (start(u) - v).var(0, correction=0).mean() < _WORST_USEFUL_START else None
