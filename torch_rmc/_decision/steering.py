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
    more exact than a choice by Q-hat would be."""

    code: ClassVar[int] = 9
    decides: ClassVar[bool] = True

    q: QFunction
    move: Move
    network: Perceptron

    def offer(self, x: Tensor) -> Offer:
        return self.assess(x, self.network.outputs(x).clamp(*self.move.limits(self.q.k, x)))

    def tensors(self) -> Tensors:
        return nested("network", self.network.tensors())

    @classmethod
    def restore(cls, q: QFunction, move: Move, tensors: Tensors) -> "Steering":
        return cls(q, move, Perceptron.restore(within("network", tensors)))
