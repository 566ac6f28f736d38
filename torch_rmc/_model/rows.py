"""Working on some rows of a batch, in a way that an exported rule or a CUDA graph can follow."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_padded = ContextVar("padded", default=False)


@contextmanager
def padded() -> Iterator[None]:
    """`Rows` are then always as many as their mask has, so nothing is read from the device. The
    first that is true, or else the very first, fills the gaps."""
    token = _padded.set(True)
    try:
        yield
    finally:
        _padded.reset(token)


def may_branch() -> bool:
    """Whether the work that is done may depend on the states."""
    return not _padded.get()


def in_chunks(x: Tensor, rows: int) -> tuple[Tensor, ...]:
    return x.split(rows) if may_branch() and len(x) > rows else (x,)


class Rows:
    """The entries of a mask, `(n,)` or `(n, c)`, that are true. False if there are none."""

    def __init__(self, mask: Tensor) -> None:
        self.shape = mask.shape
        flat = self._flat(mask)
        self.gapped = flat if _padded.get() else None
        if self.gapped is None:
            self.index = flat.nonzero()[:, 0]
        else:
            rows = torch.arange(len(flat), device=flat.device)
            self.index = rows.where(flat, flat.byte().argmax())

    def __bool__(self) -> bool:
        return self.gapped is not None or len(self.index) > 0

    def of(self, whole: Tensor) -> Tensor:
        return self._flat(whole).index_select(0, self.index)

    def of_states(self, x: Tensor) -> Tensor:
        """For a mask `(n, c)`, the row of `x` that each entry belongs to."""
        return x.index_select(0, self.index // self.shape[1])

    def into(self, whole: Tensor, part: Tensor) -> Tensor:
        """A copy of `whole`, with `part` in these rows."""
        if self.gapped is None:
            flat = self._flat(whole).index_copy(0, self.index, part)
        else:
            flat = part.where(self.gapped[:, *[None] * (part.ndim - 1)], self._flat(whole))
        return flat if len(self.shape) == 1 else flat.reshape_as(whole)

    def _flat(self, whole: Tensor) -> Tensor:
        """An idle operation would count as much as any other in an exported rule."""
        return whole if len(self.shape) == 1 else whole.flatten(0, len(self.shape) - 1)
