"""What may be done in a state, as amounts: one for each part, route, item or control."""

from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import pad

from .autograd import passing
from .impulses.base import Move, mismatch


class Decision:
    """Amounts are `(n, parts)`: the sizes of all the `moves` side by side. The moves exclude one
    another, so in each row at most one of them has amounts other than zero."""

    def __init__(self, moves: list[Move]) -> None:
        self.moves, self.widths = moves, [move.size for move in moves]
        self.parts = sum(self.widths)
        self._firsts = dict(zip(moves, accumulate(self.widths, initial=0), strict=False))
        # The column of each part that has a name.
        self.labels = {
            label: self._firsts[move] + j for move in moves for j, label in move.labels.items()
        }

    def placed(self, move: Move, sizes: Tensor) -> Tensor:
        """The amounts that make one move, of these sizes."""
        first = self._firsts[move]
        after = self.parts - first - move.size
        return pad(sizes, (first, after)) if first or after else sizes

    def split(self, amounts: Tensor) -> list[tuple[Move, Tensor]]:
        return list(zip(self.moves, amounts.split(self.widths, 1), strict=True))

    def change(self, k: int, x: Tensor, amounts: Tensor) -> Tensor:
        """`(n, d)`: what the amounts add to the state."""
        first, *others = (move.widen(k, x, sizes) for move, sizes in self.split(amounts))
        return sum(others, first)

    def reward(self, k: int, x: Tensor, amounts: Tensor) -> Tensor:
        first, *others = (paid(move, k, x, sizes) for move, sizes in self.split(amounts))
        return sum(others, first)

    def nearest(self, k: int, x: Tensor, amounts: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest amounts that the impulses allow, whatever the problem's bounds, and whether
        they are the same but for rounding."""
        parts = []
        for move, sizes in self.split(amounts):
            lower, upper = move.limits_in(None, k, x)
            taken = (sizes != 0).any(1, keepdim=True) & (lower <= upper).all(1, keepdim=True)
            parts.append(
                move.kept_in(None, k, x, move.allowed(sizes, lower, upper).where(taken, 0))
            )
        allowed = torch.cat(parts, 1)
        return allowed, mismatch(x.abs().amax(1, keepdim=True), allowed, amounts) == 0


def paid(move: Move, k: int, x: Tensor, sizes: Tensor) -> Tensor:
    """κ, which is zero where nothing moves."""
    moving = (sizes != 0).any(1)
    if move.linear:  # no function of the user's is asked
        return move.reward(k, x, sizes) * moving
    return move.rewards(k, x, sizes[:, None], moving[:, None])[:, 0].where(moving, 0)


def project(move: Move, k: int, x: Tensor, wanted: Tensor, moving: Tensor | None = None) -> Tensor:
    """Allowed sizes near those `wanted`, and zero where the move is not on offer. Columns that are
    not `moving` stay as near zero as they may. The gradient passes through any rounding."""
    lower, upper = move.limits(k, x)
    offered = (lower <= upper).all(1, keepdim=True)
    if any(move.resetting):  # its one size is a limit, and the other is that or zero
        wanted = (lower + upper).where(x.new_tensor(move.resetting) > 0, wanted)
    wanted = wanted if moving is None else wanted * moving
    if move.rivalry is not None and upper.requires_grad:
        # At an empty stock nothing is rationed, yet only one part can have the next unit.
        claims = ((wanted > upper) & (upper == 0)).to(upper)
        upper = passing(upper / (claims @ move.rivalry * claims).clamp(min=1), upper)
    if move.sizes.coarse and (wanted.requires_grad or x.requires_grad):
        smooth = move.sizes.smooth().allowed(wanted, lower, upper)
        sizes = passing(smooth, move.allowed(wanted, lower, upper))
    else:
        sizes = move.allowed(wanted, lower, upper)
    return move.kept(k, x, sizes.where(offered, 0)).where(offered, 0)
