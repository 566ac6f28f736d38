"""The best move on a lattice: every one is tried, or if they are too many, part by part."""

import math
from dataclasses import dataclass
from itertools import combinations, product
from typing import ClassVar

import torch
from torch import Tensor

from .._model.impulses.base import Move
from .._model.impulses.listing import Choices, allowed_moves
from .._model.model import chunk_rows
from .._model.rows import Rows, in_chunks, may_branch
from .._surrogates.base import Tensors
from .argmax import Offer, best_of
from .maximisers import Idle, Maximiser
from .q_function import QFunction

_SCAN = 16  # sizes of one coordinate
_ROUNDS, _EXCHANGES = 2, 5
_CHUNKS = 32


def search_cost(move: Move) -> int:
    """About how many moves `Listing.searched` tries in a state."""
    return 3 * _ROUNDS * move.size * _SCAN + _EXCHANGES * 2 * move.size**2


@dataclass
class Listing(Maximiser):
    """Targets lie in `box`. A state with over `most` moves has them searched."""

    code: ClassVar[int] = 8

    q: QFunction
    move: Move
    box: Tensor
    most: float

    def offer(self, x: Tensor) -> Offer:
        offer, choices = Idle(self.q, self.move).offer(x), self.choices(x)
        total = choices.total
        if few := Rows((total > 0) & (total <= self.most)):
            offer = offer.updated(few, self._listed(few.of(x), choices.rows(few)))
        if (self._largest > self.most or self.move.overlaps) and (many := Rows(total > self.most)):
            starts = many.of(x)
            offer = offer.updated(many, self._best(starts, self.searched(starts, 1)[0]))
        return offer

    def choices(self, x: Tensor) -> Choices:
        return Choices.of(self.move, self.q.k, x, (self.box[0], self.box[1]))

    def searched(self, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The best `count` moves that a search meets, `(n, count, m)`, and what they are worth."""
        rows = _CHUNKS * chunk_rows(self.q.model) // max(3 * _SCAN, 2 * self.move.size**2)
        parts = [self._search(part, count) for part in in_chunks(x, rows)]
        moves, worth = zip(*parts, strict=True)
        return torch.cat(moves), torch.cat(worth)

    def tensors(self) -> Tensors:
        return {"box": self.box, "most": self.box.new_tensor(self.most)}

    @classmethod
    def restore(cls, q: QFunction, move: Move, tensors: Tensors) -> "Listing":
        return cls(q, move, tensors["box"], float(tensors["most"]))

    def __post_init__(self) -> None:
        move, widths = self.move, self.move.part(self.box[1] - self.box[0])
        widths = widths.sum() if move.overlaps else widths  # one part may make room for another
        unit = torch.zeros_like(move.index) if move.sizes.unit is None else move.sizes.unit
        self._counts = [round(width) + 2 for width in (widths / unit).nan_to_num(0, 0).tolist()]
        self._largest = 1 if move.resets else math.prod(self._counts)

    def _listed(self, x: Tensor, choices: Choices) -> Offer:
        if not may_branch():
            return self._best(x, *choices.listed(0, int(min(self._largest, self.most))))
        totals, order = choices.total.sort(descending=True)
        counts, done, parts = totals.long().tolist(), 0, []
        while done < len(counts):
            rows = order[done : done + max(1, _CHUNKS * chunk_rows(self.q.model) // counts[done])]
            parts.append(self._best(x[rows], *choices.rows(rows).listed(0, counts[done])))
            done += len(rows)
        back = order.argsort()
        return Offer(*(torch.cat(part)[back] for part in zip(*parts, strict=True)))

    def _judged(self, x: Tensor, z: Tensor, wanted: Tensor | None) -> tuple[Tensor, Tensor]:
        """The reward of each move, `(n, c)`, and that with Q-hat."""
        q, barred = self.q, torch.full_like(z[..., 0], -math.inf)
        wanted = barred < 0 if wanted is None else wanted
        rows, y, rewards = allowed_moves(q.model, self.move, q.k, x, z, wanted)
        if not rows:
            return barred, barred
        y = y.where(rewards[:, None] > -math.inf, q.region.low)  # where Q-hat may be asked
        later = q(y) if may_branch() else q.quickly(y)
        return rows.into(barred, rewards), rows.into(barred, rewards + later)

    def _best(self, x: Tensor, z: Tensor, wanted: Tensor | None = None) -> Offer:
        best = best_of(z, *self._judged(x, z, wanted)).if_any()
        return best._replace(z=self.move.snapped(self.q.k, x, best.z))

    def _search(self, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """From the least move and from two middling ones, each coordinate in turn takes its best
        size. Then pairs, or all, change together, as where they share a limit or a use."""
        choices, size = self.choices(x), self.move.size
        top = (choices.count - 1).clamp(min=0)[:, None]
        alone = torch.eye(size, dtype=torch.bool, device=x.device)
        least = ((choices.rest - choices.first) / choices.unit).round()[:, None]
        least = least.where(~choices.apart[:, None], top + 1)

        def best_of(digits: Tensor, keep: int = 1) -> tuple[Tensor, Tensor]:
            """`digits` is `(n, starts, tries, m)`, and each start keeps its best."""
            z = choices.sizes(digits.flatten(1, 2))
            worth, order = self._judged(x, z, None)[1].view(digits.shape[:3]).topk(keep, 2)
            return digits.gather(2, order[..., None].expand(-1, -1, -1, size)).flatten(1, 2), worth

        def tried(digits: Tensor, j: int, sizes: Tensor) -> Tensor:
            options = torch.where(alone[j], sizes, digits[:, :, None])
            best, worth = best_of(torch.cat([digits[:, :, None], options], 2))
            # Where no size is allowed, the least gives the other coordinates the most room.
            return best.where(worth > -math.inf, torch.where(alone[j], least, digits))

        digits = torch.cat([least, (top / 4).round(), (top / 2).round()], 1)
        for _, (j, width) in product(range(_ROUNDS), enumerate(self._counts)):
            shares = torch.linspace(0, 1, min(_SCAN, width - 1), device=x.device, dtype=x.dtype)[
                :, None
            ]
            digits = tried(digits, j, torch.cat([least, (shares * top).round()], 1)[:, None])
            stride = top[:, None] / (_SCAN - 1)
            for _ in range(math.ceil(math.log(max(1, (width - 2) / (_SCAN - 1)), 3))):
                stride = stride / 3
                near = (
                    digits[:, :, None]
                    + x.new_tensor([[-2], [-1], [1], [2]]) * (stride - 1e-6).ceil()
                )
                digits = tried(digits, j, near.clamp(min=0).minimum(top[:, None]))
        digits = best_of(digits[:, None])[0]
        for turn in range(_EXCHANGES):
            changes = x.new_tensor(_exchanges(size))
            near = (digits + changes).clamp(min=0).minimum(top).where(changes != 0, digits)
            digits, worth = best_of(
                near[:, None], min(count, len(changes)) if turn == _EXCHANGES - 1 else 1
            )
        return choices.sizes(digits), worth[:, 0]


def _exchanges(size: int) -> list[list[int]]:
    """No change, and one unit either way in one coordinate, in two, or in all."""
    groups = [group for count in range(3) for group in combinations(range(size), count)]
    return [
        [dict(zip(group, ways, strict=True)).get(j, 0) for j in range(size)]
        for group in groups
        for ways in product((-1, 1), repeat=len(group))
    ] + [[way] * size for way in (-2, -1, 1, 2)]
