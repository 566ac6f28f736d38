"""An impulse that also changes coordinates other than its own, as a transfer does."""

import math

import torch
from torch import Tensor

from .._errors import ModelError
from .bounds import Box
from .calls import call, finite, shaped
from .impulses import GeneralImpulse
from .moves import Corners, GeneralMove, crossed_where

_TURNS, _PRECISION = 40, 1e-7
_RUNGS = 41  # sizes to try where a move is forced, each twice the last


class EffectMove(GeneralMove):
    """No limit on `z` can say where the other coordinates meet their bounds. So a move that goes
    too far is drawn back along the line to an anchor: the smallest move that keeps them."""

    spills = True

    def __init__(
        self, impulse: GeneralImpulse, index: int, x0: Tensor, dt: float, sign: int
    ) -> None:
        super().__init__(impulse, index, x0, dt, sign)
        assert impulse.effect is not None
        self.effect = impulse.effect

    def widen(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        """The user's function is asked about real moves alone, so waiting pays no fee."""
        own = super().widen(k, x, z)
        rows = (z != 0).any(-1).nonzero(as_tuple=True)
        if not len(rows[0]):
            return own
        return own.index_put(rows, self._effect(k, x[rows], z[rows]) * self.others, accumulate=True)

    def apply(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        return x + self.widen(k, x, z)

    def _effect(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        name = f"{self.name} effect"
        result = shaped(name, call(name, self.effect, k * self.dt, x, z), x, *x.shape)
        return finite(name, result, k, x, z)

    def require_apart(self, k: int, x: Tensor, z: Tensor) -> None:
        own = self.part(self._effect(k, x, z))
        if not ((own == 0) | torch.isclose(own, z)).all():
            raise ModelError(
                f"{self.name} effect changes the impulse's own coords {self.coords}, which move by "
                "z alone. Expected zeros in those columns"
            )

    def limits_in(self, box: Box | None, k: int, x: Tensor) -> Corners:
        lower, upper = super().limits_in(box, k, x)
        if box is None:
            return lower, upper
        return crossed_where(~self._anchor(box, k, x.detach(), lower, upper)[1], lower, upper)

    def kept_in(
        self, box: Box | None, k: int, x: Tensor, z: Tensor, region: Corners | None = None
    ) -> Tensor:
        if box is None and region is None:
            return z
        y = self.apply(k, x, z)
        rows = (y.clamp(*self._room(box, k, region, x, True)) != y).any(-1).nonzero(as_tuple=True)
        if not len(rows[0]):
            return z
        x, far = x[rows].detach(), z[rows].detach()
        near = self._anchor(box, k, x, *super().limits_in(box, k, x))[0]
        start = self.apply(k, x, near)
        ends = torch.stack([torch.cat([near, start], 1), torch.cat([far, y[rows].detach()], 1)])
        room = (torch.stack(self._room(box, k, region, start, loose)) for loose in (False, True))
        return z.index_put(rows, self._farthest(k, x, ends, *room))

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

    def _anchor(
        self, box: Box | None, k: int, x: Tensor, lower: Tensor, upper: Tensor
    ) -> tuple[Tensor, Tensor]:
        """For each state a move that keeps the bounds, and whether there is one."""
        offered = (lower <= upper).all(1)
        anchor = self.allowed(torch.zeros_like(lower), lower, upper) * offered[:, None]
        if box is None:
            return anchor, offered
        rows = (box.outside(k, self.apply(k, x, anchor)) & offered).nonzero()[:, 0]
        if len(rows):
            x = x[rows]
            tries = self._ladder(box, k, x, lower[rows, None], upper[rows, None])
            good = ~box.outside(k, self.apply(k, x[:, None].expand(*tries.shape[:2], -1), tries))
            offered[rows], first = good.max(1)
            anchor[rows] = tries[torch.arange(len(rows), device=x.device), first]
        return anchor, offered

    def _ladder(self, box: Box, k: int, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """Ever larger moves, of all coordinates and of each alone, either way."""
        scale = torch.cat([x, box.inside(k, x)], 1).abs().amax(1).clamp(min=1e-6)
        rungs = torch.logspace(-30, 10, _RUNGS, 2, device=x.device).to(x)
        ways = torch.eye(self.size, device=x.device, dtype=x.dtype)
        ways = torch.cat([ways, ways.sum(0, keepdim=True)][: min(self.size, 2)])
        ways = self.sign * ways if self.sign else torch.cat([ways, -ways])
        tries = scale[:, None, None] * (rungs[:, None, None] * ways).flatten(0, 1)
        return self.allowed(tries, lower, upper)
