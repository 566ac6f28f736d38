"""How a sweep explores, settles and is checked, for each of four kinds of problem."""

import math
from typing import NamedTuple

import torch

from ..._decision.z_hat_training import Standards
from ..._structure.discovery import Structure
from ..._surrogates.base import FEW_DIMENSIONS
from ..evaluation.diagnostics import Tolerances
from ..schedules import Settling
from ..settings import Settings
from .simulating.layouts import Even, Layout, Scattered
from .simulating.reach import FURTHEST, Reaching

_FEW_STEPS = 30  # beyond them a fit can feed on its own errors
FEW_LEVELS = 3


class Regime(NamedTuple):
    layout: Layout
    reaching: Reaching
    z_hat: Standards
    tolerances: Tolerances
    settling: Settling
    least_previews: int
    most_full_sweeps: int
    rate: float = 8e-3  # of a warm-started fit by Adam
    # A last sweep that gains this share earns another: in a finite run, and in a stationary one.
    progress: tuple[float, float] = (math.inf, math.inf)
    trust_region: bool = False  # whether targets stay close to the last policy's


# Sites fill a box, and a second-order fit is all but exact.
_FEW = Regime(
    Even(),
    Reaching(first=0.5, preview=0.5, usual=0.25, least=0.5, most=FURTHEST),
    Standards(common_target=2e-4, checked_sites=128, smooth_fit=2e-4),
    Tolerances(edge=0.02, outside=0.03, fit_error=0.05, value_gap=0.005),
    Settling(0.03, 128, 1, (0.5,), torch.median, False, 1024, 128),
    least_previews=1,
    most_full_sweeps=3,
)
# Sites follow the policy, so they are renewed often. Much of what a search finds beyond a simpler
# maximiser is noise.
_MANY = Regime(
    Scattered(),
    Reaching(first=0.5, preview=0.1, usual=0.1, least=0.5, most=2),
    Standards(common_target=0.01, checked_sites=24, smooth_fit=0.005),
    Tolerances(edge=0.02, outside=0.1, fit_error=0.5, value_gap=0.02),
    Settling(0.1, 16, 5, (0.5,) * 4 + (0.75,) * 5, torch.mean, True, 128, 64),
    least_previews=2,
    most_full_sweeps=1,
)
# A search over many coordinates, repeated over many steps, adds up that noise. So the region grows
# slowly, and noise alone presses a few targets against its edge.
_TRUST_REGION = _MANY._replace(
    reaching=Reaching(0.1, 0.1, 0.1, least=0.15, most=2, growth=(1.5, 1.5), pressed_share=0.25),
    z_hat=_MANY.z_hat._replace(smooth_fit=math.inf),
    tolerances=_MANY.tolerances._replace(edge=0.25),
    trust_region=True,
)
# The worth of an order is handed from input to input, which a restart would lose. Errors go round
# almost undiminished, so every stationary sweep is damped.
_PIPELINE = _MANY._replace(
    reaching=_MANY.reaching._replace(most=1),
    settling=Settling(0.1, 16, 2, (0.5, 0.5, 0.75, 0.75), torch.median, False, 128, 64, 0.3),
    rate=0.6 * _MANY.rate,
    progress=(2e-3, 5e-4),
)


def regime_for(settings: Settings, structure: Structure, few: bool) -> Regime:
    model = settings.model
    if not few:
        searched = max(int((~structure.on_levels[move.index]).sum()) for move in model.moves)
        if compounds(settings) and searched > FEW_DIMENSIONS:
            return _TRUST_REGION
        return _PIPELINE if structure.pipeline else _MANY
    if not settings.stationary:
        return _FEW
    return _FEW._replace(
        # No first sweep over the whole horizon shows a stationary run distant peaks.
        reaching=_FEW.reaching._replace(preview=1, least=1),
        settling=_FEW.settling._replace(longest_sweep=256 if model.dim == 1 else 128),
    )


def compounds(settings: Settings) -> bool:
    """Whether errors have many steps in which to add up."""
    return settings.stationary or settings.model.steps > _FEW_STEPS


def breadth(settings: Settings, structure: Structure) -> int:
    """How many dimensions the fit is worth. Levels add outputs. The states of a pipeline fill no
    box, and an exact fit is wild in the gaps, unless there are only two inputs and one sweep.
    Values that need a log scale need an exact fit all the same."""
    inputs = structure.encoding.size
    levels = (structure.level_count > 1) + (structure.level_count > FEW_LEVELS)
    gaps = structure.pipeline > 0 and (settings.stationary or inputs >= FEW_DIMENSIONS)
    return inputs + levels + (gaps and not structure.exponential)
