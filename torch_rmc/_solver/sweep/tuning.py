"""Every budget and choice of a run's sweeps, made once."""

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import median

from ..._decision.rule import needs_search
from ..._model.model import Model
from ..._simulation.outcomes import Outcomes, all_outcomes, stated_cells
from ..._structure.discovery import Structure
from ..._surrogates.base import FEW_DIMENSIONS, Hints
from ..._surrogates.mlp import MLP
from ..schedules import Finite, Schedule, Stationary
from ..settings import Settings
from ..state import Plan, State
from .budgets import COMPACT_SIZES, SITES_FOR_KINKS, Budget, Sizes, few_sizes, fitted_to, many_sizes
from .regimes import Regime, breadth, compounds, regime_for
from .simulating.footprint import Footprint
from .simulating.rollouts import Rollouts

_PREVIEW_SHARE = 0.2  # of the effort: a preview only has to show where the paths go
_PREVIEW_LOSS = 3e-7  # likewise
_WARM_SHARE = 0.125  # of the effort, for a sweep that starts from a similar policy
_SUFFICIENT_LOSS = 1e-7
_PROGRESS = 2e-3  # of the sums at stake
_MOST_OUTCOMES = 64
_MOST_COMPACT_INPUTS = 9  # beyond them such networks take too long
_LATTICE_EPOCHS = 8
_PATHS_FOR_STARTS = 4096
_LARGEST_ROLLOUTS = 2**24  # numbers


@dataclass(frozen=True)
class SweepTuning:
    settings: Settings
    structure: Structure
    summed: bool  # on a lattice
    regime: Regime
    schedule: Schedule
    sizes: Sizes
    hints: Hints
    gradient_labels: bool
    outcomes: Outcomes | None  # of the noise, if they are few enough to sum over

    @staticmethod
    def of(settings: Settings, structure: Structure, summed: bool, eventful: bool) -> "SweepTuning":
        model, few = settings.model, breadth(settings, structure) <= FEW_DIMENSIONS and not summed
        regime, labelled = regime_for(settings, few), _has_labels(settings, structure)
        compact = not (few or summed) and _mostly_parameters(settings, structure)
        sizes = few_sizes(structure) if few else many_sizes(settings, structure, labelled)
        sizes = COMPACT_SIZES if compact else sizes
        outcomes = _outcomes(settings) if few else None
        if outcomes:  # nothing rounds the kinks, so more sites must find them
            sizes = replace(sizes, sites=max(sizes.sites, 1024))
        quiet = settings.variance_reduction and not model.random_parts
        quiet &= settings.control_variate or settings.lookahead == 1
        hints = Hints(
            exact_output=not compounds(settings) or structure.known,
            wide=not few,
            precise=quiet,
            noiseless=not model.noise_dim or outcomes is not None,
            eventful=eventful,
            compact=compact,
            exponential=structure.exponential,
            epochs=_LATTICE_EPOCHS if summed else _epochs(structure),
            rate=Hints.rate * (1 + summed),
            processes=settings.processes,
        )
        schedule, sizes = _schedule(settings, structure, regime), fitted_to(sizes, settings)
        return SweepTuning(
            settings, structure, summed, regime, schedule, sizes, hints, labelled, outcomes
        )

    @property
    def model(self) -> Model:
        return self.settings.model

    @property
    def few(self) -> bool:
        """Whether its inputs are few enough to fill a box."""
        return not self.hints.wide

    @property
    def preview_loss(self) -> float:
        return 0 if self.settings.stationary else _PREVIEW_LOSS

    @property
    def tries_merging(self) -> bool:
        """Where the sites fill a box that can grow, step by step."""
        return self.few and not self.settings.stationary and not self.settings.placement.fixed

    @cached_property
    def full_previews(self) -> bool:
        """Whether they get the whole effort, so that one may end the run."""
        return self.few and _steps_are_cheap(self.settings, self.structure)

    def rough(self, plan: Plan) -> bool:
        return plan.preview and not self.full_previews

    def may_suffice(self, state: State) -> bool:
        """Whether the sweep just made is a preview whose fits another sweep could hardly better."""
        if not (state.plan.preview and self.full_previews):
            return False
        return median(record.held_out_loss for record in state.records) < _SUFFICIENT_LOSS

    def may_refine(self, plan: Plan) -> bool:
        """Whether a finer fit could follow this sweep. With one input the noise may be too little
        to round the kinks, and the fit then does as without any."""
        settings, encoding = self.settings, self.structure.encoding
        usual = isinstance(settings.surrogate, MLP) and settings.surrogate.branches is None
        single = encoding.size == 1 and not (encoding.levels or self.hints.wide)
        barred = plan.fine or settings.stationary or settings.placement.fixed
        return usual and single and not (barred or self.hints.noiseless)

    def still_improving(self, plan: Plan, stake: float) -> bool:
        """Along a pipeline a poor policy's sites confirm it, so each sweep gains only a part."""
        return self.structure.pipeline > 0 and plan.last_gain > _PROGRESS * stake

    def budget(self, plan: Plan) -> Budget:
        effort = self.settings.effort * (_PREVIEW_SHARE if self.rough(plan) else 2**plan.retries)
        effort *= _WARM_SHARE if plan.warm else 1
        factor = 2 if plan.damping and self.hints.wide else 1  # its noise stays in the rule
        if plan.fine:
            return replace(self.sizes, sites=SITES_FOR_KINKS, replicates=16, searched=1024).at(
                effort
            )
        return replace(self.sizes, replicates=factor * self.sizes.replicates).at(effort)

    def explored_paths(self, steps: int) -> int:
        per_site = 4 if self.settings.stationary and not self.few else 16
        wanted = per_site * self.sizes.at(self.settings.effort).sites // steps
        affordable = max(256, _LARGEST_ROLLOUTS // (steps * self.model.dim))
        if self.model.starts is not None:  # each is a problem of its own
            wanted = max(wanted, min(8 * len(self.model.starts), _PATHS_FOR_STARTS))
        return min(max(256 * min(self.model.dim, 2), wanted), affordable)

    def footprint(self, rollouts: Rollouts) -> Footprint:
        return Footprint(self.structure, rollouts, self.schedule.blocks, self.regime.layout.aiming)


def _schedule(settings: Settings, structure: Structure, regime: Regime) -> Schedule:
    model, explores = settings.model, not settings.placement.fixed
    if settings.stationary:
        return Stationary(model, regime.settling, explores)
    if explores and not structure.known:
        return Finite(model, regime.least_previews, regime.most_full_sweeps)
    return Finite(model, least_previews=0, most_full_sweeps=1)


def _mostly_parameters(settings: Settings, structure: Structure) -> bool:
    """Whether few inputs are left without the parameters of the starts."""
    parameters = 0 if settings.model.starts is None else int(settings.model.fixed.sum())
    left = breadth(settings, structure) - parameters
    return left < FEW_DIMENSIONS and structure.encoding.size <= _MOST_COMPACT_INPUTS


def _steps_are_cheap(settings: Settings, structure: Structure) -> bool:
    """With one coordinate and no search, a step's time goes to small operations whatever its
    budget. A rough sweep then saves little."""
    model, design = settings.model, settings.placement.design
    usual = design.kind == "auto" and design.sites is None and design.replicates is None
    plain = usual and settings.lookahead == 1 and settings.effort <= 1 and not settings.stationary
    searches = any(needs_search(model, move) for move in model.moves)
    simple = model.dim == 1 and structure.noise.rank == 1 and not searches
    return plain and simple and isinstance(settings.surrogate, MLP)


def _outcomes(settings: Settings) -> Outcomes | None:
    model, chosen = settings.model, settings.placement.design.replicates is not None
    if chosen or settings.lookahead != 1 or not settings.variance_reduction or model.random_parts:
        return None
    return all_outcomes(model, stated_cells(model), _MOST_OUTCOMES) if model.noise_dim else None


def _has_labels(settings: Settings, structure: Structure) -> bool:
    """Along a longer path, or with damping, a target is more than one step's smooth mean. The
    values of many starts want a log scale, which gradient labels rule out."""
    plain = settings.lookahead == 1 and not settings.stationary
    return structure.smooth and plain and settings.model.starts is None


def _epochs(structure: Structure) -> float:
    """What levels and pipelines save on replicates goes to the fit."""
    return 16 if structure.level_count > 1 or structure.pipeline else 4
