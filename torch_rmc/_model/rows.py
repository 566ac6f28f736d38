"""Working on some rows of a batch, in a way that an exported rule or a CUDA graph can follow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

import torch
from torch import Tensor


class Recorder(Protocol):
    """Notes each operation while a rule is exported. No branch may then depend on the states."""

    def subset(self, mask: Tensor) -> Tensor:
        """Indices that stand for the rows of a flat mask. There are always some."""

    def merged(self, index: Tensor, whole: Tensor, part: Tensor) -> Tensor: ...

    def require_finite(self, values: Tensor, message: str) -> None: ...

    def watched(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]: ...

    def peek(self, flag: Tensor) -> bool: ...


RECORDER: ContextVar[Recorder | None] = ContextVar("recorder", default=None)
recorder = RECORDER.get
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
    return not (recorder() or _padded.get())


def seen_now(flag: Tensor) -> bool:
    """A fact about the model, which an exported rule takes to hold for all states."""
    listener = recorder()
    return listener.peek(flag) if listener else bool(flag)


class Rows:
    """The entries of a mask, `(n,)` or `(n, c)`, that are true. False if there are none."""

    def __init__(self, mask: Tensor) -> None:
        self.shape, self.listener, flat = mask.shape, recorder(), mask.flatten()
        self.gapped = flat if _padded.get() else None
        if self.listener:
            self.index = self.listener.subset(flat)
        elif self.gapped is None:
            self.index = flat.nonzero()[:, 0]
        else:
            rows = torch.arange(len(flat), device=flat.device)
            self.index = rows.where(flat, flat.byte().argmax())

    def __bool__(self) -> bool:
        return len(self.index) > 0

    def of(self, whole: Tensor) -> Tensor:
        return whole.flatten(0, len(self.shape) - 1).index_select(0, self.index)

    def of_states(self, x: Tensor) -> Tensor:
        """For a mask `(n, c)`, the row of `x` that each entry belongs to."""
        return x.index_select(0, self.index // self.shape[1])

    def into(self, whole: Tensor, part: Tensor) -> Tensor:
        """A copy of `whole`, with `part` in these rows."""
        flat = whole.flatten(0, len(self.shape) - 1)
        if self.listener:
            return self.listener.merged(self.index, flat, part).reshape(whole.shape)
        if self.gapped is not None:
            return part.where(self.gapped.view(-1, *[1] * (part.ndim - 1)), flat).reshape_as(whole)
        return flat.index_copy(0, self.index, part).reshape(whole.shape)
