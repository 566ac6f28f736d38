"""A move that also changes coordinates other than its own, as a transfer does."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._runtime.errors import ModelError
from ..bounds import Box
from ..calls import call, finite, shaped
from ..rows import Rows, may_branch
from .base import Corners, Move, crossed_where

_TURNS, _PRECISION = 40, 1e-7
_ZOOMS, _TRIES = 6, 16  # which give that precision too
_RUNGS = 41  # sizes to try where a move is forced, each twice the last


class EffectMove(Move):
    """No limit on `z` can say where the other coordinates meet their bounds. So a move that goes
    too far is drawn back along the line to an anchor: the smallest move that keeps them."""

    spills = True
    effect: Any  # the user's function

    def widen(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        """The user's function is asked about real moves alone, so waiting pays no fee."""
        direct = super().widen(k, x, z)
        if not (rows := Rows((z != 0).any(-1))):
            return direct
        return rows.into(
            direct, rows.of(direct) + self._effect(k, rows.of(x), rows.of(z)) * self.others
        )

    def apply(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        return x + self.widen(k, x, z)

    def _effect(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        name = f"{self.name} effect"
        result = shaped(name, call(name, self.effect, k * self.dt, x, z), x, *x.shape)
        return finite(name, result, self.names, k, x, z)

    def try_out(self, k: int, x: Tensor) -> None:
        z = torch.full_like(self.part(x), self.sign or 1)
        z = self.allowed(z, *self.limits_in(None, k, x)).requires_grad_()
        direct = self.part(self._effect(k, x, z))
        if not ((direct == 0) | torch.isclose(direct, z)).all():
            raise ModelError(
                f"{self.name} effect changes the impulse's own coords {self.coords}, which move by "
                "z alone. Expected zeros in those columns"
            )

    def limits_in(self, box: Box | None, k: int, x: Tensor) -> Corners:
        lower, upper = self.outer_limits(box, k, x)
        if box is None:
            return lower, upper
        return crossed_where(~self._anchor(box, k, x.detach(), lower, upper)[1], lower, upper)

    def kept_in(
        self, box: Box | None, k: int, x: Tensor, z: Tensor, region: Corners | None = None
    ) -> Tensor:
        if box is None and region is None:
            return z
        y = self.apply(k, x, z)
        if not (rows := Rows((y.clamp(*self._room(box, k, region, x, True)) != y).any(-1))):
            return z
        x, far, end = (rows.of(table).detach() for table in (x, z, y))
        near = self._anchor(box, k, x, *self.outer_limits(box, k, x))[0]
        start = self.apply(k, x, near)
        ends = torch.stack([torch.cat([near, start], 1), torch.cat([far, end], 1)])
        room = (torch.stack(self._room(box, k, region, start, loose)) for loose in (False, True))
        return rows.into(z, (self._farthest if may_branch() else self._zoomed)(k, x, ends, *room))

    def _room(
        self, box: Box | None, k: int, region: Corners | None, start: Tensor, loose: bool
    ) -> Corners:
        """Where a move may end. `loose` allows for rounding."""
        low, high = torch.full_like(start, -math.inf), torch.full_like(start, math.inf)
        if region is not None:
            low = region[0].minimum(start).where(self.others, low)
            high = region[1].maximum(start).where(self.others, high)
        if box is not None:
            low = low.maximum(box.at(k)[0] - loose * box.slack)
            high = high.minimum(box.at(k)[1] + loose * box.slack)
        return low, high

    def _farthest(self, k: int, x: Tensor, ends: Tensor, room: Tensor, loose: Tensor) -> Tensor:
        """The last move that stays in the `room`, between two `ends`: a near one that does and a
        far one, each `z` beside the state it leads to. Secants, which are exact for a linear
        effect, take turns with halvings."""
        m, rows = self.size, torch.arange(len(x), device=x.device)
        fine = _PRECISION * (ends[1] - ends[0])[:, :m].abs().amax(1)
        for turn in range(_TURNS):
            near, far = ends[:, rows]
            start, end, apart = near[:, m:], far[:, m:], (far - near)[:, :m].abs()
            shares = (end.clamp(*room[:, rows]) - start) / (end - start)
            share = shares.nan_to_num(1).clamp(0, 1).amin(1) * (1 - _PRECISION / 100)
            if self.sizes.unit is None:
                left = share * apart.amax(1) > fine[rows]
            else:
                left = (apart > self.sizes.unit / 2).any(1)
            rows, near, far, share = rows[left], near[left], far[left], share[left, None]
            if not len(rows):
                break
            z = near[:, :m].lerp(far[:, :m], 0.5 if turn % 2 or self.integer else share)
            y = self.apply(k, x[rows], self.sizes.round(z))
            ends[(y.clamp(*loose[:, rows]) != y).any(1).long(), rows] = torch.cat([z, y], 1)
        near, far = ends
        fits = (far[:, m:].clamp(*loose) == far[:, m:]).all(1, keepdim=True)
        return self.sizes.round(torch.where(fits, far, near)[:, :m])

    def _zoomed(self, k: int, x: Tensor, ends: Tensor, room: Tensor, loose: Tensor) -> Tensor:
        """The same in a few rounds of many tries, as an exported rule cannot stop a loop early."""
        m = self.size
        shares = torch.linspace(0, 1, _TRIES + 1, device=x.device, dtype=x.dtype)[:, None]
        ends, starts = ends[..., :m].transpose(0, 1), x[:, None].expand(-1, _TRIES, -1)
        low, high, both = *loose[:, :, None], torch.arange(2, device=x.device)[:, None]
        for _ in range(_ZOOMS):
            z = ends[:, :1].lerp(ends[:, 1:], shares)
            y = self.apply(k, starts, self.sizes.round(z[:, 1:]))
            last = (y.clamp(low, high) == y).all(2).cumprod(1).sum(1)[:, None, None]
            ends = z.gather(1, (last + both).clamp(max=_TRIES).expand(-1, -1, m))
        return self.sizes.round(ends[:, 0])

    def _anchor(
        self, box: Box | None, k: int, x: Tensor, lower: Tensor, upper: Tensor
    ) -> tuple[Tensor, Tensor]:
        """For each state a move that keeps the bounds, and whether there is one."""
        offered = (lower <= upper).all(1)
        anchor = self.allowed(torch.zeros_like(lower), lower, upper) * offered[:, None]
        if box is None:
            return anchor, offered
        anchor = self.snapped(k, x, anchor)
        if not (rows := Rows(~self.admits(box, k, x, anchor, self.apply(k, x, anchor)) & offered)):
            return anchor, offered
        x = rows.of(x)
        tries = self._ladder(box, k, x, rows.of(lower)[:, None], rows.of(upper)[:, None])
        starts = x[:, None].expand(*tries.shape[:2], -1)
        tries = self.snapped(k, starts, tries)
        good = self.admits(box, k, starts, tries, self.apply(k, starts, tries))
        any_good, first = good.max(1)
        chosen = tries[torch.arange(len(x), device=x.device), first]
        return rows.into(anchor, chosen), rows.into(offered, any_good)

    def _ladder(self, box: Box, k: int, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """Ever larger moves, of all coordinates and of each alone, either way."""
        scale = torch.cat([x, box.inside(k, x)], 1).abs().amax(1).clamp(min=1e-6)
        rungs = torch.logspace(-30, 10, _RUNGS, 2, device=x.device, dtype=x.dtype)
        ways = torch.eye(self.size, device=x.device, dtype=x.dtype)
        ways = torch.cat([ways, ways.sum(0, keepdim=True)][: min(self.size, 2)])
        ways = self.sign * ways if self.sign else torch.cat([ways, -ways])
        tries = scale[:, None, None] * (rungs[:, None, None] * ways).flatten(0, 1)
        return self.allowed(tries, lower, upper)
