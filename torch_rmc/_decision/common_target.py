"""A linear impulse on every coordinate aims at one target, where `∇Q-hat(S) = unit cost`."""

from typing import ClassVar

from torch import Tensor

from .._model.impulses.base import Move
from .._model.impulses.linear import LinearMove
from .._surrogates.base import Tensors
from .argmax import Offer, argmax
from .maximisers import Maximiser
from .q_function import QFunction
from .search import search


def has_common_target(move: Move) -> bool:
    return isinstance(move, LinearMove) and move.moves_all and move.sign != 0 and not move.itemised


def corner_of(move: LinearMove, x: Tensor) -> Tensor:
    """`(1, d)`: the corner of the states `x` that leaves every target in reach."""
    return (x.amin(0) if move.sign > 0 else x.amax(0))[None]


class CommonTarget(Maximiser):
    """Coordinates that are past the target already stay where they are."""

    code: ClassVar[int] = 5
    move: LinearMove

    def __init__(self, q: QFunction, move: LinearMove, target: Tensor) -> None:
        super().__init__(q, move)
        self.target = target
        self._ceiling = q(target[None]) - target @ move.slope - move.fixed_cost

    @staticmethod
    def find(q: QFunction, move: LinearMove, x: Tensor, earlier: Tensor | None) -> "CommonTarget":
        corner = corner_of(move, x)
        best = search(
            q, move.without_rules(), corner, None if earlier is None else earlier - corner
        )
        return CommonTarget(q, move, (corner + best.z)[0])

    def offer(self, x: Tensor) -> Offer:
        z = self.move.allowed(self.target - x, *self.move.limits(self.q.k, x))
        return argmax(self.q, self.move, x, z[:, None])

    def worth_asking(self, x: Tensor, to_beat: Tensor) -> Tensor:
        """No move is worth more than one to the target, so most states need no second pass."""
        hopeful = self._ceiling + x @ self.move.slope > to_beat
        return hopeful & self.move.on_offer(self.q.k, x) if self.move.conditional else hopeful

    def tensors(self) -> Tensors:
        return {"target": self.target}
