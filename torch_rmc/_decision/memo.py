"""On a lattice, paths meet the same states over and over. Each is decided once."""

from collections.abc import Callable
from threading import Lock

import torch
from torch import Tensor

from .._model.keys import Keys, StateIndex
from .._model.rows import Rows
from .maximisers import Offer

_MOST_NUMBERS = 2**23  # for all the steps of a policy


class Memo:
    def __init__(self, keys: Keys, steps: int) -> None:
        self._index, self._lock = StateIndex(keys), Lock()
        self._offers: list[Offer] = []
        self._most = _MOST_NUMBERS // (steps * len(keys.origin))

    def __call__(self, decide: Callable[[Tensor], Offer], x: Tensor) -> Offer:
        with self._lock:
            index, offers = self._index, self._offers
            # They are put back only if all goes well, as the model may refuse a state.
            self._index, self._offers = StateIndex(index.keys), []
            known, numbers = len(index), index.add(x)
            if len(index) > known:
                offers = [*offers, decide(index.states[known:])]
                offers = [Offer(*map(torch.cat, zip(*offers, strict=True)))]
            if len(index) <= self._most:
                self._index, self._offers = index, offers
        offer = Offer(*(part.index_select(0, numbers) for part in offers[0]))
        # A state that differs by rounding shares the key, but not quite the move.
        if rows := Rows((index.states.index_select(0, numbers) != x).any(1)):
            return offer.updated(rows, decide(rows.of(x)))
        return offer
