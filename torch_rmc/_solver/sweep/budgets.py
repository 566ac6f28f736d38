"""How many sites and replicates a step gets."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..._runtime.memory import GPU_FACTOR
from ..._structure.discovery import Structure
from ..settings import Settings
from .regimes import FEW_LEVELS

SITES_FOR_KINKS = 4096
_REPLICATE_POWER = 0.4
_CHEAP_INPUTS = 6
_FEWEST_LABELLED = 5000  # sites, where the targets of moves rest on their gradients


class Budget(NamedTuple):
    effort: float
    sites: int
    replicates: int
    searched: int  # the sites from which Z-hat learns


@dataclass(frozen=True)
class Sizes:
    """A step's counts at an effort of one. Sites grow as the effort to `site_power`."""

    sites: float
    replicates: float
    searched: float
    site_power: float
    most_sites: float = math.inf  # a surrogate's own limit, beyond which replicates grow instead

    def at(self, effort: float) -> Budget:
        wanted = self.sites * effort**self.site_power
        sites = min(wanted, self.most_sites * effort**0.3)
        replicates = self.replicates * effort**_REPLICATE_POWER * wanted / sites
        # Stratified noise comes in powers of two.
        count = 2 ** max(1, round(math.log2(replicates))) if replicates else 1
        searched = self.searched * effort**self.site_power
        return Budget(effort, max(64, round(sites)), count, max(64, round(searched)))


COMPACT_SIZES = Sizes(5120, 32, 2304, site_power=0.6)  # about all that a second-order fit takes


def few_sizes(structure: Structure) -> Sizes:
    inputs, noises = structure.encoding.size, structure.noise.rank
    sites = (384, 1536, 3072)[inputs - 1]
    if not noises:  # nothing is spent on replicates, and nothing rounds the kinks
        return Sizes(max(sites, SITES_FOR_KINKS), 0, 1024, site_power=0.4)
    replicates = (32 if noises == 1 else 64) / (2 if structure.level_count > FEW_LEVELS else 1)
    return Sizes(sites, replicates, 256 * inputs, site_power=0.4)


def many_sizes(settings: Settings, structure: Structure, gradient_labels: bool) -> Sizes:
    plenty, levels = _plenty(settings), structure.level_count
    inputs = structure.encoding.size
    if not (structure.known or settings.stationary):
        # Each of several sweeps searches for moves, and at a cost that grows with the inputs.
        plenty, inputs = max(1, plenty * min(1, _CHEAP_INPUTS / inputs)), min(inputs, _CHEAP_INPUTS)
    sites = 2048 * max(math.sqrt(inputs), 2.5 * plenty)
    replicates = (16 if settings.stationary else 8) * plenty * bool(structure.noise.dim)
    if structure.pipeline:  # the fit limits the accuracy, not the noise
        sites, replicates = max(sites, 1280 * structure.encoding.size), replicates / 4
    elif levels > 1:  # likewise
        replicates /= 2
    if gradient_labels:  # a site takes twice as long, and tells much more
        sites = sites / 2 if structure.known else max(sites / 2, min(sites, _FEWEST_LABELLED))
    if levels > FEW_LEVELS:  # every site is trained at every level
        sites /= math.sqrt(levels / FEW_LEVELS)
        replicates = min(replicates, max(4, replicates * FEW_LEVELS / levels))
    return Sizes(sites, replicates, sites / (16 if settings.stationary else 4), site_power=0.6)


def _plenty(settings: Settings) -> float:
    """With few steps each one carries more of the answer, and can have more of the time."""
    return 1 if settings.stationary else min(4, max(1, (100 / settings.model.steps) ** 0.6))


def fitted_to(sizes: Sizes, settings: Settings) -> Sizes:
    """The sizes for this device and this surrogate."""
    factor = GPU_FACTOR if settings.model.device.type == "cuda" else 1
    most = settings.surrogate.most_sites(settings.model.dim) or math.inf
    return replace(
        sizes, sites=factor * sizes.sites, searched=factor * sizes.searched, most_sites=most
    )
