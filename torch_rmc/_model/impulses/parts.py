"""A move whose columns are those of several others, each of which may also stay at zero."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..names import Names
from ..sizes import side_by_side
from .base import Corners, Move
from .effect import EffectMove

Method = TypeVar("Method", bound=Callable[..., Tensor])


def on_rows(method: Method) -> Method:
    """For a method of `(k, x, …)` that takes rows, so that it takes tables of them too."""

    @wraps(method)
    def on_tables(self: Move, k: int, *tables: Tensor) -> Tensor:
        if tables[-1].ndim == 2:
            return method(self, k, *tables)
        shape = tables[-1].shape[:-1]
        rows = (table.expand(*shape, -1).flatten(0, -2) for table in tables)
        return method(self, k, *rows).unflatten(0, shape)

    return on_tables  # type: ignore[return-value]


class PartsMove(EffectMove):
    """The columns of a part that is `apart` are each a choice of their own."""

    def __init__(
        self,
        impulse: Any,
        index: int,
        x0: Tensor,
        dt: float,
        names: Names,
        parts: list[Move],
        apart: list[bool],
    ) -> None:
        super().__init__(impulse, index, x0, dt, names)
        self.parts, self.widths = parts, [part.size for part in parts]
        self.apart, self.fixed_cost = apart, impulse.fixed_cost
        self.sign = self.signs[0] if len(set(self.signs)) == 1 else 0
        self.whole = all(part.whole for part in parts)
        self.linear, self.conditional = all(part.linear for part in parts), True
        self.sizes = side_by_side([part.sizes.unit for part in parts], self.widths, x0)
        sources = [s for part in parts for s in part.taken_from or [None] * part.size]
        self.takes = x0.new_tensor([source is not None for source in sources])
        self.sources = self.index.new_tensor([source or 0 for source in sources])
        self.transfers = bool(self.takes.any())
        # (size, d): what each column does, but for the effects that are the user's functions
        self.matrix = self._direct(x0.new_zeros(self.size, len(x0)), x0.new_ones(self.size).diag())
        blocks = (
            x0.new_ones(part.size).diag() if alone else x0.new_ones(part.size, part.size)
            for part, alone in zip(parts, apart, strict=True)
        )
        self.groups = torch.block_diag(*blocks)  # the columns that stay at zero together
        self.bundles = [row > 0 for row in self.groups.unique(dim=0) if 1 < row.sum() < self.size]
        self.gapless = all(apart) and all(getattr(part, "gapless", False) for part in parts)

    @property
    def integer(self) -> bool:
        return all(part.integer or part.resets for part in self.parts)

    @property
    def signs(self) -> list[int]:
        return [sign for part in self.parts for sign in part.signs]

    @property
    def resetting(self) -> list[bool]:
        return [resets for part in self.parts for resets in part.resetting]

    def split(self, z: Tensor) -> list[tuple[Move, Tensor]]:
        return list(zip(self.parts, z.split(self.widths, -1), strict=True))

    def try_out(self, k: int, x: Tensor) -> None:
        for part in self.parts:
            if part.on_offer(k, x).all():
                z = torch.full_like(part.part(x), part.sign or 1)
                part.reward(k, x, part.allowed(z, *part.limits(k, x)).requires_grad_())
                part.try_out(k, x)

    def require_sense(self, k: int, x: Tensor) -> None:
        for part in self.parts:
            part.require_sense(k, x)

    def _own_limits(self, k: int, x: Tensor) -> Corners:
        """Those of the parts, and zero for one that is not on offer."""
        lower, upper = map(
            _joined, zip(*(p.limits_in(None, k, x) for p in self.parts), strict=True)
        )
        if self.gapless:
            return lower, upper
        offered = (lower > upper).to(x) @ self.groups == 0
        return lower.where(offered, 0), upper.where(offered, 0)

    def _limits(self, k: int, x: Tensor) -> Corners:
        lower, upper = self._own_limits(k, x)
        return (lower, upper) if self.gapless else (lower.clamp(max=0), upper.clamp(min=0))

    @on_rows
    def snapped(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        """A part is taken if in some column its nearest allowed move is nearer than none."""
        if self.gapless:
            return z
        wanted, at = z.detach(), x.detach()
        ends = (limit.split(self.widths, 1) for limit in self._own_limits(k, at))
        nearest = _joined(
            [
                part.kept_in(None, k, at, part.allowed(size, lower, upper))
                for (part, size), lower, upper in zip(self.split(wanted), *ends, strict=True)
            ]
        )
        taken = ((nearest - wanted).abs() < wanted.abs()).to(z) @ self.groups > 0
        return nearest.where(taken, 0) + (z - wanted)

    def reward(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        total = x.new_full((len(x),), -self.fixed_cost)
        for (part, size), alone in zip(self.split(z), self.apart, strict=True):
            if alone:
                total = total + part.reward(k, x, size)
            else:
                taken = (size != 0).any(1, keepdim=True)
                total = total + part.rewards(k, x, size[:, None], taken).where(taken, 0)[:, 0]
        return total

    def widen(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        change = self._direct(torch.zeros_like(x), z)
        return change + self.effects(k, x, z) if self.has_effects else change

    @property
    def has_effects(self) -> bool:
        return any(part.spills for part in self.parts)

    def effects(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        """What `matrix` leaves out."""
        total = torch.zeros_like(x)
        for part, size in self.split(z):
            if part.spills:
                total = total + part.shift(part.widen(k, x, size), -size)
        return total

    def _direct(self, x: Tensor, z: Tensor) -> Tensor:
        x = self.shift(x, z)
        return x.index_add(-1, self.sources, z * self.takes, alpha=-1) if self.transfers else x


def _joined(tables: Any) -> Tensor:
    return tables[0] if len(tables) == 1 else torch.cat(tables, -1)
