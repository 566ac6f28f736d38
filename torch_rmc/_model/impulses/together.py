"""One impulse made of parts, any of which can be taken in the same period."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from torch import Tensor

from ..arguments import function, number, spread
from ..names import Names, checked_names
from .base import Impulse, Move, changed, coords_of, per_item, whole_move
from .control import Control
from .linear import SIGNS, LinearImpulse
from .sharing import SharedLimit, SharingMove


@dataclass(frozen=True)
class Together(Impulse):
    """Made by `together`. No move takes a coordinate beyond the corners `room`, or further so."""

    parts: tuple[Impulse, ...]
    fixed_cost: float = 0
    limit: SharedLimit | None = None
    room: tuple[Sequence[float], Sequence[float]] | None = None
    names: tuple[str, ...] | None = None

    @property
    def coords(self) -> Sequence[int | str] | None:  # type: ignore[override]
        if any(part.coords is None for part in self.parts):
            return None
        return tuple(dict.fromkeys(coord for part in self.parts for coord in part.coords or ()))

    def _per_item(self) -> dict[str, Any]:
        return {}

    def _bind(self, index: int, x0: Tensor, dt: float, names: Names) -> list[Move]:
        move = self._joined(index, x0, dt, names)
        move.labels = {j: label for j, label in enumerate(labels_of(self, names)) if label}
        return [move]

    def _joined(self, index: int, x0: Tensor, dt: float, names: Names) -> Move:
        moves: list[Move] = []
        apart: list[bool] = []
        for kind, run in groupby(enumerate(self.parts), lambda pair: _kind(pair[1], len(x0))):
            numbered = list(run)
            if kind:
                numbered = [(numbered[0][0], _merged([part for _, part in numbered], len(x0)))]
            for j, part in numbered:
                moves.append(whole_move(part, index, x0, dt, names))
                moves[-1].name = f"impulses[{index}] part {j} ({type(part).__name__})"
                apart.append(bool(kind))
        if apart == [True] and self._plain(part, len(x0)):
            return whole_move(changed(part, fixed_cost=self.fixed_cost), index, x0, dt, names)
        return SharingMove(self, index, x0, dt, names, moves, apart)

    def _plain(self, merged: Any, dim: int) -> bool:
        """Whether that one linear impulse says all."""
        coords, sign = coords_of(merged, dim), SIGNS[merged.direction]
        forcing = merged.bounds and any(map(math.isfinite, merged.bounds[sign < 0]))
        shared = self.limit or self.room or merged.sources or len(set(coords)) < len(coords)
        return not (forcing or shared)


def together(
    *impulses: Impulse,
    fixed_cost: float = 0,
    limit: Callable[[float, Tensor, Tensor], Tensor] | None = None,
    names: Sequence[str] | None = None,
) -> Impulse:
    """One impulse made of these, any of which can be taken in the same period. Their moves,
    effects and rewards add, and `fixed_cost` is paid once. Each part sees the state before all.

    `limit(t, x, z)` gets the whole move, `(n, d)`, and gives `(n,)` or `(n, m)` figures that must
    be at most zero. `Problem.bounds` holds for the sum.

    With `names` for the parts, `Policy.decide` gives each one's own amount.
    """
    if not impulses:
        raise ValueError("together needs one impulse or more")
    for i, part in enumerate(impulses):
        if isinstance(part, Control):
            raise TypeError(
                f"part {i} of together is a Control, which is set beside any impulse already. "
                "List it among the problem's impulses"
            )
        if not isinstance(part, Impulse):
            hint = ". Write together(*parts)" * isinstance(part, list | tuple)
            raise TypeError(f"part {i} of together must be an impulse, got {part!r}{hint}")
    if limit is not None:
        function("together limit", limit, "(t, x, z)")
    if (given := checked_names(names)) is not None and len(given) != len(impulses):
        raise ValueError(
            f"together names has {len(given)} entries, expected {len(impulses)}: one for each part"
        )
    fee = number("together fixed_cost", fixed_cost, least=0)
    return Together(impulses, fee, limit, names=given)


def labels_of(impulse: Impulse, names: Names) -> list[str | None]:
    """For each column: its part's name, with the coordinate's if the part moves several."""
    if not isinstance(impulse, Together):
        return [None] * len(coords_of(impulse, names.dim))
    labels: list[str | None] = []
    for j, part in enumerate(impulse.parts):
        inner = labels_of(part, names)
        if impulse.names is None:
            labels += inner
        elif len(inner) == 1:
            labels.append(impulse.names[j])
        else:
            pairs = zip(inner, part.reads or coords_of(part, names.dim), strict=True)
            labels += [f"{impulse.names[j]}_{own or names.column(i)}" for own, i in pairs]
    return labels


def _kind(part: Impulse, dim: int) -> tuple[str, bool] | None:
    """Neighbours of one kind become one impulse with item costs, so that many cost little time."""
    if not isinstance(part, LinearImpulse) or part.direction == "both":
        return None
    if part.effect or part.max_total or (len(coords_of(part, dim)) > 1):
        return None
    return part.direction, part.integer or part.multiple is not None


def _merged(parts: list[Any], dim: int) -> Impulse:
    def column(name: str) -> tuple[float, ...]:
        return tuple(spread(name, per_item(part)[name], 1)[0] for part in parts)

    coords = tuple(coords_of(part, dim)[0] for part in parts)
    multiples, integer = column("multiple"), all(part.integer for part in parts)
    packed = any(multiples) or (not integer and parts[0].integer)
    bounds = column("lower bounds"), column("upper bounds")
    sources = tuple(part.sources[0] if part.sources else None for part in parts)
    reads = tuple(part.reads[0] if part.reads else i for part, i in zip(parts, coords, strict=True))
    return changed(
        parts[0],
        coords=coords,
        fixed_cost=0.0,
        unit_cost=column("unit_cost"),
        item_cost=tuple(
            map(sum, zip(column("item_cost"), (p.fixed_cost for p in parts), strict=True))
        ),
        bounds=bounds if any(part.bounds for part in parts) else None,
        integer=integer,
        min_size=column("min_size"),
        max_size=column("max_size"),
        multiple=tuple(multiple or 1.0 for multiple in multiples) if packed else None,
        sources=sources if any(source is not None for source in sources) else None,
        reads=None if reads == coords else reads,
    )
