"""The operations of a decision, as data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

SUBSET, MERGED, REQUIRE = "subset", "merged", "require"  # the operations that are not torch's


@dataclass(frozen=True)
class Slot:
    """A tensor that an earlier step made. Number 0 is the states."""

    number: int


@dataclass(frozen=True)
class Multiple:
    """Of the size of subset number `scope`. Number 0 is the batch."""

    factor: int
    scope: int


@dataclass(frozen=True)
class Constant:
    name: str


@dataclass(frozen=True)
class Step:
    operation: Any
    arguments: list[Any]
    keywords: dict[str, Any]
    results: tuple[int, ...]
    source: str  # the user's function that it came from
    writes: bool  # whether it works in place


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, dict):
        return {key: mapped(function, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [mapped(function, item) for item in value]
    return function(value)


def leaves(value: Any) -> list[Any]:
    collected: list[Any] = []
    mapped(collected.append, value)
    return collected


def tensors_in(value: Any) -> list[Tensor]:
    return [leaf for leaf in leaves(value) if isinstance(leaf, Tensor)]
