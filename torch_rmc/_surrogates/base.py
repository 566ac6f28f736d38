"""The interface between the solver and any regression method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._team import ALONE, Team
from .warp import Warp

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
    _warp: Warp | None = field(default=None, repr=False)
    _jumps: Tensor | None = field(default=None, repr=False)  # (2, d): where y may jump
    _least_scale: Tensor | None = field(default=None, repr=False)  # of Z-hat's outputs
    # Over many steps a fit that follows its noise exactly can feed on its own errors.
    _errors_compound: bool = field(default=False, repr=False)
    _precise: bool = field(default=False, repr=False)  # whether y has little noise
    _pace: float = field(default=1, repr=False)  # the share of y that is new since the last fit
    _good_enough: float = field(default=0, repr=False)  # a loss at which the fit may stop
    _team: Team = field(default=ALONE, repr=False)

    @property
    def _auxiliary(self) -> bool:
        return self._least_scale is not None


class Fitted(ABC):
    """A fitted function."""

    iterations: int = 0

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """Values `(n,)` at states `(n, d)`, by torch operations that autograd can follow."""

    @abstractmethod
    def tensors(self) -> Tensors:
        """All that `Surrogate.restore` needs to make the same function again."""


class Surrogate(ABC):
    """A regression method for Q-hat. Subclass it, and pass an instance to `solve`."""

    @abstractmethod
    def fit(self, sample: Sample, previous: Fitted | None) -> Fitted:
        """Fit the sample. `previous` is the fit of the step after, which must stay unchanged."""

    @abstractmethod
    def restore(self, tensors: Tensors) -> Fitted:
        """The function that gave these `Fitted.tensors()`."""

    def check(self, dim: int, sites: int) -> None:  # noqa: B027
        """Raise `ValueError` if this method cannot serve that dimension or number of sites."""

    def most_sites(self, dim: int) -> int | None:
        """The most sites worth fitting at `effort=1`. Automatic designs replicate more instead."""
        return None


def location_and_scale(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of each column. A constant gets a harmless scale."""
    mean, deviation = values.mean(0), values.std(0, correction=0)
    constant = deviation <= 8 * torch.finfo(values.dtype).eps * mean.abs()
    return mean, torch.where(constant, torch.where(mean == 0, 1, mean.abs()), deviation)


def nested(prefix: str, tensors: Tensors) -> Tensors:
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def within(prefix: str, tensors: Tensors) -> Tensors:
    """The inverse of `nested`."""
    start = f"{prefix}."
    return {name[len(start) :]: t for name, t in tensors.items() if name.startswith(start)}
