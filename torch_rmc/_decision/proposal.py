"""The pilot's Z-hat proposes a few moves, and Q-hat picks one."""

import math
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor
from torch.nn.functional import pad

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

    If `stands_for` has the sizes that a unit of each coordinate stands for, the network gives those
    that would reach its target from the `origin`, and the state's distance from there is made up.
    A state that is rare, or beyond its fence, then still goes to the target.
    """

    move: Move
    gates: Tensor
    count: int
    origin: Tensor
    stands_for: Tensor | None

    @property
    def outputs(self) -> int:
        return self.count * (self.move.size + len(self.gates))

    def offsets(self, x: Tensor) -> Tensor:
        """What the network's outputs exceed the sizes and logits by."""
        if self.stands_for is None:
            return x.new_zeros(len(x), self.outputs)
        return pad((x - self.origin) @ self.stands_for, (0, len(self.gates))).repeat(1, self.count)

    def read(self, x: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The sizes and the logits, with a row for each state and head."""
        rows = (outputs - self.offsets(x)).reshape(-1, self.move.size + len(self.gates))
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
    stands_for: Tensor | None = None

    @property
    def heads(self) -> Heads:
        count = self.network.layers.outputs // (self.move.size + len(self.gates))
        return Heads(self.move, self.gates, count, self.q.model.x0, self.stands_for)

    def proposed(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.heads.read(x, self.network.outputs(x.clamp(*self.fence)))

    def offer(self, x: Tensor) -> Offer:
        move, model, k, heads = self.move, self.q.model, self.q.k, self.heads
        starts = x.repeat_interleave(heads.count, 0)
        wanted, logits = self.proposed(x)
        sizes = project(move, k, starts, wanted, heads.moving(logits > 0))
        reward, y = paid(move, k, starts, sizes), move.apply(k, starts, sizes)
        value = model.waiting(k, y, reward + self.q(y))
        if not self.decides:
            value = value.masked_fill((sizes == 0).all(1), -math.inf)
        return best_of(*(table.unflatten(0, (-1, heads.count)) for table in (sizes, reward, value)))

    def worth_asking(self, x: Tensor, to_beat: Tensor) -> None:
        return None

    def tensors(self) -> Tensors:
        decides = self.gates.new_tensor([self.decides])
        own = {"gates": self.gates, "fence": self.fence, "decides": decides}
        own |= {} if self.stands_for is None else {"stands_for": self.stands_for}
        return nested("network", self.network.tensors()) | own

    @classmethod
    def restore(cls, q: QFunction, move: Move, tensors: Tensors) -> "Proposal":
        network = Perceptron.restore(within("network", tensors))
        decides, stands_for = bool(tensors["decides"]), tensors.get("stands_for")
        return cls(q, move, network, tensors["gates"], tensors["fence"], decides, stands_for)
