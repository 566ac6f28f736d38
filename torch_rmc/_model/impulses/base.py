"""What every impulse has: as the user describes it, and as a move on a device."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..arguments import (
    spread,
    store,
    whole,
)
from ..bounds import Box, room
from ..names import Names
from ..rows import Rows
from ..sizes import Sizes

Bound = float | Sequence[float | None] | None
Corners = tuple[Tensor, Tensor]


T = TypeVar("T")


class Impulse:
    coords: Sequence[int | str] | None
    parts: tuple["Impulse", ...] = ()  # of one that is made of others
    # For each of `coords`: the coordinate that its limits read, and any that it draws on.
    reads: tuple[int, ...] | None = None
    sources: tuple[int | None, ...] | None = None

    def _per_item(self) -> dict[str, Any]:
        raise NotImplementedError

    def _bind(self, index: int, x0: Tensor, dt: float, names: Names) -> list["Move"]:
        raise NotImplementedError

    def _bind_whole(self, index: int, x0: Tensor, dt: float, names: Names) -> "Move":
        return self._bind(index, x0, dt, names)[0]


def changed(impulse: T, **fields: Any) -> T:
    """A copy, with no checks."""
    impulse = copy(impulse)
    store(impulse, **fields)
    return impulse


def whole_move(impulse: Impulse, index: int, x0: Tensor, dt: float, names: Names) -> "Move":
    """One move for both directions."""
    return impulse._bind_whole(index, x0, dt, names)


def moves_of(impulse: Impulse, index: int, x0: Tensor, dt: float, names: Names) -> list["Move"]:
    """What the solver works with, on the device and in the dtype of `x0`."""
    return impulse._bind(index, x0, dt, names)


def coords_of(impulse: Impulse, dim: int) -> list[int]:
    """For an impulse of a `Problem`, which has put numbers in place of any names. Parts may share
    a coordinate, which then comes more than once."""
    if impulse.parts:
        return [i for part in impulse.parts for i in coords_of(part, dim)]
    return list(range(dim) if impulse.coords is None else map(int, impulse.coords))


def with_indices(name: str, impulse: Impulse, names: Names, set_apart: Sequence[int] = ()) -> Any:
    """An impulse on all coordinates leaves out those that are `set_apart` for controls."""
    if impulse.parts:
        parts = (with_indices(*pair, names, set_apart) for pair in parts_of(name, impulse))
        return changed(impulse, parts=tuple(parts))
    if impulse.coords is None and set_apart:
        return changed(impulse, coords=tuple(i for i in range(names.dim) if i not in set_apart))
    if not any(isinstance(coord, str) for coord in impulse.coords or ()):
        return impulse
    coords = [
        names.index(coord, f"coordinate of {name}") if isinstance(coord, str) else coord
        for coord in impulse.coords or ()
    ]
    return changed(impulse, coords=checked_coords(f"{name} coords", coords))


def parts_of(name: str, impulse: Impulse) -> list[tuple[str, Impulse]]:
    return [(f"{name} part {i}", part) for i, part in enumerate(impulse.parts)]


def per_item(impulse: Impulse) -> dict[str, Any]:
    """The parameters that hold one number for each coordinate moved."""
    return impulse._per_item()


def check_impulse(name: str, impulse: Impulse, dim: int) -> None:
    for pair in parts_of(name, impulse):
        check_impulse(*pair, dim)
    if not (coords := coords_of(impulse, dim)):
        raise ValueError(f"{name} has nothing to move, as every coordinate is a Control")
    if max(coords) >= dim:
        raise ValueError(
            f"{name} coords are {coords}, expected 0 to {dim - 1}: x0 has dimension {dim}"
        )
    for parameter, value in per_item(impulse).items():
        spread(f"{name} {parameter}", value, len(coords))
    if getattr(impulse, "effect", None) and len(coords) == dim:
        raise ValueError(f"{name} has an effect, but no coordinate outside its coords to act on")


def require_overlap(name: str, impulse: Impulse, box: list[list[float]], names: Names) -> None:
    """With bounds that never change, an impulse must be able to end within them."""
    given, coords = per_item(impulse), coords_of(impulse, len(box[0]))
    sides = ("target",) * 2 if "target" in given else ("lower bounds", "upper bounds")
    for side, label in enumerate(sides):
        for i, value in zip(
            coords,
            spread(label, given.get(label, math.nan), len(coords)),
            strict=True,
        ):
            limit = box[1 - side][i]
            if value > limit if side == 0 else value < limit:
                raise ValueError(
                    f"{name} has {label} of {value:g} in {names.coordinate(i)}, beyond the "
                    f"problem's {('upper', 'lower')[side]} bound of {limit:g}"
                )


def checked_coords(name: str, value: Any) -> tuple[int | str, ...] | None:
    if value is None:
        return None
    items = value if isinstance(value, list | tuple) else np.atleast_1d(value).tolist()
    coords = tuple(item if isinstance(item, str) else whole(name, item, least=0) for item in items)
    if not coords or len(set(coords)) < len(coords):
        raise ValueError(f"{name} must name one coordinate or more, each once, got {value}")
    return coords


class Move(ABC):
    """Here `z` has one column for each coordinate that the impulse controls."""

    sign = 0  # 1 if it only raises, and -1 if it only lowers
    conditional = False  # whether some states allow no move at all
    resets = False  # whether it has one target, and so no size to choose
    ruled = False  # whether it has order rules
    spills = False  # whether its limits alone cannot keep it in bounds, as with an effect
    linear = False  # whether its reward is so in the size, but for fixed costs
    shares = False  # whether it has parts that compete, for a limit or a stock
    overlaps = False  # whether a coordinate is changed by more than its own size
    bundles: Sequence[Tensor] = ()  # masks of the parts that have several columns
    rivalry: Tensor | None = None  # (size, size): ones for the parts that draw on one stock
    sizes = Sizes()
    room: Tensor | None = None  # two corners beyond which it takes no coordinate
    box: Box | None = None  # in which a move must end
    labels: Mapping[int, str] = {}  # of the columns that have a name

    def __init__(self, impulse: Impulse, index: int, x0: Tensor, dt: float, names: Names) -> None:
        self.name = f"impulses[{index}] ({type(impulse).__name__})"
        self.source, self.dt, self.names = index, dt, names
        self.coords = coords_of(impulse, len(x0))
        self.size = len(self.coords)
        self.moves_all = self.coords == list(range(len(x0)))
        self.index = torch.tensor(self.coords, device=x0.device)
        self.others = torch.ones_like(x0, dtype=torch.bool).index_fill(0, self.index, False)
        self.reads = self.index.new_tensor(impulse.reads) if impulse.reads else None
        self.taken_from = impulse.sources  # which only a move that it is a part of heeds
        self.parameters: list[Any] = [
            value if callable(value) else x0.new_tensor(spread(name, value, self.size))
            for name, value in per_item(impulse).items()
        ]
        self.whole = bool(getattr(impulse, "integer", False))
        if self.whole:
            self.sizes = Sizes(unit=x0.new_ones(self.size))

    @property
    def integer(self) -> bool:
        """Whether it moves by whole units or packs."""
        return self.sizes.unit is not None

    @property
    def signs(self) -> list[int]:
        """That of each column."""
        return [self.sign] * self.size

    @property
    def resetting(self) -> list[bool]:
        """Whether each column has one target, and so no size to choose."""
        return [self.resets] * self.size

    @property
    def spilt(self) -> Tensor:
        """A mask of the coordinates that it may change by more than their own size."""
        return self.others & self.spills

    @property
    def selective(self) -> bool:
        """Whether it may pay to leave some of its columns at exactly zero."""
        return True

    def start(self, x: Tensor) -> Tensor:
        """What its limits are measured from."""
        return self.part(x) if self.reads is None else x.index_select(-1, self.reads)

    def try_out(self, k: int, x: Tensor) -> None:  # noqa: B027
        """Raise for a mistake in its own functions that these states show."""

    def require_sense(self, k: int, x: Tensor) -> None:  # noqa: B027
        """Raise if its limits leave no way to go on in one of these states, which do occur."""

    @abstractmethod
    def _limits(self, k: int, x: Tensor) -> Corners: ...

    @abstractmethod
    def reward(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        """κ by its formula, so with any fixed cost even where `z` is zero."""

    def confine(self, box: Box) -> None:
        self.box, self.conditional = box, True

    def limits(self, k: int, x: Tensor) -> Corners:
        """They cross in a state where this impulse is not on offer."""
        return self.limits_in(self.box, k, x)

    def limits_in(self, box: Box | None, k: int, x: Tensor) -> Corners:
        return self.outer_limits(box, k, x)

    def outer_limits(self, box: Box | None, k: int, x: Tensor) -> Corners:
        """Without asking whether any move between them keeps the bounds with its effect."""
        lower, upper = self._limits(k, x)
        if box is None:
            return self.sizes.limits(lower, upper)
        slack, (down, up) = self.part(box.slack), room(self.part(x), *self.part(box.at(k)))
        # A bound that is missed by rounding alone counts as met.
        low = lower.maximum(down.masked_fill((down > 0) & (down <= slack), 0))
        high = upper.minimum(up.masked_fill((up < 0) & (up >= -slack), 0))
        touching, only = (low > high) & (low <= high + slack) & (lower <= upper), low.minimum(upper)
        low, high = self.sizes.limits(only.where(touching, low), only.where(touching, high))
        if self.spills or self.moves_all:
            return low, high
        return crossed_where((box.broken(k, x) & self.others).any(1), low, high)

    def limits_near(
        self, k: int, x: Tensor, low: Tensor, high: Tensor, limits: Corners | None = None
    ) -> Corners:
        """The `limits`, narrowed as far as they can be to targets between two corners."""
        return self.sizes.narrowed(*(limits or self.limits(k, x)), *self.aims(k, x, low, high))

    def aims(self, k: int, x: Tensor, low: Tensor, high: Tensor) -> Corners:
        """The sizes that can end between two corners, whatever the limits."""
        return self.part(low - x), self.part(high - x)

    def snapped(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        """A move between the limits, taken out of any gap that they hide."""
        return z

    def admits(self, box: Box | None, k: int, x: Tensor, z: Tensor, y: Tensor) -> Tensor:
        """Whether moves between the limits, which end in `y`, keep the box and any shared limit."""
        return ~box.outside(k, y) if box else torch.ones_like(y[..., 0], dtype=torch.bool)

    def acts(self, z: Tensor) -> Tensor:
        """Whether moves are of the kind that this one stands for."""
        return (z != 0).any(-1)

    def sizes_for(self, k: int, x: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """The best allowed move that makes each `change`, `(n, d)`, and whether there is one."""
        lower, upper = self.limits_in(None, k, x)
        offered = (lower <= upper).all(1)
        z = self.allowed(self.part(change), lower, upper).where(offered[:, None], 0)
        z = self.kept_in(None, k, x, z)
        return z, offered & (mismatch(x, self.widen(k, x, z), change) == 0)

    def kept(self, k: int, x: Tensor, z: Tensor, region: Corners | None = None) -> Tensor:
        """A move within the limits, cut short if its effect on other coordinates would break the
        bounds or take them further out of `region`."""
        return self.kept_in(self.box, k, x, z, region)

    def kept_in(
        self, box: Box | None, k: int, x: Tensor, z: Tensor, region: Corners | None = None
    ) -> Tensor:
        return z

    def rewards(self, k: int, x: Tensor, z: Tensor, allowed: Tensor) -> Tensor:
        """κ of several moves `(n, c, size)` from each state, and minus infinity where they are
        not `allowed`. The user's function is not asked about those."""
        rewards, rows = x.new_full(allowed.shape, -math.inf), Rows(allowed)
        return (
            rows.into(rewards, self.reward(k, rows.of_states(x), rows.of(z))) if rows else rewards
        )

    def on_offer(self, k: int, x: Tensor) -> Tensor:
        """Whether each state allows some move other than zero."""
        lower, upper = self.limits(k, x)
        return (lower <= upper).all(1) & ((lower != 0) | (upper != 0)).any(1)

    def crossed(self, k: int, x: Tensor) -> Tensor:
        """Whether the user's limits contradict each other in each state."""
        return x.new_zeros(len(x), dtype=torch.bool)

    def allowed(self, z: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """The allowed move that is nearest to `z`."""
        return self.sizes.allowed(z, lower, upper)

    def towards(self, k: int, x: Tensor, goal: Tensor) -> Tensor:
        """The allowed move that ends nearest to `goal`, `(n, d)`. Zero where none is allowed."""
        lower, upper = self.limits(k, x)
        offered = (lower <= upper).all(1, keepdim=True)
        z = self.allowed(self.part(goal - x), lower, upper).where(offered, 0)
        return self.widen(k, x, self.kept(k, x, z).where(offered, 0) if self.spills else z)

    def part(self, x: Tensor) -> Tensor:
        """The controlled coordinates of `x`."""
        if self.moves_all:
            return x
        return x.narrow(-1, self.coords[0], 1) if self.size == 1 else x.index_select(-1, self.index)

    def shift(self, x: Tensor, z: Tensor) -> Tensor:
        """`x` with `z` added to the controlled coordinates, and no effect on others."""
        return x + z if self.moves_all else x.index_add(-1, self.index, z)

    def apply(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        return self.shift(x, z)

    def widen(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        """What `z` does to every coordinate of `x`."""
        return z if self.moves_all else self.shift(torch.zeros_like(x), z)


def mismatch(x: Tensor, change: Tensor, wanted: Tensor) -> Tensor:
    slack = 1e-6 * (x.abs() + wanted.abs())  # admits a rule computed in float32
    return ((change - wanted).abs() - slack).clamp(min=0).sum(-1)


def crossed_where(rows: Tensor, lower: Tensor, upper: Tensor) -> Corners:
    return lower.masked_fill(rows[:, None], 1), upper.masked_fill(rows[:, None], 0)
