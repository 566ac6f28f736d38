"""The states of explored paths, sorted by the role that each path played."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...._simulation.paths import Decider, never_act

ROLES = 8
PLAIN = 3  # the first roles follow the policy and the true noise
PROMPT = 6  # up to here wider noise and stray impulses are added; the rest also act late


@dataclass(frozen=True)
class Rollouts:
    """States before and after each decision, `(steps, roles, paths, d)`, and the last ones.

    The paths take turns among the `guides` that steered them.
    """

    before: Tensor
    after: Tensor
    last: Tensor
    guides: Sequence[Decider] = ()

    @property
    def guide(self) -> Decider:
        return self.guides[0] if self.guides else never_act

    @cached_property
    def idle(self) -> bool:
        """Whether the policy never acted."""
        return torch.equal(self.before[:, :PLAIN], self.after[:, :PLAIN])

    @staticmethod
    def of_plain(states: Tensor) -> "Rollouts":
        """From paths `(paths, steps, 2, d)` that all follow the policy and the true noise."""
        before, after = states.transpose(0, 1)[:, None].unbind(3)
        return Rollouts(before, after, after[-1:])

    def of_first_guide(self) -> "Rollouts":
        tables = self.before, self.after, self.last
        before, after, last = (table[:, :, :: len(self.guides) or 1] for table in tables)
        return Rollouts(before, after, last, self.guides[:1])


def rows_of(*tables: Tensor) -> Tensor:
    return torch.cat([table.flatten(0, 2) for table in tables])
