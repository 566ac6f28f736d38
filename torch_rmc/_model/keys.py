"""One whole number for each state of a lattice, so that states can be found and told apart."""

import random
from typing import NamedTuple

import torch
from torch import Tensor

# Cells in the least gap between a coordinate's values. Odd, so that no key ends in zeros.
_CELLS = {torch.float64: 65537, torch.float32: 63}
_FEWEST_SLOTS, _SLOTS_EACH = 1024, 4


class Keys(NamedTuple):
    """A hash of the state's cell. Two of a million states share one with a chance of 1e-7."""

    origin: Tensor
    cell: Tensor
    multipliers: Tensor

    @staticmethod
    def of(origin: Tensor, gaps: Tensor) -> "Keys":
        coin = random.Random(0)
        odd = [coin.getrandbits(62) * 2 + 1 for _ in range(len(origin))]
        multipliers = torch.tensor(odd, device=origin.device)
        return Keys(origin, gaps / _CELLS[origin.dtype], multipliers)

    @property
    def gaps(self) -> Tensor:
        return self.cell * _CELLS[self.cell.dtype]

    def rounded(self, x: Tensor) -> Tensor:
        """To a whole number of gaps from the origin."""
        return self.origin + ((x.detach() - self.origin) / self.gaps).round() * self.gaps

    def __call__(self, x: Tensor) -> Tensor:
        cells = (x.detach() - self.origin).div_(self.cell).round_().long()
        return cells.mul_(self.multipliers).sum(-1)


def scrambled(keys: Tensor) -> Tensor:
    """Keys are linear in the state. The high bits of these look random."""
    return (keys ^ (keys >> 29)).mul_(0x5851F42D4C957F2D)


def look_up(ordered: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    """Where each key is among the `ordered` ones, and whether it is there."""
    places = torch.searchsorted(ordered, keys).clamp_(max=len(ordered) - 1)
    return places, ordered.index_select(0, places) == keys


def distinct(keys: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The keys in order and each once, the first row with each, and each row's place among them."""
    ordered, places = keys.unique(return_inverse=True)
    rows = torch.arange(len(keys), device=keys.device)
    first = torch.full_like(ordered, len(keys)).scatter_reduce_(0, places, rows, "amin")
    return ordered, first, places


class GrowingRows:
    """Rows that are only ever added to. Room is doubled, so few are copied."""

    def __init__(self) -> None:
        self._rows: Tensor | None = None
        self._count = self.numbers = 0

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, rows: Tensor) -> Tensor:
        assert self._rows is not None
        return self._rows.index_select(0, rows)

    def add(self, rows: Tensor) -> None:
        old, start, stop = self._rows, self._count, self._count + len(rows)
        if old is None or stop > len(old):
            self._rows = rows.new_empty(2 * stop, *rows.shape[1:])
            if old is not None:
                self._rows[:start] = old[:start]
        assert self._rows is not None
        self._rows[start:stop] = rows
        self._count, self.numbers = stop, self.numbers + rows.numel()

    def whole(self) -> Tensor:
        assert self._rows is not None
        return self._rows[: self._count]


class KeyIndex:
    """Gives each key a number, counting from zero as they are first seen. It is a hash table, in
    which a key whose slot is taken goes to the next."""

    def __init__(self, like: Tensor) -> None:
        self._keys, self._slots = GrowingRows(), like.new_full((_FEWEST_SLOTS,), -1)

    def __len__(self) -> int:
        return len(self._keys)

    def add(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        """The numbers, and for each new number in turn, the first row that has it."""
        known = len(self)
        numbers = self._numbers(keys) if known else torch.full_like(keys, -1)
        if not len(new := (numbers < 0).nonzero()[:, 0]):
            return numbers, new
        fresh, first, places = distinct(keys[new])
        numbers[new] = places + known
        self._keys.add(fresh)
        if _SLOTS_EACH * len(self) > len(self._slots):
            size = 1 << (2 * _SLOTS_EACH * len(self)).bit_length()
            self._slots, known = self._slots.new_full((size,), -1), 0
        self._place(torch.arange(known, len(self), device=keys.device))
        return numbers, new[first]

    def _numbers(self, keys: Tensor, moved: int = 0) -> Tensor:
        numbers = self._slots.index_select(0, self._slot(keys, moved))
        taken = (numbers >= 0) & (self._keys[numbers.clamp(min=0)] != keys)
        if len(rows := taken.nonzero()[:, 0]):
            numbers[rows] = self._numbers(keys[rows], moved + 1)
        return numbers

    def _place(self, numbers: Tensor, moved: int = 0) -> None:
        slots = self._slot(self._keys[numbers], moved)
        free = self._slots[slots] < 0
        self._slots.scatter_reduce_(0, slots, numbers.where(free, -1), "amax")
        if len(left := numbers[self._slots[slots] != numbers]):
            self._place(left, moved + 1)

    def _slot(self, keys: Tensor, moved: int) -> Tensor:
        return ((scrambled(keys) >> 32) + moved).bitwise_and_(len(self._slots) - 1)


class StateIndex:
    """Likewise for states, which it keeps."""

    def __init__(self, keys: Keys) -> None:
        self.keys, self._index, self._states = keys, KeyIndex(keys.multipliers), GrowingRows()
        self._states.add(keys.origin[None][:0])

    def __len__(self) -> int:
        return len(self._states)

    @property
    def states(self) -> Tensor:
        return self._states.whole()

    def add(self, x: Tensor) -> Tensor:
        numbers, new = self._index.add(self.keys(x))
        self._states.add(x.detach()[new])
        return numbers
