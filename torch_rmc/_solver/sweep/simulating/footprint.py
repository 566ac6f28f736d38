"""Where the explored paths go, for each block of neighbouring steps."""

import math

import torch
from torch import Tensor

from ...._decision.region import Region
from ...._structure.discovery import Structure
from ...._surrogates.warp import Warp
from .rollouts import PROMPT, ROLES, Rollouts, rows_of

MARGIN = 0.15
_LOG_WIDTH = 3  # on a log scale, margins are shares of at most this width
_LONGEST_LOG_REACH = 4
_NOTHING_NEW = 0.05  # of a region's width
_MOST_WIDENING = 4  # how much resolution is given up to cover states that the policy avoids


class Footprint:
    """The impulses of the first `aiming` roles end at targets that the region must hold."""

    def __init__(self, structure: Structure, rollouts: Rollouts, blocks: int, aiming: int) -> None:
        self.aiming = aiming
        self.structure, self.model = structure, structure.simple.model
        self.rollouts, self.steps = rollouts, len(rollouts.before)
        self.length = math.ceil(self.steps / blocks)
        self.states = rows_of(rollouts.before, rollouts.after, rollouts.last)
        self.warp = Warp.suited_to(self.states, self.model.positive)
        self._envelopes: dict[int, Tensor] = {}

    def block_start(self, k: int) -> int:
        return k // self.length * self.length

    def window(self, start: int) -> slice:
        """The steps whose paths a block learns from. Early steps borrow from later ones, so the
        policy also serves starts other than `x0`."""
        behind, ahead = max(3, self.steps // 10), max(5, self.steps // 4)
        return slice(max(0, start - behind), start + self.length + ahead)

    def span(self, k: int) -> Region:
        """Where the paths around step `k` go, with no margin."""
        span, late = self.of_roles(PROMPT, k), self.of_roles(ROLES, k)
        # A policy that sends every path to one point must still learn what waiting is worth.
        span = self._joined(span, late.low, late.high, span.low == span.high)
        # Where no noise spreads a coordinate, the policy would see only the values that it chose.
        low, high = self.structure.reachable
        everywhere = self._affordable(span, low, high) | self.structure.on_levels
        return self._joined(span, low, high, everywhere)

    def too_wide(self, k: int, region: Region) -> bool:
        """Whether `region` is so much more than the paths need that a policy on it is coarse."""
        needed = self.span(k).width(region.warp)
        free = ~(self.structure.carried | self.structure.on_levels)
        return bool(
            ((region.width(region.warp) > _MOST_WIDENING * needed) & (needed > 0))[free].any()
        )

    def lies_within(self, regions: list[Region], reach: Tensor) -> bool:
        """Whether each step's region already holds the paths, and what impulses reach from them."""
        for k in range(0, self.steps, self.length):
            ends = torch.stack((span := self.span(k)).corners)
            goals = torch.stack(self.grown(span, reach).corners)
            reached = [ends + move.towards(k, ends, goals) for move in self.model.moves]
            if (regions[k].excess(torch.cat([ends, *reached])) > _NOTHING_NEW).any():
                return False
        return True

    def grown(self, span: Region, reach: Tensor) -> Region:
        """By `reach`, `(2, d)`, in widths where impulses act, and by a margin elsewhere."""
        logged = self.warp.logged
        width = span.width(self.warp)
        width = width.where(width > 1e-9, 1).where(logged, self.model.width(*span.corners))
        reach = torch.where(self.model.controlled, reach, MARGIN)
        # Paths that never act do not carry the next margin further, so it must grow by itself.
        longest = (2.5 * reach.log() * self.rollouts.idle).clamp(min=_LONGEST_LOG_REACH)
        below, above = torch.where(
            logged,
            (reach * width.clamp(max=_LOG_WIDTH)).minimum(longest),
            reach * width,
        )
        low = self.warp.inverse(self.warp(span.low) - below)
        low = torch.where(logged & (span.low > 0), span.low * (-below).exp(), low)
        low = torch.where(logged & (span.low == 0), 0, low)
        high = self.warp.inverse(self.warp(span.high) + above)
        # In whole units or packs, a margin of less than one is none.
        grain = self.model.grain
        low = torch.where((grain > 0) & ~logged, low.minimum(span.low - grain), low)
        return Region(low, torch.where(grain > 0, high.maximum(span.high + grain), high), self.warp)

    def _joined(self, span: Region, low: Tensor, high: Tensor, where: Tensor) -> Region:
        low, high = low.minimum(span.low), high.maximum(span.high)
        return Region(low.where(where, span.low), high.where(where, span.high), self.warp)

    def _affordable(self, span: Region, low: Tensor, high: Tensor) -> Tensor:
        whole = Region(span.low.minimum(low), span.high.maximum(high), self.warp).width(self.warp)
        return (whole <= _MOST_WIDENING * span.width(self.warp)) | (span.low == span.high)

    def of_roles(self, roles: int, k: int) -> Region:
        """Likewise for the paths of the first `roles` roles."""
        if roles not in self._envelopes:
            self._envelopes[roles] = _envelope(self.rollouts, roles, min(roles, self.aiming))
        start, x0 = self.block_start(k), self.model.x0
        span, first = (
            Region.around(self._envelopes[roles][self.window(step)].flatten(0, 1), self.warp)
            for step in (start, 0)
        )
        if (starts := self.model.starts) is not None:  # none of them is an outlier
            return self._joined(span, *starts.aminmax(dim=0), self.model.fixed | (start == 0))
        # A start that the paths leave at once is covered if that costs little resolution. Waiting
        # there leads on to later steps, which then must know its worth too.
        covered = self._affordable(first, x0, x0).all() & (self.model.controlled | (start == 0))
        return self._joined(span, x0, x0, covered)


def _envelope(rollouts: Rollouts, roles: int, aiming: int) -> Tensor:
    """`(steps, 2, d)`: the ends of the first roles' paths, without the rarest outliers."""
    following = torch.cat([rollouts.before[1:], rollouts.last])
    ends = []
    # States that have yet to decide count for less: far-out ones act, and need no Q-hat for that.
    for states, one_in in ((rollouts.after, 128), (following, 16)):
        rows = states[:, :roles].flatten(1, 2)
        rows = rows[:, :: max(1, rows.shape[1] // 512)]
        rare = rows.shape[1] // one_in + 1
        ends += [rows.topk(rare, 1, largest=side).values[:, -1] for side in (False, True)]
    # The policy's own targets count however rare they are, as the search must reach them.
    before, after = (
        states[:, :aiming].flatten(1, 2) for states in (rollouts.before, rollouts.after)
    )
    targets = torch.where(after != before, after, ends[0][:, None])
    table = torch.stack([*ends, targets.amin(1), targets.amax(1)], 1)
    return torch.stack([table.amin(1), table.amax(1)], 1)
