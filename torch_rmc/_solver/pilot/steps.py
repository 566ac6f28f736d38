"""Tables whose rows belong to several steps, so that a network sees them all at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._model.time_use import reads_time
from ..._runtime.tensors import thin
from ..._simulation.probe import Trial


@dataclass(frozen=True)
class Steps:
    """The rows are in equal blocks, one for each of the `times`, which `index` holds too. A model
    that is `timeless` is asked about all of them in one call."""

    times: Sequence[int]
    index: Tensor
    timeless: bool
    stationary: bool

    @staticmethod
    def of(trial: Trial, episode: int | None) -> "Steps":
        """All the model's steps, or an `episode` of a stationary one."""
        model = trial.simple.model
        times = [0] * episode if episode else list(range(model.steps))
        timeless = bool(episode) or not reads_time(model, thin(trial.before.flatten(0, 1), 256))
        return Steps(times, torch.tensor(times, device=model.device), timeless, bool(episode))

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, part: slice) -> "Steps":
        return replace(self, times=self.times[part], index=self.index[part])

    def each(
        self, function: Callable[..., tuple[Tensor, ...]], *tables: Tensor
    ) -> tuple[Tensor, ...]:
        """`function(k, *rows)` on the rows of each step."""
        if self.timeless or len(self) == 1:
            return function(self.times[0], *tables)
        blocks = (table.tensor_split(len(self)) for table in tables)
        return tuple(map(torch.cat, zip(*map(function, self.times, *blocks), strict=True)))
