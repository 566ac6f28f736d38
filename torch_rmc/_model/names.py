"""What the coordinates are called, in messages, figures and tables."""

import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._runtime.errors import unknown


class Suggested(tuple[str, ...]):
    """The names of a ready-made problem. They lapse in a variant of another dimension."""


def checked_names(given: Any, dim: int | None = None) -> tuple[str, ...] | None:
    if given is None or isinstance(given, Suggested):
        return given if given and dim in (None, len(given)) else None
    if isinstance(given, Set) and not isinstance(given, type({}.keys())):
        raise TypeError(f"names must be in the order of the coordinates, got the set {given!r}")
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise TypeError(f"names must be text, and none may be empty, got {list(names)}")
    if dim not in (None, len(names)):
        raise ValueError(f"names has {len(names)} entries, expected {dim}: one for each of x0")
    if doubled := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"names has {doubled[0]!r} twice")
    return tuple(map(str, names))


@dataclass(frozen=True)
class Names:
    given: tuple[str, ...] | None
    dim: int

    def index(self, coordinate: int | str, what: str = "coordinate") -> int:
        if isinstance(coordinate, str):
            if self.given is None:
                raise ValueError(f"{what} is {coordinate!r}, but the problem has no names")
            if coordinate not in self.given:
                raise unknown(what, coordinate, self.given)
            return self.given.index(coordinate)
        if not isinstance(coordinate, numbers.Integral) or not 0 <= coordinate < self.dim:
            raise ValueError(f"{what} {coordinate} is out of range, expected 0 to {self.dim - 1}")
        return int(coordinate)

    def in_order(self, what: str, values: Mapping[Any, Any]) -> list[Any]:
        """One for each coordinate, and `None` for those that are left out."""
        by_index = {
            self.index(key, f"a coordinate of {what}"): item for key, item in values.items()
        }
        return [by_index.get(i) for i in range(self.dim)]

    def label(self, i: int) -> str:
        return self.given[i] if self.given else f"x[{i}]"

    def column(self, i: int) -> str:
        return self.given[i] if self.given else "x" if self.dim == 1 else f"x_{i}"

    def coordinate(self, i: int) -> str:
        return f"coordinate {i} ({self.given[i]})" if self.given else f"coordinate {i}"

    def state(self, x: Tensor) -> str:
        if self.given is None:
            return str(x.tolist())
        pairs = zip(self.given, x.tolist(), strict=True)
        return f"[{', '.join(f'{name}={value}' for name, value in pairs)}]"

    def require_same_order(self, what: str, other: Iterable[str] | None) -> None:
        """Coordinates may be renamed, but a name that has moved would be misread."""
        theirs = list(other or ())
        if any(
            name in theirs and theirs.index(name) != i for i, name in enumerate(self.given or ())
        ):
            raise ValueError(
                f"{what} has the coordinates {theirs}, and the problem {list(self.given or ())}"
            )
