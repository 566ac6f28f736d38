"""From explored paths to the states that each step may train on."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._control.region import Region
from .._model.model import Model
from .._runtime import pick, thin, uniform
from .exploration import PLAIN, PROMPT, scatter, towards
from .footprint import Footprint, rows_of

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

    def absorbed(self, levels: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """`count` states at each absorbing level that the pool reaches, however rarely."""
        sides = torch.cat([self.states <= levels[0], self.states >= levels[1]], 1)
        found = [pick(self.states[rows], count, generator) for rows in sides.T if rows.any()]
        return torch.cat([self.states[:0], *found])

    def snap(self, points: Tensor) -> Tensor:
        """Give each coordinate the nearest value that occurs, so that flags and counts stay so."""
        values = self.states.T.sort(1).values.contiguous()
        middles = ((values[:, 1:] + values[:, :-1]) / 2).contiguous()
        return values.gather(1, torch.searchsorted(middles, points.T.contiguous())).T


class Pools:
    """One pool for each block of neighbouring steps, made when it is first needed.

    `reach`, of shape `(2, d)`, is how far impulses explore below and above the paths, in widths.
    """

    def __init__(self, footprint: Footprint, reach: Tensor, sites: int, key: int) -> None:
        self.footprint, self.reach, self.sites, self.key = footprint, reach, sites, key
        self.settings, self.cloud, self.warp = footprint.settings, footprint.cloud, footprint.warp
        self.model = self.settings.model
        self._made: dict[int, Pool] = {}

    def at(self, k: int) -> Pool:
        start = self.footprint.block_start(k)
        if start not in self._made:
            self._made = {start: self._make(start)}
        return self._made[start]

    def _make(self, start: int) -> Pool:
        cloud, window, span = self.cloud, self.footprint.window(start), self.footprint.span(start)
        generator = self.settings.shared_stream("pool", self.key, start)
        k = 0 if self.settings.stationary else start
        size = self.sites * (8 if self.settings.few_dimensions else 3)
        near = slice(start, start + self.footprint.length + 1)
        local = pick(rows_of(cloud.before[near, :PROMPT], cloud.after[near]), size, generator)
        extra = [cloud.last] if self.footprint.steps < 3 else []
        seen = rows_of(cloud.before[window], cloud.after[window], *extra)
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
        near = self._grown(self.footprint.of_roles(PLAIN, start), self.reach)
        lowered, raised = self.model.pushed
        low, high = near.low.maximum(region.low), near.high.minimum(region.high)
        return Region(low.where(lowered, region.low), high.where(raised, region.high), self.warp)

    def _grown(self, span: Region, reach: Tensor) -> Region:
        logged = self.warp.logged
        width = span.width(self.warp)
        guess = torch.where(logged | (span.high == 0), 1, span.high.abs())
        width = torch.where(width > 1e-9 * guess, width, guess)
        reach = torch.where(self.model.controlled, reach, _MARGIN)
        # Paths that never act do not carry the next margin further, so it must grow by itself.
        longest = (2.5 * reach.log() * self.cloud.idle).clamp(min=_LONGEST_LOG_REACH)
        below, above = torch.where(
            logged,
            (reach * width.clamp(max=_LOG_WIDTH)).minimum(longest),
            reach * width,
        )
        low = self.warp.inverse(self.warp(span.low) - below)
        low = torch.where(logged & (span.low > 0), span.low * (-below).exp(), low)
        low = torch.where(logged & (span.low == 0), 0, low)
        high = self.warp.inverse(self.warp(span.high) + above)
        # In whole units, a margin of less than one is none.
        low = torch.where(self.model.whole & ~logged, low.minimum(span.low - 1), low)
        return Region(
            low, torch.where(self.model.whole, high.maximum(span.high + 1), high), self.warp
        )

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
