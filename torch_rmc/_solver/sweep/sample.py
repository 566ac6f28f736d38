"""What a backward step is handed, whether its expectations are simulated or summed."""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..._decision.inputs import Encoding
from ..._decision.maximisers import Maximiser
from ..._decision.q_function import QFunction
from ..._decision.region import Region
from ..._decision.remembered import Remembered
from ..._model.impulses.base import Move
from ..schedules import Position
from ..state import Plan, State

HELD_OUT_EVERY = 16


class Regression(NamedTuple):
    """The `sites`, with those to be held out last, and their `targets`, `(sites, levels)`.

    `states` are those in which decisions are to be learnt. The last four are as in `StepRecord`.
    """

    states: Tensor
    sites: Tensor
    targets: Tensor
    region: Region
    encoding: Encoding
    gradients: Tensor | None = None  # (sites, levels, free inputs)
    remembered: Remembered | None = None
    drift: float = 0
    rise: float = 0
    residual: float = 0
    paths: int = 0


class Sampler(ABC):
    """Says where each sweep of a run trains, and on what targets."""

    absorbing: Tensor | None = None  # (2, d): the levels at which this sweep's targets may jump
    diligence: float = 1  # a factor for the iterations of this sweep's fits

    @abstractmethod
    def first_plan(self) -> Plan: ...

    def guided_plan(self, sound: bool) -> Plan:
        """The first plan, where a policy is at hand: a `sound` one, or a similar problem's."""
        return self.first_plan()

    @abstractmethod
    def may_end(self, plan: Plan) -> bool:
        """Whether this sweep is likely to be the last."""

    @abstractmethod
    def begin(self, state: State) -> None:
        """Get ready for the sweep of `state.plan`."""

    @abstractmethod
    def regression(self, position: Position, count: int, generator: torch.Generator) -> Regression:
        """For the step after `count` others of this sweep."""

    def maximiser(self, q: QFunction, move: Move) -> Maximiser | None:
        """Unless it is to be found as usual."""
        return None

    @abstractmethod
    def review(self, ended: State, standings: State, visited: Tensor) -> Plan:
        """What is to follow the sweep that has `ended`, whose findings are noted in the latest of
        the `standings`. `visited` has the states of the paths that evaluated it."""


@lru_cache(maxsize=4)
def held_out_last(count: int, device: torch.device) -> Tensor:
    """Neighbours get complementary noise, so the sites that are trained on must have no gaps."""
    held_out = torch.arange(count, device=device) % HELD_OUT_EVERY == HELD_OUT_EVERY // 2
    return held_out.byte().argsort(stable=True)


def trained_and_held_out(count: int) -> tuple[slice, slice]:
    """The sites to train on, and those to judge by: all of them, if there are too few to spare."""
    trained = count - len(range(HELD_OUT_EVERY // 2, count, HELD_OUT_EVERY))
    return slice(trained), slice(trained if count > HELD_OUT_EVERY else 0, count)
