"""The pilot's Z-hat proposes a few moves, and Q-hat picks one."""

import math
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from .._model.decision import paid, project
from .._model.impulses.base import Move
from .._surrogates.base import Tensors, nested, within
from .._surrogates.network import Perceptron
from .argmax import Offer, best_of
from .maximisers import Maximiser
from .q_function import QFunction


@dataclass(frozen=True)
class Heads:
    """Z-hat's outputs for one move. Each of `count` heads gives a size for every column, and then a
    logit for every gate. A gate is a row of `gates`, which has ones for the columns that share a
    fee. They stay at zero unless its logit is positive.

    One smooth head would smear the jump from one peak of Q to another.
    """

    move: Move
    gates: Tensor
    count: int

    @property
    def outputs(self) -> int:
        return self.count * (self.move.size + len(self.gates))

    def read(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The sizes and the logits, with a row for each state and head."""
        rows = outputs.reshape(-1, self.move.size + len(self.gates))
        return rows[:, : self.move.size], rows[:, self.move.size :]

    def moving(self, opened: Tensor) -> Tensor | None:
        """The columns whose gates are all open, or `None` if there are no gates."""
        return (~opened).to(self.gates) @ self.gates == 0 if len(self.gates) else None


@dataclass
class Proposal(Maximiser):
    """With no fee for moving at all, waiting is one more size, and Z-hat `decides` alone. That is
    more exact than a choice by Q-hat."""

    code: ClassVar[int] = 10
    q: QFunction
    move: Move
    network: Perceptron
    gates: Tensor
    fence: Tensor  # (2, d): a Z-hat that followed its trend beyond could feed a path that strays
    decides: bool = False

    def outputs(self, x: Tensor) -> Tensor:
        return self.network.outputs(x.clamp(*self.fence))

    def offer(self, x: Tensor) -> Offer:
        move, model, k = self.move, self.q.model, self.q.k
        count = self.network.layers.outputs // (move.size + len(self.gates))
        heads, starts = Heads(move, self.gates, count), x.repeat_interleave(count, 0)
        wanted, logits = heads.read(self.outputs(x))
        sizes = project(move, k, starts, wanted, heads.moving(logits > 0))
        reward, y = paid(move, k, starts, sizes), move.apply(k, starts, sizes)
        value = model.waiting(k, y, reward + self.q(y))
        if not self.decides:
            value = value.masked_fill((sizes == 0).all(1), -math.inf)
        return best_of(*(table.unflatten(0, (-1, count)) for table in (sizes, reward, value)))

    def worth_asking(self, x: Tensor, to_beat: Tensor) -> None:
        return None

    def tensors(self) -> Tensors:
        decides = self.gates.new_tensor([self.decides])
        return nested("network", self.network.tensors()) | {
            "gates": self.gates,
            "fence": self.fence,
            "decides": decides,
        }

    @classmethod
    def restore(cls, q: QFunction, move: Move, tensors: Tensors) -> "Proposal":
        network = Perceptron.restore(within("network", tensors))
        return cls(q, move, network, tensors["gates"], tensors["fence"], bool(tensors["decides"]))
