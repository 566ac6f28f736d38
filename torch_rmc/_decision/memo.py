"""On a lattice the same states come up over and over. Each is worked on once."""

from collections.abc import Callable, Sequence
from threading import Lock

from torch import Tensor

from .._model.calls import checks_deferred
from .._model.keys import GrowingRows, KeyIndex, Keys

_MOST_STATES, _STEPS = 2**22, 32  # for the steps of a policy in all, if it has no more than so many


class Memo:
    """What a function of states has answered, as tables with a row for each."""

    def __init__(self, keys: Keys, steps: int) -> None:
        self._keys, self._lock, self._most = keys, Lock(), _MOST_STATES // min(steps, _STEPS)
        self._held: tuple[KeyIndex, list[GrowingRows]] | None = None

    def __call__(self, function: Callable[[Tensor], Sequence[Tensor]], x: Tensor) -> list[Tensor]:
        with self._lock:
            # They are put back only if all goes well, as the model may refuse a state.
            (index, tables), self._held = self._held or (KeyIndex(self._keys.multipliers), []), None
            numbers, new = index.add(self._keys(x))
            if len(new):
                with checks_deferred(apart=True):  # or a NaN would be kept, and refused only once
                    answers = function(x[new])
                tables = tables or [GrowingRows() for _ in answers]
                for table, rows in zip(tables, answers, strict=True):
                    table.add(rows)
            columns = sum(table.numbers for table in tables) // len(index)
            if len(index) * (1 + columns / 4) <= self._most:
                self._held = index, tables
            return [table[numbers] for table in tables]
