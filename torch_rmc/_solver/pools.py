"""From explored paths to the states that each step may train on."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._control.region import Region
from .._model.model import Model
from .._runtime import pick, thin, uniform
from .._surrogates.warp import Warp
from .exploration import PLAIN, PROMPT, Cloud, scatter, towards
from .settings import Settings

_BLOCKS = 12
_CELLS = (64, 20, 8)  # along each axis, by dimension
_MARGIN = 0.15
_LOG_WIDTH = 3  # on a log scale, margins are shares of at most this width
_LONGEST_LOG_REACH = 4
_MOST_REPEATS = 24


@dataclass(frozen=True)
class Pool:
    """Reachable states, the running total of their chances of being a site, and their box."""

    states: Tensor
    cumulative: Tensor
    region: Region

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        order = torch.arange(count, device=self.states.device)
        spots = (order + uniform(self.cumulative, generator, count)) / count * self.cumulative[-1]
        return self.states[
            torch.searchsorted(self.cumulative, spots).clamp(max=len(self.states) - 1)
        ]

    def snap(self, points: Tensor) -> Tensor:
        """Give each coordinate the nearest value that occurs, so that flags and counts stay so."""
        values = self.states.T.sort(1).values.contiguous()
        middles = ((values[:, 1:] + values[:, :-1]) / 2).contiguous()
        return values.gather(1, torch.searchsorted(middles, points.T.contiguous())).T


class Pools:
    """One pool for each block of neighbouring steps, made when it is first needed.

    `reach`, of shape `(2, d)`, is how far impulses explore below and above the paths, in widths.
    """

    def __init__(
        self, settings: Settings, cloud: Cloud, reach: Tensor, sites: int, key: int
    ) -> None:
        self.settings, self.cloud, self.reach, self.sites, self.key = (
            settings,
            cloud,
            reach,
            sites,
            key,
        )
        self.model = settings.model
        self.steps = len(cloud.before)
        self.length = self.steps if settings.stationary else math.ceil(self.steps / _BLOCKS)
        self.states = _rows(cloud.before, cloud.after, cloud.last)
        self.warp = Warp.suited_to(self.states, self.model.positive)
        self.ends = envelope(cloud, PROMPT)
        self._made: dict[int, Pool] = {}

    def at(self, k: int) -> Pool:
        block = k // self.length
        if block not in self._made:
            self._made = {block: self._make(block * self.length)}
        return self._made[block]

    def window(self, start: int) -> slice:
        """The steps whose paths a block learns from. Early steps borrow from later ones, so the
        policy also serves starts other than `x0`."""
        behind, ahead = max(3, self.steps // 10), max(5, self.steps // 4)
        return slice(max(0, start - behind), start + self.length + ahead)

    def span(self, k: int) -> Region:
        """Where the paths around step `k` go, with no margin."""
        return self._around(self.ends, k // self.length * self.length)

    def _around(self, ends: Tensor, start: int) -> Region:
        span, x0 = Region.around(ends[self.window(start)].flatten(0, 1), self.warp), self.model.x0
        whole = Region(span.low.minimum(x0), span.high.maximum(x0), self.warp)
        # A start that the policy leaves at once is covered only if that costs little resolution.
        near = (whole.width(self.warp) <= 4 * span.width(self.warp)) | (span.low == span.high)
        return whole if start == 0 and near.all() else span

    def _make(self, start: int) -> Pool:
        cloud, window, span = self.cloud, self.window(start), self.span(start)
        generator = self.settings.shared_stream("pool", self.key, start)
        k = 0 if self.settings.stationary else start
        size = self.sites * (8 if self.settings.few_dimensions else 3)
        near = slice(start, start + self.length + 1)
        local = pick(_rows(cloud.before[near, :PROMPT], cloud.after[near]), size, generator)
        extra = [cloud.last] if self.steps < 3 else []
        seen = _rows(cloud.before[window], cloud.after[window], *extra)
        seen = seen[~self._grown(span, torch.full_like(self.reach, _MARGIN)).outside(seen)]
        wide, box = pick(seen, size, generator), self._grown(span, self.reach)
        local = local[~box.outside(local)]
        if self.settings.few_dimensions:
            filled = self._fill_box(k, wide, box, generator)
        else:
            filled = self._scatter(k, window, size, box, generator)
            wide = wide[: size // 2]
        states = torch.cat([local, wide, filled, seen[seen.argmin(0)], seen[seen.argmax(0)]])
        region = Region.around(states, self.warp)
        if self.settings.cautious:
            region = self._trusted(region, start)
        if not self.settings.few_dimensions:
            order = uniform(states, generator, len(states)).argsort()
            return Pool(states[order], states.new_ones(len(states)).double().cumsum(0), region)
        return _evened(states, len(local), region)

    def _trusted(self, region: Region, start: int) -> Region:
        """Targets move only a little past the policy's own in a pass, and so stay amid data."""
        near = self._grown(self._around(envelope(self.cloud, PLAIN), start), self.reach)
        lowered, raised = self.model.pushed
        low, high = near.low.maximum(region.low), near.high.minimum(region.high)
        return Region(low.where(lowered, region.low), high.where(raised, region.high), self.warp)

    def _grown(self, span: Region, reach: Tensor) -> Region:
        logged = self.warp.logged
        width = span.width(self.warp)
        guess = torch.where(logged | (span.high == 0), 1, span.high.abs())
        width = torch.where(width > 1e-9 * guess, width, guess)
        reach = torch.where(self.model.controlled, reach, _MARGIN)
        below, above = torch.where(
            logged,
            (reach * width.clamp(max=_LOG_WIDTH)).clamp(max=_LONGEST_LOG_REACH),
            reach * width,
        )
        low = self.warp.inverse(self.warp(span.low) - below)
        low = torch.where(logged & (span.low > 0), span.low * (-below).exp(), low)
        low = torch.where(logged & (span.low == 0), 0, low)
        return Region(low, self.warp.inverse(self.warp(span.high) + above), self.warp)

    def _fill_box(self, k: int, starts: Tensor, box: Region, generator: torch.Generator) -> Tensor:
        """Impulses to random goals all over the box. Those of limited size are repeated."""
        goal = self.warp(box.low) + uniform(starts, generator, *starts.shape) * box.width(self.warp)
        goal = self.warp.inverse(goal).clamp(box.low, box.high)
        x, reached = starts, []
        width, controlled = (box.high - box.low).clamp(min=1e-30), self.model.controlled.to(goal)
        for _ in range(min(self.model.steps, _MOST_REPEATS)):
            y = x + towards(self.model, k, x, goal, generator)
            reached.append(y[(y != x).any(1)])
            left, was = (((goal - s).abs() / width) @ controlled for s in (y, x))
            going = (left < was) & (left > 0.02)
            x, goal = y[going], goal[going]
            if not len(x):
                break
        states = torch.cat(reached)
        return thin(states[_still_positive(self.model, states)], 2 * len(starts))

    def _scatter(
        self, k: int, window: slice, size: int, box: Region, generator: torch.Generator
    ) -> Tensor:
        """Impulses that land around the policy's own, and a few that land anywhere in the box."""
        pairs = torch.cat([self.cloud.before[window], self.cloud.after[window]], -1)
        pairs = pairs.flatten(0, 2)
        acted = pairs[(pairs[:, : self.model.dim] != pairs[:, self.model.dim :]).any(1)]
        chosen = [
            pick(part, size // 2, generator) for part in (pairs, acted if len(acted) else pairs)
        ]
        x, y = torch.cat(chosen).chunk(2, 1)
        goal = self.warp.inverse(scatter(self.warp(y), self.warp(y).std(0), generator))
        anywhere = self.warp(box.low) + uniform(x, generator, *x.shape) * box.width(self.warp)
        share = uniform(x, generator, len(x), 1) ** 3
        goal = torch.where(
            uniform(x, generator, *x.shape) < share, self.warp.inverse(anywhere), goal
        )
        states = x + towards(self.model, k, x, goal.clamp(box.low, box.high), generator)
        return states[~box.outside(states)]


def envelope(cloud: Cloud, roles: int) -> Tensor:
    """`(steps, 2, d)`: the ends of the first roles' paths, without the rarest outliers."""
    following = torch.cat([cloud.before[1:], cloud.last])
    ends = []
    # States that have yet to decide count for less: far-out ones act, and need no Q-hat for that.
    for states, one_in in ((cloud.after, 128), (following, 16)):
        rows = states[:, :roles].flatten(1, 2)
        rows = rows[:, :: max(1, rows.shape[1] // 512)]
        rare = rows.shape[1] // one_in + 1
        ends += [rows.topk(rare, 1, largest=side).values[:, -1] for side in (False, True)]
    # The policy's own targets count however rare they are, as the search must reach them.
    before, after = (states[:, :PLAIN].flatten(1, 2) for states in (cloud.before, cloud.after))
    targets = torch.where(after != before, after, ends[0][:, None])
    table = torch.stack([*ends, targets.amin(1), targets.amax(1)], 1)
    return torch.stack([table.amin(1), table.amax(1)], 1)


def _rows(*tables: Tensor) -> Tensor:
    return torch.cat([table.flatten(0, 2) for table in tables])


def _still_positive(model: Model, states: Tensor) -> Tensor:
    return ((states >= 0) | ~model.positive).all(1)


def _evened(states: Tensor, local: int, region: Region) -> Pool:
    """Half of the sites cover the box evenly. The others lean towards the first `local` states."""
    dim, cells = states.shape[1], _CELLS[states.shape[1] - 1]
    position = (region.warp(states) - region.warp(region.low)) / region.width(region.warp)
    position = position.nan_to_num(0).clamp(0, 1 - 1e-6)
    cell = (position * cells).long().mul(cells ** torch.arange(dim, device=states.device)).sum(1)
    members = cell.bincount(minlength=cells**dim).double()
    visits = cell[:local].bincount(minlength=cells**dim).double().pow(0.75)
    share = 1 / (members > 0).sum() + visits / visits.sum().clamp(min=1)
    # Neighbours in this order get complementary noise.
    order = (cell + position[:, 0].double()).argsort()
    return Pool(states[order], (share / members)[cell[order]].cumsum(0), region)
