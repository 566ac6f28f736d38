"""The interface between the solver and any regression method."""

import inspect
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, field, is_dataclass, replace
from numbers import Number
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._runtime.processes import ALONE, Processes
from .warp import Warp

FEW_DIMENSIONS = 3  # up to which a box can be filled with sites, and a tiny network serves
Tensors = dict[str, Tensor]


@dataclass(frozen=True)
class Sample:
    """One regression: sites `x` of shape `(n, d)`, and their averaged targets `y`, `(n,)`.

    Draw any random numbers from `generator`. `effort` scales the work to spend.
    """

    x: Tensor
    y: Tensor
    generator: torch.Generator
    effort: float = 1


@dataclass(frozen=True)
class Hints:
    """What the solver knows of a regression beyond its data. The built-in network reads them."""

    warp: Warp | None = None
    jumps: Tensor | None = None  # (2, d): where y may jump
    least_scale: Tensor | None = None  # of the outputs; given for Z-hat alone
    # An exact fit of the output layer follows noise, which many steps in a row would compound.
    exact_output: bool = True
    wide: bool = False  # whether to take a wide network even for few inputs
    fine: bool = False  # whether a network of one input gets a table of its misses
    hinted: int = 0  # the last inputs, which are the user's features
    precise: bool = False  # whether y has little noise
    noiseless: bool = False
    eventful: bool = False  # whether the model has rare events
    exponential: bool = False  # whether the rewards are, as some utilities
    compact: bool = False  # most inputs are parameters, which a tiny network can follow
    epochs: float = 4  # of a warm-started first-order fit
    rate: float = 8e-3  # of that fit
    pace: float = 1  # the share of y that is new since the last fit
    good_enough: float = 0  # a loss at which the fit may stop
    processes: Processes = ALONE

    @property
    def auxiliary(self) -> bool:
        return self.least_scale is not None

    @property
    def parametric(self) -> bool:
        """Whether the network is to be deep, with every value of the parameters counting alike."""
        return self.compact and not self.good_enough


class Slopes(NamedTuple):
    """Gradient labels, in the first inputs, which are free. The others are functions of those."""

    outputs: Tensor  # (n, outputs, free)
    inputs: Tensor  # (n, further, free)
    varying: Tensor  # the outputs that are not flat everywhere

    def rows(self, index: slice | Tensor) -> "Slopes":
        return Slopes(self.outputs[index], self.inputs[index], self.varying)

    def rescaled(self, stretch: Tensor, y_scale: Tensor, like: Tensor) -> "Slopes":
        """For new inputs that change by `stretch`, `(n, inputs)`, with each old one."""
        free, further = stretch.tensor_split([self.outputs.shape[2]], 1)
        outputs = self.outputs / (y_scale[:, None] * free[:, None])
        inputs = (self.inputs * further[:, :, None] / free[:, None]).nan_to_num(0, 0, 0)
        return Slopes(outputs.to(like), inputs.to(like), self.varying)


class Data(NamedTuple):
    """Standardised inputs and outputs, and the square root of each row's weight, `(n, 1)`."""

    u: Tensor
    v: Tensor
    root_weight: Tensor
    slopes: Slopes | None = None

    def rows(self, index: Tensor) -> "Data":
        u, v, root_weight = (part.index_select(0, index) for part in self[:3])
        return Data(u, v, root_weight, self.slopes and self.slopes.rows(index))


@dataclass(frozen=True)
class HintedSample(Sample):
    hints: Hints = field(default=Hints(), repr=False)
    slopes: Slopes | None = field(default=None, repr=False)

    def rows(self, index: slice) -> "HintedSample":
        slopes = self.slopes and self.slopes.rows(index)
        return replace(self, x=self.x[index], y=self.y[index], slopes=slopes)


class Fitted(ABC):
    """A fitted function."""

    iterations: int = 0

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """Values `(n,)` or `(n, 1)` at states `(n, d)`, by operations that autograd can follow."""

    @abstractmethod
    def tensors(self) -> Tensors:
        """All that `Surrogate.restore` needs to make the same function again."""


class Surrogate(ABC):
    """A regression method for Q-hat. Subclass it, and pass an instance to `solve`."""

    _made_with: dict[str, str]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        """Notes the plain arguments, by which a checkpoint tells one surrogate from another."""
        made = super().__new__(cls)
        if not is_dataclass(cls):
            with suppress(TypeError):  # which `__init__` raises in better words
                given = inspect.signature(cls.__init__).bind(None, *arguments, **keywords)
                given.apply_defaults()
                made.__dict__["_made_with"] = _plain(dict(list(given.arguments.items())[1:]))
        return made

    @abstractmethod
    def fit(self, sample: Sample, previous: Fitted | None) -> Fitted:
        """Fit the sample. `previous` is the fit of the step after, which must stay unchanged.

        Autograd is on.
        """

    @abstractmethod
    def restore(self, tensors: Tensors) -> Fitted:
        """The function that gave these `Fitted.tensors()`."""

    def check(self, dim: int, sites: int) -> None:  # noqa: B027
        """Raise `ValueError` if this method cannot serve that dimension or number of sites."""

    def most_sites(self, dim: int) -> int | None:
        """The most sites worth fitting at `effort=1`. Automatic designs replicate more instead."""
        return None


def given_settings(surrogate: Surrogate) -> dict[str, str]:
    """The arguments of a surrogate that is no dataclass, as they are now if it keeps them."""
    given = getattr(surrogate, "_made_with", {})
    kept = {name: getattr(surrogate, name, None) for name in given}
    return given | _plain(
        {n: setting for n, setting in kept.items() if isinstance(setting, Number | str)}
    )


def _plain(settings: dict[str, Any]) -> dict[str, str]:
    """Those whose text says all, and holds no address."""
    texts = {name: repr(value) for name, value in settings.items()}
    return {name: text for name, text in texts.items() if " at 0x" not in text}


def location_and_scale(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of each column. A constant gets a harmless scale."""
    mean, deviation = values.mean(0), values.std(0, correction=0)
    constant = deviation <= 8 * torch.finfo(values.dtype).eps * mean.abs()
    return mean, torch.where(constant, torch.where(mean == 0, 1, mean.abs()), deviation)


def alike(answers: Tensor, stored: Tensor) -> bool:
    """Whether a function answers as it once did, but for another device's rounding."""
    size = float(stored.abs().mean())
    share = (
        5e-3 if stored.dtype == torch.float32 else 1e-4
    )  # a GPU's convolutions keep three digits
    return answers.shape == stored.shape and torch.allclose(answers, stored, share, share * size)


def nested(prefix: str, tensors: Tensors) -> Tensors:
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def within(prefix: str, tensors: Tensors) -> Tensors:
    """The inverse of `nested`."""
    start = f"{prefix}."
    return {name[len(start) :]: t for name, t in tensors.items() if name.startswith(start)}
