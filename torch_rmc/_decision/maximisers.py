"""A maximiser knows which sizes of one move are worth a try, and offers the best of them."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

from torch import Tensor

from .._model.impulses.base import Move
from .._surrogates.base import Tensors
from .argmax import Offer, argmax
from .q_function import QFunction
from .search import search


class Maximiser(ABC):
    code: ClassVar[int]  # what stored files call this kind
    decides: bool = False  # whether its offer is taken whatever waiting seems worth

    def __init__(self, q: QFunction, move: Move) -> None:
        self.q, self.move = q, move

    @abstractmethod
    def offer(self, x: Tensor) -> Offer: ...

    def offer_given(self, x: Tensor, table: Tensor) -> Offer:
        """The same, for a maximiser that can use what `QFunction.with_table` has found already."""
        return self.offer(x)

    def worth_asking(self, x: Tensor, to_beat: Tensor) -> Tensor | None:
        """The states in which to ask for an offer, or `None` for all."""
        return self.move.on_offer(self.q.k, x) if self.move.conditional else None

    def hurried(self) -> "Maximiser":
        """For targets, which ask about far more states, and feel an error only by its square."""
        return self

    def tensors(self) -> Tensors:
        return {}

    @classmethod
    def restore(cls, q: QFunction, move: Move, tensors: Tensors) -> "Maximiser":
        return cls(q, move, **tensors)


class FixedTarget(Maximiser):
    code: ClassVar[int] = 0

    def offer(self, x: Tensor) -> Offer:
        z = self.move.limits(self.q.k, x)[0]
        if not self.move.moves_all:
            return argmax(self.q, self.move, x, z[:, None])
        reward = self.move.reward(self.q.k, x, z)
        return Offer(z, reward, (self._at_target + reward).masked_fill_((z == 0).all(1), -math.inf))

    @cached_property
    def _at_target(self) -> Tensor:
        return self.q(self.move.parameters[0][None])


class DirectSearch(Maximiser):
    code: ClassVar[int] = 3

    def __init__(self, q: QFunction, move: Move) -> None:
        super().__init__(q, move)
        self._seen: dict[str, bool] = {}

    def offer(self, x: Tensor) -> Offer:
        best = search(self.q, self.move, x, seen=self._seen)
        return argmax(self.q, self.move, x, best.z[:, None])


class Idle(Maximiser):
    """For an impulse that had no worthwhile move at any site."""

    code: ClassVar[int] = 4

    def offer(self, x: Tensor) -> Offer:
        nothing = x.new_zeros(len(x))
        return Offer(x.new_zeros(len(x), self.move.size), nothing, nothing - math.inf)
