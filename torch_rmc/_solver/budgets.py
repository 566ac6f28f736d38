"""How many sites and replicates a step gets."""

import math
from dataclasses import dataclass
from typing import NamedTuple

_REPLICATE_POWER = 0.4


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
