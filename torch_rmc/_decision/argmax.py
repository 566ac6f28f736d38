"""The best of a few sizes in each state, by `Q-hat(x + z) + κ`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.impulses.base import Move
from .._model.rows import Rows
from .q_function import QFunction


class Offer(NamedTuple):
    z: Tensor  # a move's sizes, or a rule's amounts
    reward: Tensor
    value: Tensor  # Q-hat(x + z) + κ, and minus infinity where there is no move

    def updated(self, rows: Rows, part: "Offer") -> "Offer":
        return Offer(*map(rows.into, self, part))

    def of(self, rows: Rows) -> "Offer":
        return Offer(*map(rows.of, self))

    def unless(self, replaced: Tensor, other: "Offer") -> "Offer":
        return Offer(
            torch.where(replaced[:, None], other.z, self.z),
            torch.where(replaced, other.reward, self.reward),
            torch.where(replaced, other.value, self.value),
        )

    def if_any(self) -> "Offer":
        """With zeros where there is no move."""
        none = self.value.isneginf()
        return Offer(
            self.z.masked_fill(none[:, None], 0), self.reward.masked_fill(none, 0), self.value
        )

    def or_better(self, other: "Offer") -> "Offer":
        """A NaN in either value stays, so that an exported rule can refuse it."""
        better = self.unless(other.value > self.value, other)
        return better._replace(value=self.value.maximum(other.value))


def argmax(q: QFunction, move: Move, x: Tensor, tried: Tensor) -> Offer:
    """`tried`, `(n, c, size)`, are within the move's limits. Those whose effects would leave the
    bounds or the region are cut short."""
    starts = beside(x, tried)
    offers = valued(q, move, starts, move.kept(q.k, starts, tried.flatten(0, 1), q.region.corners))
    return best_of(*(table.unflatten(0, tried.shape[:2]) for table in offers))


def valued(q: QFunction, move: Move, x: Tensor, z: Tensor) -> Offer:
    """For one allowed move in each state."""
    reward = move.reward(q.k, x, z)
    value = q(move.apply(q.k, x, z)) + reward
    return Offer(z, reward, value.masked_fill((z == 0).all(1), -math.inf))


def beside(x: Tensor, tried: Tensor) -> Tensor:
    """Each state once for each of its tries."""
    return x[:, None].expand(-1, tried.shape[1], -1).flatten(0, 1)


def best_of(z: Tensor, rewards: Tensor, values: Tensor) -> Offer:
    """Of offers that are valued already: `z` is `(n, c, size)`, and the others `(n, c)`."""
    if z.shape[1] == 1:
        return Offer(z[:, 0], rewards[:, 0], values[:, 0])
    value, best = values.max(1, keepdim=True)
    z = z.gather(1, best[..., None].expand(-1, -1, z.shape[2]))
    return Offer(z[:, 0], rewards.gather(1, best)[:, 0], value[:, 0])
