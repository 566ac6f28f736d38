"""An impulse between levels: one evaluation of Q-hat gives them all, and all are tried."""

from typing import ClassVar

import torch
from torch import Tensor

from .._model.impulses.base import Move
from .._model.rows import Rows, may_branch
from .argmax import Offer, best_of
from .maximisers import Maximiser
from .q_function import QFunction

_FEWEST_FOR_A_BAND = 6


def switches(q: QFunction, move: Move) -> bool:
    levels = q.encoding.levels
    return levels is not None and set(move.coords) <= set(levels.listed)


class Switch(Maximiser):
    code: ClassVar[int] = 6

    def __init__(self, q: QFunction, move: Move) -> None:
        super().__init__(q, move)
        assert q.encoding.levels is not None
        self.levels, coords = q.encoding.levels, q.encoding.levels.listed
        self._moved = torch.tensor([coords.index(i) for i in move.coords], device=q.model.device)
        self._goals = self.levels.values[:, self._moved]
        others = self.levels.values[
            :, [i for i, coord in enumerate(coords) if coord not in move.coords]
        ]
        # The levels that each level can lead to: those that agree in the other coordinates.
        self._open = (others[:, None] == others).all(2) if others.shape[1] else None

    def offer(self, x: Tensor) -> Offer:
        table = self.q.with_table(x)[1]
        assert table is not None
        return self.offer_given(x, table)

    def offer_given(self, x: Tensor, table: Tensor) -> Offer:
        move, levels, k = self.move, self.levels, self.q.k
        lower, upper = (limit[:, None] for limit in move.limits(k, x))
        start = move.part(x)[:, None]
        band = self._band(start + lower, start + upper)
        wanted = (self._goals if band is None else self._goals[band]) - start
        z = move.allowed(wanted, lower, upper)
        allowed = (z != 0).any(2) & (lower <= upper).all(2)
        if levels.blended:  # a move that the limits cut short is as good a candidate
            values = levels.read(table, start + z)
        else:
            values = table if band is None else table.gather(1, band)
            allowed &= ((z - wanted).abs_() <= levels.tolerance[self._moved]).all(2)
        if self._open is not None:
            allowed &= self._open[levels.index(levels.part(x)[:, None])[:, 0]]
        rewards = move.rewards(k, x, z, allowed)
        return best_of(z, rewards, self._with_running(x, z, allowed, values + rewards)).if_any()

    def worth_asking(self, x: Tensor, to_beat: Tensor) -> None:
        return None

    def _band(self, lowest: Tensor, highest: Tensor) -> Tensor | None:
        """For each state a run of levels that holds all within its limits, if that is narrow."""
        levels = self.levels
        if len(levels.coords) > 1 or len(levels) < _FEWEST_FOR_A_BAND or not may_branch():
            return None
        if levels.blended:
            first, last = levels.below(lowest[..., 0]), levels.below(highest[..., 0]) + 1
        else:
            first, last = levels.index(lowest), levels.index(highest)
        width = max(1, int((last - first).max()) + 1)
        if 2 * width > len(levels):
            return None
        return (first + torch.arange(width, device=first.device)).clamp_(max=len(levels) - 1)

    def _with_running(self, x: Tensor, z: Tensor, allowed: Tensor, values: Tensor) -> Tensor:
        """The table has the running reward of the level that a state is at."""
        model, k = self.q.model, self.q.k
        if model.problem.running_reward is None or not (rows := Rows(allowed)):
            return values
        after = model.running(k, self.move.apply(k, rows.of_states(x), rows.of(z)))
        return rows.into(values, rows.of(values) + (after - rows.of_states(model.running(k, x))))
