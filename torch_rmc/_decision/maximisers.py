"""A maximiser gives one impulse's best offer in each state. The rule compares it with waiting."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._model.impulses.base import Move
from .._model.rows import Rows
from .._runtime.modes import rounding_allowed
from .._surrogates.base import Tensors
from .q_function import QFunction
from .search import search


class Offer(NamedTuple):
    z: Tensor  # a maximiser's sizes, or a rule's amounts
    reward: Tensor
    value: Tensor  # Q-hat(x + z) + κ, and minus infinity where there is no move

    def updated(self, rows: Rows, part: "Offer") -> "Offer":
        return Offer(*map(rows.into, self, part))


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

    def assess(self, x: Tensor, *moves: Tensor) -> Offer:
        """The best of the given moves."""
        best = None
        for z in moves:
            z = self.move.kept(self.q.k, x, z, self.q.region.corners)
            reward = self.move.reward(self.q.k, x, z)
            value = self.q(self.move.apply(self.q.k, x, z)) + reward
            offer = Offer(z, reward, value.masked_fill((z == 0).all(1), -math.inf))
            best = offer if best is None else better_offer(best, offer)
        assert best is not None
        return best


def better_offer(first: Offer, second: Offer) -> Offer:
    return chosen_offer(second.value > first.value, second, first)


def chosen_offer(wins: Tensor, second: Offer, first: Offer) -> Offer:
    return Offer(
        torch.where(wins[:, None], second.z, first.z),
        torch.where(wins, second.reward, first.reward),
        torch.where(wins, second.value, first.value),
    )


class FixedTarget(Maximiser):
    code: ClassVar[int] = 0

    def offer(self, x: Tensor) -> Offer:
        z = self.move.limits(self.q.k, x)[0]
        if not self.move.moves_all:
            return self.assess(x, z)
        reward = self.move.reward(self.q.k, x, z)
        return Offer(z, reward, (self._at_target + reward).masked_fill_((z == 0).all(1), -math.inf))

    @cached_property
    def _at_target(self) -> Tensor:
        with rounding_allowed(False):  # it is kept, whoever asks first
            return self.q(self.move.parameters[0][None])


class DirectSearch(Maximiser):
    code: ClassVar[int] = 3

    def offer(self, x: Tensor) -> Offer:
        return self.assess(x, search(self.q, self.move, x).z)


class Idle(Maximiser):
    """For an impulse that had no worthwhile move at any site."""

    code: ClassVar[int] = 4

    def offer(self, x: Tensor) -> Offer:
        nothing = x.new_zeros(len(x))
        return Offer(x.new_zeros(len(x), self.move.size), nothing, nothing - math.inf)
