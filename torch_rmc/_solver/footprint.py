"""Where the explored paths go, for each block of neighbouring steps."""

import math

import torch
from torch import Tensor

from .._control.region import Region
from .._surrogates.warp import Warp
from .exploration import PLAIN, PROMPT, ROLES, Cloud
from .settings import Settings

_BLOCKS = 12


class Footprint:
    def __init__(self, settings: Settings, cloud: Cloud) -> None:
        self.settings, self.cloud, self.steps = settings, cloud, len(cloud.before)
        self.length = self.steps if settings.stationary else math.ceil(self.steps / _BLOCKS)
        self.states = rows_of(cloud.before, cloud.after, cloud.last)
        self.warp = Warp.suited_to(self.states, settings.model.positive)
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
        span = self.of_roles(PROMPT, k)
        # A policy that sends every path to one point must still learn what waiting is worth.
        if (point := span.low == span.high).any():
            late = self.of_roles(ROLES, k)
            return Region(
                late.low.where(point, span.low), late.high.where(point, span.high), self.warp
            )
        return span

    def of_roles(self, roles: int, k: int) -> Region:
        """Likewise for the paths of the first `roles` roles."""
        if roles not in self._envelopes:
            self._envelopes[roles] = _envelope(self.cloud, roles)
        start, x0 = self.block_start(k), self.settings.model.x0
        span = Region.around(self._envelopes[roles][self.window(start)].flatten(0, 1), self.warp)
        whole = Region(span.low.minimum(x0), span.high.maximum(x0), self.warp)
        # A start that the policy leaves at once is covered only if that costs little resolution.
        near = (whole.width(self.warp) <= 4 * span.width(self.warp)) | (span.low == span.high)
        return whole if start == 0 and near.all() else span


def rows_of(*tables: Tensor) -> Tensor:
    return torch.cat([table.flatten(0, 2) for table in tables])


def _envelope(cloud: Cloud, roles: int) -> Tensor:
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
