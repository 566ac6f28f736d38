"""What a run is asked to do, and the budgets that follow from it."""

import math
from dataclasses import dataclass
from typing import Literal

import torch

from .._model.model import Model
from .._runtime import stream
from .._surrogates.base import Surrogate
from .._surrogates.mlp import FEW_DIMENSIONS
from .._team import Team
from .designs import Design

_PILOT_SHARE = 0.2
_FEW_STEPS = 30
_GPU_FACTOR = 4


@dataclass(frozen=True)
class Budget:
    effort: float
    sites: int
    replicates: int
    searched: int  # the sites from which Z-hat learns


@dataclass(frozen=True)
class Settings:
    model: Model
    team: Team
    seed: int
    effort: float
    surrogate: Surrogate
    design: Design
    lookahead: int | Literal["full"]
    stationary: bool
    z_hat: bool
    variance_reduction: bool
    control_variate: bool

    @property
    def few_dimensions(self) -> bool:
        return self.model.dim <= FEW_DIMENSIONS

    @property
    def errors_compound(self) -> bool:
        """Whether there are steps enough for a fit to feed on its own errors."""
        return self.stationary or self.model.steps > _FEW_STEPS

    @property
    def cautious(self) -> bool:
        """Whether a search could add up the network's noise over many coordinates and steps."""
        return self.errors_compound and max(move.size for move in self.model.moves) > FEW_DIMENSIONS

    def shared_stream(self, *keys: int | str) -> torch.Generator:
        """The same numbers on every rank."""
        return stream(self.model.device, self.seed, "shared", *keys)

    def own_stream(self, *keys: int | str) -> torch.Generator:
        return stream(self.model.device, self.seed, "rank", self.team.rank, *keys)

    def budget(self, pilot: bool, late: bool = False) -> Budget:
        """Pilot passes only have to find the training region, so they get a small share.

        The `late` passes of a stationary run leave their noise in the rule, so they draw more.
        """
        model = self.model
        effort = self.effort * (_PILOT_SHARE if pilot else 1)
        if self.few_dimensions:
            sites = (384, 1536, 3072)[model.dim - 1] * effort**0.4
            draws = sites * (32 if model.noise_dim == 1 else 64) * effort**0.4
            searched = min(sites, 256 * model.dim * effort**0.4)
        else:
            # With few steps each one carries more of the answer, and can have more of the time.
            plenty = 1 if self.stationary else min(4, max(1, (100 / model.steps) ** 0.6))
            sites = 2048 * max(math.sqrt(model.dim), 2.5 * plenty) * effort**0.6
            draws = sites * ((32 if late else 16) if self.stationary else 8) * plenty * effort**0.4
            searched = sites / (16 if self.stationary else 4)
        if model.device.type == "cuda":
            sites, draws, searched = (_GPU_FACTOR * n for n in (sites, draws, searched))
        if most := self.surrogate.most_sites(model.dim):
            sites = min(sites, most * effort**0.3)
        replicates = 2 ** max(1, round(math.log2(draws / sites))) if model.noise_dim else 1
        return Budget(effort, max(64, round(sites)), replicates, max(64, round(searched)))
