"""Telling a model that refuses a state from a fault of the package or of the machine.

Probes ask about states for which the model was not written. Whatever it raises there only rules a
simplification out. An error that a sensible path meets is raised on that path.
"""

from collections.abc import Callable
from types import TracebackType
from typing import TypeVar

import torch

from .._runtime.errors import ModelError

T = TypeVar("T")
_NOTE = "raised in "
_OF_THE_MACHINE = ("CUDA error", "DefaultCPUAllocator")  # as torch's messages begin


class Blaming:
    """Notes on any error within that it comes from the model's function of this `name`."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, _: TracebackType | None) -> None:
        if isinstance(error, Exception) and not (_noted(error) or _of_the_machine(error)):
            error.add_note(_NOTE + self.name)


class Refusal:
    """Ends its block, and keeps the `error`, if the model refuses what it is asked."""

    error: BaseException | None = None

    def __enter__(self) -> "Refusal":
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: TracebackType | None) -> bool:
        if isinstance(error, ModelError) or error is not None and _noted(error):
            self.error = error.with_traceback(None)  # which would keep its tensors alive
        return self.error is not None


def attempt(ask: Callable[[], T]) -> T | None:
    """`None` if the model refuses."""
    with Refusal():
        return ask()
    return None


def _noted(error: BaseException) -> bool:
    return any(note.startswith(_NOTE) for note in getattr(error, "__notes__", ()))


def _of_the_machine(error: Exception) -> bool:
    first_line = str(error).partition("\n")[0]
    out_of_memory = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return out_of_memory or any(words in first_line for words in _OF_THE_MACHINE)
