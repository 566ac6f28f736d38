"""How a sweep explores, settles and is checked, for few inputs and for many."""

from typing import NamedTuple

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


# Sites fill a box, and a second-order fit is all but exact.
_FEW = Regime(
    Even(),
    Reaching(first=0.5, preview=0.5, usual=0.25, least=0.5, most=FURTHEST),
    Standards(common_target=2e-4, checked_sites=128, smooth_fit=2e-4),
    Tolerances(edge=0.02, outside=0.03, fit_error=0.05, value_gap=0.005),
    Settling(0.03, 128, 1, (0.5,), 1024, 128),
    least_previews=1,
    most_full_sweeps=3,
)
# Sites follow the policy, so they are renewed often. Much of what a search finds beyond a simpler
# maximiser is noise. Errors go round almost undiminished, so every stationary sweep is damped.
_MANY = Regime(
    Scattered(),
    Reaching(first=0.5, preview=0.1, usual=0.1, least=0.5, most=2),
    Standards(common_target=0.01, checked_sites=24, smooth_fit=0.005),
    Tolerances(edge=0.02, outside=0.1, fit_error=0.5, value_gap=0.02),
    Settling(0.1, 16, 2, (0.5, 0.5, 0.75, 0.75), 128, 64, least_damping=0.3),
    least_previews=2,
    most_full_sweeps=1,
)


def regime_for(settings: Settings, few: bool) -> Regime:
    if not few:
        return _MANY
    if not settings.stationary:
        return _FEW
    return _FEW._replace(
        # No first sweep over the whole horizon shows a stationary run distant peaks.
        reaching=_FEW.reaching._replace(preview=1, least=1),
        settling=_FEW.settling._replace(longest_sweep=256 if settings.model.dim == 1 else 128),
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
