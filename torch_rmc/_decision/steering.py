"""A Z-hat that decides alone. With no fixed cost, waiting is one more size of move."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from .._model.impulses.base import Move
from .._surrogates.base import Tensors, nested, within
from .._surrogates.network import Perceptron
from .maximisers import Maximiser, Offer
from .q_function import QFunction


@dataclass
class Steering(Maximiser):
    """The network gives the move before its limits. It was trained through the simulator, and is
    more exact than a choice by Q-hat would be.

    Any further outputs are gates: one for each column, and last one for the whole move.
    """

    code: ClassVar[int] = 9
    decides: ClassVar[bool] = True

    q: QFunction
    move: Move
    network: Perceptron

    def offer(self, x: Tensor) -> Offer:
        return self.assess(x, steered(self.move, self.q.k, x, self.network.outputs(x)))

    def tensors(self) -> Tensors:
        return nested("network", self.network.tensors())

    @classmethod
    def restore(cls, q: QFunction, move: Move, tensors: Tensors) -> "Steering":
        return cls(q, move, Perceptron.restore(within("network", tensors)))


def steered(move: Move, k: int, x: Tensor, outputs: Tensor) -> Tensor:
    wanted, logits = outputs.tensor_split([move.size], 1)
    if logits.shape[1]:
        wanted = wanted * ((logits[:, :-1] > 0) & (logits[:, -1:] > 0))
    return move.allowed(wanted, *move.limits(k, x))
