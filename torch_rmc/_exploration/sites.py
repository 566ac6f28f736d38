"""The training states of each step of a pass."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._control.region import Region
from .._control.view import View
from .._model.absorption import absorbing_levels
from .._runtime import stream
from .._surrogates.warp import Warp
from .designs import Placement, fill_cube
from .pools import Pools
from .structure import Structure

_SITES_AT_A_JUMP = 4  # for each input


@dataclass(frozen=True)
class Sites:
    """They come from the `pools`, or from the user's `placement` if there are none."""

    structure: Structure
    placement: Placement
    pools: Pools | None

    def at(self, k: int, count: int, generator: torch.Generator) -> tuple[Tensor, Region, View]:
        """The sites, their box, and what the networks see of them."""
        model, kind = self.structure.simple.model, self.placement.design.kind
        count = self.placement.count("sites", k, count)
        if self.pools is None:
            sites = self.placement.sites(k, count, model, generator)
            return sites, Region.around(sites, Warp.suited_to(sites, model.positive)), View(model)
        pool = self.pools.at(k)
        if kind == "auto":
            sites = pool.draw(count, generator)
            if self.absorbing.isfinite().any():  # no neighbour tells the value past a jump
                rare = pool.at_jumps(self.absorbing, _SITES_AT_A_JUMP * pool.view.size, generator)
                sites = torch.cat([sites, rare])
        else:
            region, warp = pool.region, pool.region.warp
            cube = fill_cube(kind, count, model.x0, generator)
            sites = pool.snap(warp.inverse(warp(region.low) + cube * region.width(warp)))
        return sites, pool.region, pool.view

    def replicates(self, k: int, default: int) -> int:
        return self.placement.count("replicates", k, default)

    @cached_property
    def absorbing(self) -> Tensor:
        """`(2, d)`: the levels at which the value may jump."""
        model = self.structure.simple.model
        if self.pools is not None:
            return absorbing_levels(model, self.pools.footprint.states)
        return absorbing_levels(model, self.at(0, 512, stream(model.device, "absorption"))[0])
