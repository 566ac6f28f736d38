"""What a run is asked to do."""

from dataclasses import dataclass
from typing import Literal, TypeVar

import torch

from .._decision.rule import Rule
from .._model.calls import checks_deferred, unchecked
from .._model.model import Model
from .._model.rows import padded
from .._runtime.processes import Processes
from .._runtime.replay import Replayed, Work
from .._runtime.tensors import stream
from .._surrogates.base import Surrogate
from .designs import Placement

T = TypeVar("T")


@dataclass(frozen=True)
class Settings:
    model: Model
    processes: Processes
    seed: int
    effort: float
    surrogate: Surrogate
    placement: Placement
    lookahead: int | Literal["full"]
    stationary: bool
    z_hat: bool
    variance_reduction: bool
    control_variate: bool
    recorded: bool  # whether the steps are logged, now or after resuming
    initial: tuple[Rule, ...] = ()  # of a similar problem, on this model
    auto: bool = False  # whether a modest table may take the surrogate's place

    def agreed(self, rule: Rule, record: T) -> tuple[Rule, T]:
        """Rank 0's, as unlike machines may round differently."""
        if self.processes.size == 1:
            return rule, record
        mine = {name: tensor.cpu() for name, tensor in rule.tensors().items()}
        tensors, record = self.processes.agree((mine, record))
        return Rule.restore(self.model, rule.q.k, self.surrogate, tensors), record

    def replayed(self, work: Work, *generators: torch.Generator) -> Work:
        """On a GPU it has a fixed shape, fit for a graph, and must check its own results for NaN.
        No graph can hold an exchange between processes."""
        if self.processes.size > 1 or not self.model.x0.is_cuda:
            return checks_deferred()(work)
        return Replayed(unchecked()(padded()(work)), generators)

    def shared_stream(self, *keys: int | str) -> torch.Generator:
        """The same numbers on every rank."""
        return stream(self.model.device, self.seed, "shared", *keys)

    def private_stream(self, *keys: int | str) -> torch.Generator:
        return stream(self.model.device, self.seed, "rank", self.processes.rank, *keys)
