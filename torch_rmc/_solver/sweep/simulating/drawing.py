"""The training states of each step of a sweep."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...._decision.inputs import Encoding
from ...._decision.region import Region
from ...._model.absorption import absorbing_levels
from ...._runtime.tensors import stream
from ...._structure.discovery import Structure
from ...._surrogates.warp import Warp
from ...designs import Placement, fill_cube
from .candidates import CandidateSites

_SITES_AT_A_JUMP = 4  # for each input


@dataclass(frozen=True)
class Sites:
    """They come from the `candidate_sites`, or from the user's `placement` if there are none."""

    structure: Structure
    placement: Placement
    candidate_sites: CandidateSites | None

    def at(self, k: int, count: int, generator: torch.Generator) -> tuple[Tensor, Region, Encoding]:
        """The sites, their box, and what the networks see of them."""
        model, kind = self.structure.simple.model, self.placement.design.kind
        count = self.placement.count("sites", k, count)
        if self.candidate_sites is None:
            sites = self.placement.sites(k, count, model, generator)
            return (
                sites,
                Region.around(sites, Warp.suited_to(sites, model.positive)),
                Encoding(model),
            )
        candidates = self.candidate_sites.at(k)
        if kind == "auto":
            sites = candidates.draw(count, generator)
            # No neighbour tells the value past a jump.
            if self.absorbing is not None:
                rare = candidates.at_jumps(
                    self.absorbing, _SITES_AT_A_JUMP * candidates.encoding.size, generator
                )
                sites = torch.cat([sites, rare])
        else:
            region, warp = candidates.region, candidates.region.warp
            cube = fill_cube(kind, count, model.x0, generator)
            sites = candidates.snap(warp.inverse(warp(region.low) + cube * region.width(warp)))
        return sites, candidates.region, candidates.encoding

    def replicates(self, k: int, default: int) -> int:
        return self.placement.count("replicates", k, default)

    @cached_property
    def absorbing(self) -> Tensor | None:
        """`(2, d)`: the levels at which the value may jump, if there are any."""
        model = self.structure.simple.model
        if self.candidate_sites is not None:
            states = self.candidate_sites.footprint.states
        else:
            states = self.at(0, 512, stream(model.device, "absorption"))[0]
        levels = absorbing_levels(model, states)
        return levels if levels.isfinite().any() else None
