"""A surrogate from the user's own `torch.nn.Module`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._model.arguments import function, number, store, whole
from .._model.calls import call
from .._runtime.errors import ModelError, StorageError
from .._runtime.tensors import CPU, thin
from .adam import BATCH
from .base import (
    FEW_DIMENSIONS,
    Data,
    Fitted,
    HintedSample,
    Hints,
    Sample,
    Surrogate,
    Tensors,
    alike,
    location_and_scale,
    nested,
    within,
)
from .mlp import caps_for
from .network import Features
from .own_training import MODULE, adam, asked, second_order
from .starts import WORST_USEFUL_START, root_weights
from .warp import Warp

_COLD_START_FACTOR = 8
_DRIFT = 3  # how far the inputs may move from their scaling, in its units, before it is renewed
_PROBES = 5


@dataclass(frozen=True)
class Network(Surrogate):
    """Q-hat by your own architecture: `build(inputs)` gives a module with one output.

    It sees whole states, standardised, in the run's dtype and on its device, and starts from the
    weights of the step after. Up to three dimensions it is trained by second-order steps, and
    above by Adam at the learning `rate`. `iterations` is the budget for a warm-started step.
    """

    build: Callable[[int], nn.Module]
    iterations: int | None = None
    rate: float = 3e-3

    def __post_init__(self) -> None:
        if isinstance(self.build, nn.Module):
            raise TypeError("Network build must be a function that makes a module, got a module")
        function("Network build", self.build, "(inputs)")
        store(self, rate=number("Network rate", self.rate, positive=True))
        if self.iterations is not None:
            store(self, iterations=whole("Network iterations", self.iterations))

    def fit(self, sample: Sample, previous: Fitted | None) -> Fitted:
        x, y = sample.x, sample.y
        hints = sample.hints if isinstance(sample, HintedSample) else Hints()
        inputs = _Inputs.for_data(x, hints)
        old = previous if isinstance(previous, _Trained) else None
        if old and not _explains(old(x), y):
            old = None  # such as one that was fitted to a constant
        # A new scaling cannot be folded into an unknown module, so the old one stays if it can.
        warm = old is not None and old.inputs.suits(x, inputs)
        inputs = old.inputs if old and warm else inputs
        u, (mean, scale) = inputs(x), location_and_scale(y)
        with _own_randomness(sample.generator), torch.enable_grad():
            module = deepcopy(old.module) if old else self._built(x)
            used = self._train(module, u, (y - mean) / scale, sample, hints, warm)
        with torch.no_grad():
            shift, stretch = _line_through(asked(module, u), y)
            outputs = torch.cat([torch.stack([shift, stretch]), caps_for(y)])
            fitted = _Trained(module, inputs, outputs, thin(u, _PROBES))
        fitted.iterations = used
        return fitted

    def restore(self, tensors: Tensors) -> Fitted:
        probes, (knee, mean, scale) = tensors["probes"], tensors["inputs"]
        with _own_randomness(torch.Generator(probes.device)):
            module = self._built(probes)
        other = "this policy was fitted with another module than the Network's build gives"
        try:
            module.load_state_dict(within("module", tensors))
        except RuntimeError as error:
            raise StorageError(f"{other}: {' '.join(str(error).split())}") from None
        inputs = _Inputs(Features(Warp(knee), tensors.get("jumps")), mean, scale)
        fitted = _Trained(module.eval(), inputs, tensors["outputs"], probes)
        if not alike(fitted.answers, tensors["answers"]):
            raise StorageError(f"{other}: with the same weights it answers differently")
        return fitted

    def _built(self, like: Tensor) -> nn.Module:
        with CPU:
            module = call("Network build", self.build, like.shape[1])
        if not isinstance(module, nn.Module):
            raise ModelError(f"Network build returned {type(module).__name__}, expected a module")
        # A copy, in case every call gives the same one.
        module = deepcopy(module).to(like.device, like.dtype).eval()
        with torch.no_grad():
            asked(module, torch.zeros_like(like[:1]).repeat(like.shape[1] + 2, 1))
        if not any(weight.requires_grad for weight in module.parameters()):
            raise ModelError(f"{MODULE} has no parameters to train")
        return module

    def _train(
        self, module: nn.Module, u: Tensor, v: Tensor, sample: Sample, hints: Hints, warm: bool
    ) -> int:
        few = u.shape[1] <= FEW_DIMENSIONS
        usual = 15 * sample.effort**0.4 if few else 2 * hints.epochs * len(u) / BATCH
        budget = (self.iterations or max(8, round(usual))) * (1 if warm else _COLD_START_FACTOR)
        expected = v
        if warm:  # the targets' own scaling has changed
            earlier = asked(module, u).detach()
            shift, stretch = _line_through(v, earlier)
            if 0.1 < stretch < 10:
                v, expected = shift + stretch * v, earlier
        data = Data(u, v, root_weights(expected[:, None])[:, 0])
        if not few or not warm:
            adam(module.train(), data, budget, self.rate * hints.pace**0.5)
        module.eval()
        if few:
            second_order(module, data, budget, hints.good_enough)
        module.zero_grad()
        return budget


class _Inputs(NamedTuple):
    features: Features
    mean: Tensor
    scale: Tensor

    @staticmethod
    def for_data(x: Tensor, hints: Hints) -> "_Inputs":
        features = Features.for_data(x, hints.warp or Warp.suited_to(x), hints.jumps)
        return _Inputs(features, *location_and_scale(features(x)))

    def __call__(self, x: Tensor) -> Tensor:
        return (self.features(x) - self.mean) / self.scale

    def suits(self, x: Tensor, fresh: "_Inputs") -> bool:
        u = self(x)
        mean, scale = u.mean(0), u.std(0, correction=0)
        near = (mean.abs() < _DRIFT) & (scale < _DRIFT) & ((scale > 1 / _DRIFT) | (scale < 1e-6))
        return self.features.alike(fresh.features) and bool(near.all())


class _Trained(Fitted):
    """`outputs` holds the shift and the stretch of the module's answer, and then its caps."""

    def __init__(self, module: nn.Module, inputs: _Inputs, outputs: Tensor, probes: Tensor) -> None:
        self.module, self.inputs, self.outputs, self.probes = module, inputs, outputs, probes
        self.answers = asked(module, probes).detach()

    def __call__(self, x: Tensor) -> Tensor:
        shift, stretch, low, high = self.outputs
        values = (shift + stretch * asked(self.module, self.inputs(x))).clamp(low, high)
        return values if x.requires_grad else values.detach()

    def tensors(self) -> Tensors:
        features, mean, scale = self.inputs
        tensors = {
            "inputs": torch.stack([features.warp.knee, mean, scale]),
            "outputs": self.outputs,
            "probes": self.probes,
            "answers": self.answers,
        }
        jumps = {} if features.jumps is None else {"jumps": features.jumps}
        return tensors | jumps | nested("module", self.module.state_dict())


def _explains(predicted: Tensor, y: Tensor) -> bool:
    misses = y - _line_through(predicted, y)[1] * predicted
    return bool(misses.var(correction=0) < WORST_USEFUL_START * y.var(correction=0))


def _line_through(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The intercept and the slope of least squares."""
    centred = x - x.mean()
    slope = (centred @ (y - y.mean()) / (centred @ centred)).nan_to_num(0, 0, 0)
    return y.mean() - slope * x.mean(), slope


@contextmanager
def _own_randomness(generator: torch.Generator) -> Iterator[None]:
    """Modules draw their first weights and their dropout from torch's global generators."""
    device = generator.device
    seed = int(torch.randint(2**62, (), generator=generator, device=device))
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            index = torch.cuda.current_device() if device.index is None else device.index
            torch.cuda.default_generators[index].manual_seed(seed)
        yield
