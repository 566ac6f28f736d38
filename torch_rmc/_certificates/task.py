"""What a certificate is asked for, and what each way of finding its upper side gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._decision.control_variate import Values
from .._model.model import Model
from .._runtime.processes import Processes
from .._runtime.tensors import stream
from .._simulation.distant_optima import Scan, scan
from .._simulation.paths import Decider
from .tracks import Losses

Progress = Callable[[str, int], Callable[[], object]]  # opens a stage of so many ticks


@dataclass(frozen=True)
class Task:
    """`deciders` start with `using`, whose `values` these are, and end with the policy."""

    values: Values
    deciders: list[Decider]
    x0: Tensor
    effort: float
    keys: tuple[int | str, ...]
    processes: Processes
    progress: Progress

    @property
    def model(self) -> Model:
        return self.values.model

    @cached_property
    def scanned(self) -> Scan:
        return scan(self.model, self.x0, self.effort)

    def stream(self, *keys: int | str) -> torch.Generator:
        return stream(self.model.device, *self.keys, *keys)


class DualityGap(NamedTuple):
    """How much more than a policy the best one earns, and where the certified policy loses."""

    amount: float
    stderr: float
    losses: Losses
    method: str
    grid_error: float = 0  # part of the amount
    least_chance: float | None = None  # see `Certificate`


def least_chance(draws: float) -> float:
    """Of an event that so many independent draws meet 19 times in 20."""
    return -math.expm1(math.log(0.05) / draws) + 0.0
