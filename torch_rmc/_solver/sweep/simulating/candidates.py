"""From explored paths to the states that each step may train on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...._decision.inputs import Encoding
from ...._decision.region import Region
from ...._runtime.tensors import pick, uniform
from .excursions import excursions
from .footprint import MARGIN, Footprint
from .layouts import Layout, Surroundings
from .rollouts import PROMPT, rows_of

_NEAR_FOR_EACH_AT = 6  # sites near an absorbing level, for each one at it
_NEAR_ONE_IN = 16  # they come from this part of the states, the nearest


@dataclass(frozen=True)
class Candidates:
    """Reachable states, the running total of their chances of being a site, and their box."""

    states: Tensor
    cumulative: Tensor
    region: Region
    encoding: Encoding

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        order = torch.arange(count, device=self.states.device)
        spots = (order + uniform(self.cumulative, generator, count)) / count * self.cumulative[-1]
        return self.states[
            torch.searchsorted(self.cumulative, spots).clamp(max=len(self.states) - 1)
        ]

    def at_jumps(self, levels: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """`count` states at each absorbing level that is reached, however rarely. More crowd
        towards it from the live side, where the risk of ruin bends the value sharply."""
        depths = torch.cat([self.states - levels[0], levels[1] - self.states], 1)
        near = _NEAR_FOR_EACH_AT * count
        sites, order = [self.states[:0]], torch.arange(near, device=depths.device)
        for depth in depths.T[(depths <= 0).any(0)]:
            live = self.states[depth > 0][depth[depth > 0].argsort(stable=True)]
            ranks = order[: len(live)].square() * len(live) // (_NEAR_ONE_IN * near**2)
            sites += [pick(self.states[depth <= 0], count, generator), live[ranks]]
        return torch.cat(sites)

    def snap(self, points: Tensor) -> Tensor:
        """Give each coordinate the nearest value that occurs, so that flags and counts stay so."""
        values = self.states.T.sort(1).values.contiguous()
        middles = ((values[:, 1:] + values[:, :-1]) / 2).contiguous()
        return values.gather(1, torch.searchsorted(middles, points.T.contiguous())).T


class CandidateSites:
    """Candidates for each block of neighbouring steps, made when it is first needed.

    `reach`, of shape `(2, d)`, is how far impulses explore below and above the paths, in widths.
    """

    def __init__(
        self,
        footprint: Footprint,
        layout: Layout,
        reach: Tensor,
        sites: int,
        stream: Callable[[int], torch.Generator],
    ) -> None:
        self.footprint, self.layout, self.reach = footprint, layout, reach
        self.size, self.stream = sites * layout.candidates_per_site, stream
        self.model, self.rollouts, self.warp = footprint.model, footprint.rollouts, footprint.warp
        self._made: dict[int, Candidates] = {}

    def at(self, k: int) -> Candidates:
        start = self.footprint.block_start(k)
        if start not in self._made:
            self._made = {start: self._make(start)}
        return self._made[start]

    def _make(self, start: int) -> Candidates:
        generator, structure = self.stream(start), self.footprint.structure
        local, others = self._candidates(start, generator)
        states, levels = torch.cat([local, others]), structure.encoding.levels
        region = Region.around(states, self.warp)
        if levels is not None:
            region = Region.around(levels.spread(region.tensor()[:2]).flatten(0, 1), self.warp)
        encoding = structure.fenced(region)
        places = self._places(encoding, start, states)
        order, chances = self.layout.arrange(places, len(local), generator)
        return Candidates(states[order], chances.cumsum(0), region, encoding)

    def _candidates(self, start: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """States of the block's own paths, and states that widen them."""
        footprint, rollouts = self.footprint, self.rollouts
        window, span = footprint.window(start), footprint.span(start)
        near = slice(start, start + footprint.length + 1)
        local = pick(
            rows_of(rollouts.before[near, :PROMPT], rollouts.after[near]), self.size, generator
        )
        extra = [rollouts.last] if footprint.steps < 3 else []
        seen = rows_of(rollouts.before[window], rollouts.after[window], *extra)
        seen = seen[~self.footprint.grown(span, torch.full_like(self.reach, MARGIN)).outside(seen)]
        wide, box = pick(seen, self.size, generator), self.footprint.grown(span, self.reach)
        local, ends = local[~box.outside(local)], seen[torch.cat([seen.argmin(0), seen.argmax(0)])]
        places = partial(self._places, footprint.structure.encoding, start)
        pairs = rollouts.before[window], rollouts.after[window]
        # A pipeline's excursions stretch the region, so impulses must start from their states too.
        strayed = excursions(footprint.structure, rollouts.guide, start, wide, box, generator)
        holds = torch.cat([local, wide, ends, strayed])
        around = Surroundings(start, holds, wide, *pairs, box, places)
        return local, torch.cat([self.layout.fill(self.model, around, generator), strayed, ends])

    def _places(self, encoding: Encoding, k: int, states: Tensor) -> Tensor:
        return encoding.warp(self.warp)(encoding.inputs(k, states))
