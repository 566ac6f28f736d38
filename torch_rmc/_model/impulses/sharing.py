"""Keeping the parts of a move within what they share: stocks, bounds and the user's limit."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._runtime.errors import ModelError
from ..bounds import Box, room
from ..calls import call, finite, shaped, unchecked
from ..names import Names
from ..rows import Rows, may_branch
from .base import Corners
from .parts import PartsMove
from .unmixing import unmixed

SharedLimit = Callable[[float, Tensor, Tensor], Tensor]

_VAST = 1e24  # for an infinity that may be multiplied by zero
_LONGEST_CHAIN = 3  # of stocks that pass on what they get within one period
_HALVINGS, _TURNS, _PRECISION = 8, 12, 1e-7


class SharingMove(PartsMove):
    def __init__(
        self, impulse: Any, index: int, x0: Tensor, dt: float, names: Names, *parts: Any
    ) -> None:
        super().__init__(impulse, index, x0, dt, names, *parts)
        self.name, self.limit = f"impulses[{index}] (together)", impulse.limit
        self.room = None if impulse.room is None else x0.new_tensor(impulse.room)
        sides = zip((-1, 1), self.room, strict=True) if self.room is not None else ()
        self._walls = [(way, end, end.isfinite().nonzero()[:, 0]) for way, end in sides]
        touching = (self.matrix != 0).sum(0)
        self.overlaps = self.has_effects or bool((self.part(touching) > 1).any())
        self.shares = self.overlaps or bool(self.limit or (touching > 1).any())
        self.rounds = 1 + min(self._longest_chain() + self.has_effects, _LONGEST_CHAIN)
        rivalry = (self.sources[:, None] == self.sources) * self.takes * self.takes[:, None]
        self.rivalry = rivalry if (rivalry.sum(0) > 1).any() else None
        self._alone = ~x0.new_ones(self.size).diag().bool()

    def _longest_chain(self) -> int:
        """Of coordinates that one part adds to, and the next takes from."""
        feeds = (self.matrix > 0).to(self.matrix) @ (self.matrix < 0).to(self.matrix).T
        reached, length = feeds.sum(0), 0
        while length < _LONGEST_CHAIN and reached.any():
            reached, length = reached @ feeds, length + 1
        return length

    @property
    def spilt(self) -> Tensor:
        return (self.matrix != 0).sum(0) + self.others + 2 * self.has_effects > 1

    def require_sense(self, k: int, x: Tensor) -> None:
        super().require_sense(k, x)
        figures = self._figures(k, x, torch.zeros_like(x)).detach()
        for row in (figures > 0).any(1).nonzero()[:1, 0].tolist():
            raise ModelError(
                f"{self.name} limit forbids even doing nothing at step {k} in state "
                f"{self.names.state(x[row])}: it gives {float(figures[row].max()):.6g} for no "
                "move, expected at most zero. To force a move, use Problem bounds"
            )

    def sizes_for(self, k: int, x: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        def broken(x: Tensor, z: Tensor) -> Tensor:
            """With room for a rule that was computed in float32."""
            figures, idle = (self._excess(None, k, x, size) for size in (z, 0 * z))
            return (figures - 1e-6 * idle.abs()).clamp(min=0).sum(1)

        return unmixed(self, k, x, change, self._limits(k, x), broken)

    def outer_limits(self, box: Box | None, k: int, x: Tensor) -> Corners:
        lower, upper = limits = self._limits(k, x)
        if box is None and self.room is None:
            return limits
        low, high = self._aims(k, x, *self._gaps(box, k, x), limits)
        low, high = (
            end.where(end.abs() < _VAST / 1e6, end.detach() * math.inf) for end in (low, high)
        )
        return self.sizes.limits(lower.maximum(low), upper.minimum(high))

    def aims(self, k: int, x: Tensor, low: Tensor, high: Tensor) -> Corners:
        """One part cannot be made to bring a shared coordinate back."""
        rows = x.flatten(0, -2)
        below, above = ((end - x).flatten(0, -2) for end in (low, high))
        if self.room is not None or self.box is not None:
            least, most = self._gaps(self.box, k, rows)
            below, above = below.clamp(least, most), above.clamp(least, most)
        low, high = self._aims(
            k, rows, below.clamp(max=0), above.clamp(min=0), self._limits(k, rows)
        )
        return low.view(*x.shape[:-1], -1), high.view(*x.shape[:-1], -1)

    def _gaps(self, box: Box | None, k: int, x: Tensor) -> Corners:
        """The least and the most that a move may add to each coordinate."""
        if self.room is None:
            below, above = torch.full_like(x, -math.inf), torch.full_like(x, math.inf)
        else:
            below, above = (self.room[0] - x).clamp(max=0), (self.room[1] - x).clamp(min=0)
        if box is not None:
            down, up = room(x, *box.at(k))
            below = below.maximum(down.masked_fill((down > 0) & (down <= box.slack), 0))
            above = above.minimum(up.masked_fill((up < 0) & (up >= -box.slack), 0))
        return below, above

    def _aims(self, k: int, x: Tensor, below: Tensor, above: Tensor, limits: Corners) -> Corners:
        """What each column can be, if the others do all that they can to make room for it."""
        below, above = below.clamp(min=-_VAST), above.clamp(max=_VAST)
        own = self.part(below), self.part(above)
        stock = -below.index_select(1, self.sources).clamp(max=0) + _VAST * (1 - self.takes)
        if not self.overlaps:
            return own[0], own[1].minimum(stock)
        # Beyond this much, moves would only go round in a circle.
        given = torch.cat([*own, *(limit.nan_to_num(0, 0, 0) for limit in limits)], 1)
        most = given.abs().sum(1, keepdim=True)
        low, high = lower, upper = limits[0].maximum(-most), limits[1].minimum(most)
        for _ in range(self.rounds):
            fall, rise = (torch.cat([low, high], 1) @ self._easing).chunk(2, 1)
            if self.has_effects:
                less, more = self._effect_range(k, x, low, high)
                both = torch.cat([self.index, self.sources])
                fall, rise = fall + less[:, both], rise + more[:, both]
            least = own[0] - rise[:, : self.size]
            largest = (own[1] - fall[:, : self.size]).minimum(stock + rise[:, self.size :])
            low, high = least.clamp(max=0).maximum(lower), largest.clamp(min=0).minimum(upper)
        return least.maximum(-most), largest.minimum(most)

    @cached_property
    def _easing(self) -> Tensor:
        """From the columns' low and high ends to the most that the others take from, and then add
        to, each one's own coordinate and its source. Going there and back at a cost eases none."""
        unit = self.sizes.stride(torch.zeros_like(self.takes))
        signs = self.takes.new_tensor(self.signs)
        costs = torch.cat([getattr(p, "slope", self.takes[: p.size]) for p in self.parts]) * signs
        ways = self.matrix * signs[:, None]
        back = (torch.cdist(ways, -ways) < 0.5) & (unit[:, None] == unit)
        back &= (costs[:, None] + costs >= 0) & self.gapless
        others = (self._alone & ~back).repeat(1, 2)
        adds = self.matrix[:, torch.cat([self.index, self.sources])] * others
        up, down = adds.clamp(min=0), adds.clamp(max=0)
        return torch.cat([torch.cat([up, down]), torch.cat([down, up])], 1)

    def _effect_range(self, k: int, x: Tensor, low: Tensor, high: Tensor) -> Corners:
        """The effect of a part with one column is taken to be largest at an end of its sizes."""
        less, more = torch.zeros_like(x), torch.zeros_like(x)
        for (part, lower), (_, upper) in zip(self.split(low), self.split(high), strict=True):
            for end in (lower, upper) if part.spills else ():
                vast = (end.abs() > _VAST / 1e6).any(1, keepdim=True)
                size = torch.where(vast, end.sign() * part.sizes.stride(torch.ones_like(end)), end)
                with unchecked():
                    effect = part.shift(part.widen(k, x, size), -size).nan_to_num(0)
                if part.size > 1:
                    less, more = less - _VAST * (effect != 0), more + _VAST * (effect != 0)
                effect = torch.where(vast, _VAST * effect.sign(), effect)
                less, more = less + effect.clamp(max=0), more + effect.clamp(min=0)
        return less, more

    def _figures(self, k: int, x: Tensor, change: Tensor) -> Tensor:
        if self.limit is None:
            return x[:, :0]
        name = f"{self.name} limit"
        result = call(name, self.limit, k * self.dt, x, change)
        if isinstance(result, Tensor) and result.dtype == torch.bool:
            raise ModelError(f"{name} returned true or false, expected figures of at most zero")
        width = result.shape[1] if isinstance(result, Tensor) and result.ndim == 2 else 1
        return finite(name, shaped(name, result, x, len(x), width), self.names, k, x, change)

    def _excess(self, box: Box | None, k: int, x: Tensor, z: Tensor) -> Tensor:
        """Figures that must be at most zero."""
        change = self.widen(k, x, z)
        figures, y = [self._figures(k, x, change)], x + change
        for way, end, index in self._walls:
            start = way * x.index_select(1, index)
            slack = 16 * torch.finfo(x.dtype).eps * start.detach().abs()
            figures.append(way * y.index_select(1, index) - start.maximum(way * end[index]) - slack)
        if box is not None:
            low, high = box.at(k).clamp(-_VAST, _VAST)
            figures += [low - box.slack - y, y - high - box.slack]
        return torch.cat(figures, 1)

    def admits(self, box: Box | None, k: int, x: Tensor, z: Tensor, y: Tensor) -> Tensor:
        figures = self._excess(box, k, x.flatten(0, -2), z.flatten(0, -2))
        rounding = 64 * torch.finfo(x.dtype).eps * z.flatten(0, -2).abs().amax(1, keepdim=True)
        return (figures <= rounding * self.integer).all(1).view(z.shape[:-1])

    def kept_in(
        self, box: Box | None, k: int, x: Tensor, z: Tensor, region: Corners | None = None
    ) -> Tensor:
        """The parts that draw on a stock share it in proportion. For anything else that is broken,
        those that are to blame are drawn back. Gradients follow what is left."""
        if z.ndim > 2:
            x = x.expand(*z.shape[:-1], -1)
            if region is not None:
                region = (
                    region[0].expand_as(x).flatten(0, -2),
                    region[1].expand_as(x).flatten(0, -2),
                )
            return self.kept_in(box, k, x.flatten(0, -2), z.flatten(0, -2), region).view_as(z)
        z = self.snapped(k, x, z)
        unconfined = region is None and self.room is None and self.limit is None
        if box is None and (unconfined or not self.shares):
            return z
        below, above = self._gaps(box, k, x)
        if region is not None:
            below = below.maximum((region[0] - x).clamp(max=0).minimum(above))
            above = above.minimum((region[1] - x).clamp(min=0).maximum(below))
        for _ in range(self.rounds):
            change = self.widen(k, x, z)
            beyond = change - change.clamp(below, above)
            if not (rows := Rows((beyond != 0).any(1))):
                if box is None and self.limit is None:
                    return z
                break
            z = rows.into(
                z, self.snapped(k, rows.of(x), self._rationed(rows.of(z), rows.of(beyond)))
            )
        if box is None and self.limit is None and not self.overlaps:
            return z
        if rows := Rows(~self.admits(box, k, x.detach(), z.detach(), x)):
            z = rows.into(z, self._drawn_back(box, k, rows.of(x).detach(), rows.of(z)))
        return z

    def _rationed(self, z: Tensor, beyond: Tensor) -> Tensor:
        up, down = z.clamp(min=0), z.clamp(max=0)
        rise = self.shift(torch.zeros_like(beyond), up)
        fall = self._direct(torch.zeros_like(beyond), z) - rise
        over, short = (
            (beyond / flow.where(flow != 0, math.inf)).clamp(0, 1) for flow in (rise, fall)
        )
        at_source = short.index_select(1, self.sources) * self.takes
        cut = torch.where(z > 0, self.part(over).maximum(at_source), self.part(short))
        exact = (up + down) * (1 - cut) * (1 - 8 * torch.finfo(z.dtype).eps * (cut > 0).to(z))
        if self.sizes.unit is None:
            return exact
        sizes = exact.detach()
        whole = sizes.sign() * self.sizes.floor(sizes.abs())
        # What single units leave over at a source goes to some of them.
        left = (sizes - whole).clamp(min=0) * ((self.sizes.unit == 1) & (at_source >= cut))
        total = left @ self._before_at_source + 1e-6
        return whole + (total.floor() - (total - left).floor()) * self.takes + (exact - sizes)

    @cached_property
    def _before_at_source(self) -> Tensor:
        return (self.sources[:, None] == self.sources).triu() * self.takes[:, None]

    def _drawn_back(self, box: Box | None, k: int, x: Tensor, wanted: Tensor) -> Tensor:
        """The last move that is admitted on the way from one that is. Secants, which are exact
        for a linear limit, take turns with halvings."""
        far, coarse = wanted.detach(), not self.gapless and self.integer or self.sizes.coarse
        near = self._spared(box, k, x, far)
        low, high, best = 0 * far[:, :1], 0 * far[:, :1] + 1, near
        first, last = at_low, at_high = self._excess(box, k, x, near), self._excess(box, k, x, far)
        for turn in range(_HALVINGS if self.integer else _TURNS):
            secant = (at_low / (at_low - at_high)).where(at_high > 0, 1).amin(1, keepdim=True)
            secant = secant.nan_to_num(0).clamp(0, 1) * (1 - _PRECISION / 100)
            if not coarse and may_branch() and (secant * (high - low) < _PRECISION).all():
                break
            share = low.lerp(high, 0.5 if coarse or turn % 2 else secant)
            z = self._between(k, x, near, far, share)
            figures = self._excess(box, k, x, z)
            fits = (figures <= 0).all(1, keepdim=True)
            low, high, best = share.where(fits, low), high.where(fits, share), z.where(fits, best)
            at_low, at_high = figures.where(fits, at_low), at_high.where(fits, figures)
        if not wanted.requires_grad:
            return best
        # A change that would break the limit again is taken back along the same line.
        z = best + (wanted - far) * torch.where(near == far, 1, low)
        worst = (last / (last - first)).where(last > 0, 0).argmax(1, keepdim=True)
        figure, slope = self._excess(box, k, x, z).gather(1, worst), (last - first).gather(1, worst)
        return z - (far - near) * (figure - figure.detach()) / slope.where(slope > 0, math.inf)

    def _spared(self, box: Box | None, k: int, x: Tensor, far: Tensor) -> Tensor:
        """An admitted move, which keeps the parts that add to nothing that is broken."""
        anchor = self._anchor(box, k, x, *self.outer_limits(box, k, x))[0]
        alone = torch.where(self.groups > 0, far[:, None], anchor[:, None])
        starts = x[:, None].expand(-1, self.size, -1).flatten(0, 1)
        figures = self._excess(box, k, starts, alone.flatten(0, 1)).unflatten(0, alone.shape[:2])
        broken = self._excess(box, k, x, far) > 0
        blamed = ((figures > self._excess(box, k, x, anchor)[:, None]) & broken[:, None]).any(2)
        spared = torch.where(blamed, anchor, far)
        return torch.where(self.admits(box, k, x, spared, x)[:, None], spared, anchor)

    def _between(self, k: int, x: Tensor, near: Tensor, far: Tensor, share: Tensor) -> Tensor:
        """Whole units, and resets, are given up one column at a time."""
        z = near.lerp(far, share)
        if self.sizes.unit is not None:
            z = self.sizes.floor(z + self._stagger * self.sizes.unit)
            z = z.clamp(near.minimum(far), near.maximum(far))
        if self.gapless:
            return z
        all_or_none = torch.where(share + self._stagger > 1, far, near)
        return self.snapped(k, x, all_or_none.where(x.new_tensor(self.resetting) > 0, z))

    @cached_property
    def _stagger(self) -> Tensor:
        return 1 - (self.groups.argmax(1).to(self.groups) + 0.5) / self.size
