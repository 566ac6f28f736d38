"""Fixed costs that a gradient can see.

Each has a gate, which opens with a chance that Z-hat sets. On the way from shut to open lies a
short ramp, where a share of the move is made for that share of the cost. A path lands anywhere
on it alike, so the mean slope there is what the whole move gains less its cost.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._model.impulses.base import Relaxed
from ..._runtime.tensors import uniform

SHARPNESS = 3  # of a logit, for each unit of the network's output
_RAMP = 1.0  # in logits
_OPEN = 40.0  # the logit of a gate that has no cost


@dataclass(frozen=True)
class Gates:
    """One for each column, and last one for the whole move. `unit` is that of the true sizes."""

    relaxed: Relaxed
    unit: Tensor | None

    @cached_property
    def costs(self) -> Tensor:
        return torch.nn.functional.pad(
            self.relaxed.item_cost, (0, 1), value=self.relaxed.fixed_cost
        )

    def first_logits(self) -> Tensor:
        return _OPEN * (self.costs == 0).to(self.costs)

    def passed(
        self, z: Tensor, logits: Tensor | None, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """What gets through, and its fixed costs."""
        logits = self.first_logits().expand(len(z), -1) if logits is None else logits
        luck = uniform(z, generator, *logits.shape).logit(1e-6)
        gates = ((logits + luck) / _RAMP + 0.5).clamp(0, 1)
        columns = gates[:, :-1] * gates[:, -1:]
        return z * columns, columns @ self.relaxed.item_cost + gates[
            :, -1
        ] * self.relaxed.fixed_cost

    def blurred(self, wanted: Tensor, generator: torch.Generator) -> Tensor:
        """By as much as rounding will change them."""
        if self.unit is None:
            return wanted
        return wanted + (uniform(wanted, generator, *wanted.shape) - 0.5) * self.unit
