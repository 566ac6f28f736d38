"""Every budget and choice of a run, made once. The code below is handed numbers and objects."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import median

import torch
from torch import Tensor

from .._decision.common_target import has_common_target
from .._decision.rule import needs_search
from .._decision.z_hat_training import Standards
from .._exact.graph import TooLarge
from .._exact.table import exact_outcomes
from .._model.blocks import block_count
from .._model.impulses.base import Move
from .._model.impulses.linear import LinearMove
from .._model.model import Model
from .._model.refusals import attempt
from .._runtime.memory import GPU_FACTOR
from .._simulation.lattice import Lattice, NoLattice
from .._simulation.outcomes import Outcomes, all_outcomes, stated_cells
from .._simulation.prizes import sweep
from .._simulation.probe import Trial, probe
from .._simulation.simple import SimpleRules
from .._structure.discovery import Structure, discover, undiscovered
from .._structure.smoothness import has_gradients
from .._surrogates.base import FEW_DIMENSIONS, Hints
from .._surrogates.mlp import MLP
from .._surrogates.tabular import Table
from .budgets import Budget, Sizes
from .judging.diagnostics import Tolerances
from .judging.judge import Judge
from .judging.pricing import Course
from .pilot.open_loop import noise_share
from .pilot.settings import Tuning
from .schedules import Finite, Schedule, Settling, Stationary
from .settings import Settings
from .simulating.footprint import Footprint
from .simulating.layouts import Even, Layout, Scattered
from .simulating.reach import FURTHEST, Reaching
from .simulating.rollouts import Rollouts
from .state import Plan, State
from .summing.workload import Workload

_PREVIEW_SHARE = 0.2  # of the effort: a preview only has to show where the paths go
_PREVIEW_LOSS = 3e-7  # likewise
_SUFFICIENT_LOSS = 1e-7
_FEW_STEPS = 30  # beyond them a fit can feed on its own errors
_FEW_LEVELS = 3
_MOST_OUTCOMES = 64
_CHEAP_INPUTS, _MOST_FINE_INPUTS = 6, 12  # beyond the second a finer network takes too long
_FEWEST_LABELLED = 5000  # sites, where the targets of moves rest on their gradients
_SITES_FOR_KINKS = 4096
_LATTICE_EPOCHS = 8
_MOST_COMPACT_INPUTS = 9
_MOST_SWEPT_INPUTS = 64  # beyond them a network for each step takes too long
_MOST_DIFFERENCED = 64  # coordinates: the memory of difference quotients grows with their square
_COMPACT_SIZES = Sizes(5120, 32, 2304, site_power=0.6)  # about all that a second-order fit takes
_PATHS_FOR_STARTS = 4096
_WARM_SHARE = 0.125  # of the effort, for a pass that starts from a similar policy
_RATE = 8e-3  # of a warm-started fit by Adam
_PROGRESS = (2e-3, 5e-4)  # in a finite run, and in a stationary one, whose passes are damped
_TRIED_STEPS = 32  # of a stationary problem, to find its structure
_LARGEST_ROLLOUTS = 2**24  # numbers


@dataclass(frozen=True)
class Recipe:
    settings: Settings
    structure: Structure
    layout: Layout
    reaching: Reaching
    z_hat: Standards
    tolerances: Tolerances
    schedule: Schedule
    sizes: Sizes
    hints: Hints
    preview_loss: float
    full_previews: bool  # whether they get the whole effort, so that one may end the run
    trusted: Tensor  # (2, d): the sides on which targets stay close to the last policy's
    paths_per_site: int  # the explored states for each site of a step
    least_paths: int
    priced_paths: int
    gradient_labels: bool
    tries_merging: bool  # where the sites fill a box that can grow, step by step
    progress: float  # a last pass that gains this share on the one before earns another
    outcomes: Outcomes | None  # of the noise, if they are few enough to sum over
    workload: Workload | None  # on a lattice
    apart: bool  # whether its blocks are solved alone, each by a recipe of its own

    @property
    def model(self) -> Model:
        return self.settings.model

    @property
    def tabular(self) -> bool:
        return isinstance(self.settings.surrogate, Table)

    @staticmethod
    def of(settings: Settings, whole: bool = False) -> "Recipe":
        """Unless it is to be solved `whole`, a problem of unrelated blocks is not probed."""
        model, stationary, apart = (
            settings.model,
            settings.stationary,
            not whole and _apart(settings),
        )
        workload = None if apart else _workload(settings)
        if apart:
            structure = undiscovered(SimpleRules(model, model.x0, model.positive, model.positive))
        elif workload:
            structure = undiscovered(workload.lattice.trial.simple)
        else:
            structure = _structure(settings)
        few = _breadth(settings, structure) <= FEW_DIMENSIONS and not workload
        compounding = stationary or model.steps > _FEW_STEPS
        cautious = compounding and _most_searched(model, structure) > FEW_DIMENSIONS
        pipeline = not few and not cautious and structure.pipeline > 0
        compact = not (few or workload) and _mostly_parameters(settings, structure)
        sizes = _few_sizes(structure) if few else _many_sizes(settings, structure)
        sizes = _COMPACT_SIZES if compact else sizes
        outcomes = _outcomes(settings) if few else None
        if outcomes:  # nothing rounds the kinks, so more sites must find them
            sizes = replace(sizes, sites=max(sizes.sites, 1024))
        sizes = _fitted_to(sizes, settings)
        schedule = _schedule(settings, structure, few, pipeline)
        quiet = settings.variance_reduction and not model.random_parts
        quiet &= settings.control_variate or settings.lookahead == 1
        hints = Hints(
            exact_output=not compounding or structure.known,
            wide=not few,
            precise=quiet and not cautious,
            noiseless=not model.noise_dim or outcomes is not None,
            eventful=not apart and bool(model.rare),
            compact=compact,
            epochs=_LATTICE_EPOCHS if workload else _epochs(structure),
            rate=_RATE * (2 if workload else 0.6 if pipeline else 1),
            processes=settings.processes,
        )
        return Recipe(
            settings,
            structure,
            Even() if few else Scattered(),
            _reaching(few, stationary, cautious, pipeline),
            _standards(few, cautious),
            _tolerances(few, cautious, summed=workload is not None),
            schedule,
            sizes,
            hints=hints,
            preview_loss=0 if stationary else _PREVIEW_LOSS,
            full_previews=few and _steps_are_cheap(settings, structure),
            trusted=model.pushed & cautious,
            paths_per_site=4 if stationary and not few else 16,
            least_paths=256 * min(model.dim, 2),
            priced_paths=_priced_paths(settings, structure, len(schedule.priced())),
            gradient_labels=_gradient_labels(settings, structure),
            tries_merging=few and not stationary and not settings.placement.fixed,
            progress=_PROGRESS[stationary] if pipeline else math.inf,
            outcomes=outcomes,
            workload=workload,
            apart=apart,
        )

    @cached_property
    def trial(self) -> Trial:
        times = [0] * _TRIED_STEPS if self.settings.stationary else range(self.model.steps)
        return probe(self.structure.simple, list(times[:_TRIED_STEPS]), self.model.x0)

    @cached_property
    def piloted(self) -> bool:
        """Whether the pilot makes the policy. A sweep is all but exact with few inputs, one target,
        levels or listed moves, and is what a design or a surrogate of the user's asks for."""
        settings, structure, model = self.settings, self.structure, self.model
        if self.apart or not _plain(settings) or model.random_parts or self.hints.compact:
            return False
        one_target = all(map(_has_one_target, model.moves))
        simplified = one_target or structure.encoding.levels or structure.encoding.projection
        if simplified and structure.encoding.size <= _MOST_SWEPT_INPUTS:
            return False
        listed = self.workload and self.workload.lists_every_move()
        if listed and self.noise_share >= Tuning.most_noise:  # else a plan is far quicker
            return False
        entangled = any(move.shares or (move.spills and move.size > 1) for move in model.moves)
        # A sweep copes with a wide model's jumps, as at ruin, but hardly with goods handed on.
        handed_on = entangled or bool(structure.pipeline and not structure.exponential)
        if not (handed_on or self.hints.wide) or self.differentiable is None:
            return False
        return self.differentiable or (handed_on and model.dim <= _MOST_DIFFERENCED)

    @cached_property
    def noise_share(self) -> float:
        return math.inf if self.settings.stationary else noise_share(self.trial)

    @cached_property
    def differentiable(self) -> bool | None:
        """Whether autograd sees all but the fees. `None` if the probe broke the model."""
        return attempt(lambda: has_gradients(self.trial))

    def rough(self, plan: Plan) -> bool:
        return plan.preview and not self.full_previews

    def may_suffice(self, state: State) -> bool:
        """Whether the pass just made is a preview whose fits another pass could hardly better."""
        if not (state.plan.preview and self.full_previews):
            return False
        return median(record.held_out_loss for record in state.records) < _SUFFICIENT_LOSS

    def may_refine(self, plan: Plan) -> bool:
        """Whether a finer fit could follow this pass. A stationary run builds on its last."""
        settings, surrogate = self.settings, self.settings.surrogate
        usual = isinstance(surrogate, MLP) and surrogate.branches is None and self.workload is None
        if (
            not usual
            or plan.fine
            or plan.piloted
            or settings.stationary
            or settings.placement.fixed
        ):
            return False
        if self.hints.wide and not self.hints.compact:
            gaps = self.structure.pipeline  # in which a finer network diverges
            return not (plan.preview or gaps) and self.structure.encoding.size <= _MOST_FINE_INPUTS
        return self.one_noisy_input

    @property
    def one_noisy_input(self) -> bool:
        """Its noise may be too little to round the kinks. A finer fit then does as without any."""
        encoding, hints = self.structure.encoding, self.hints
        return encoding.size == 1 and not (encoding.levels or hints.wide or hints.noiseless)

    def still_improving(self, plan: Plan, stake: float) -> bool:
        return plan.last_gain > self.progress * stake

    def budget(self, plan: Plan) -> Budget:
        effort = self.settings.effort * (_PREVIEW_SHARE if self.rough(plan) else 2**plan.retries)
        effort *= _WARM_SHARE if plan.warm else 1
        factor = 2 if plan.damping and self.hints.wide else 1  # its noise stays in the rule
        if plan.fine and self.one_noisy_input:
            return replace(self.sizes, sites=_SITES_FOR_KINKS, replicates=16, searched=1024).at(
                effort
            )
        return replace(self.sizes, replicates=factor * self.sizes.replicates).at(effort)

    def explored_paths(self, steps: int) -> int:
        wanted = self.paths_per_site * self.sizes.at(self.settings.effort).sites // steps
        affordable = max(256, _LARGEST_ROLLOUTS // (steps * self.model.dim))
        if self.model.starts is not None:  # each is a problem of its own
            wanted = max(wanted, min(8 * len(self.model.starts), _PATHS_FOR_STARTS))
        return min(max(self.least_paths, wanted), affordable)

    def footprint(self, rollouts: Rollouts) -> Footprint:
        return Footprint(self.structure, rollouts, self.schedule.blocks, self.layout.aiming)

    def judge(self) -> Judge:
        prizes = sweep(
            self.model, self.model.x0, self.settings.effort, self.settings.stationary
        ).prizes
        return Judge(self.structure.simple, self.course(), self.schedule.worth, prizes)

    def course(self) -> Course:
        settings, schedule = self.settings, self.schedule
        return Course(
            self.model,
            schedule.priced(),
            schedule.close,
            max(self.priced_paths, settings.processes.size),
            self.structure.noise,
            settings.processes,
            lambda: settings.private_stream("price"),
        )


def _usual_design(settings: Settings) -> bool:
    design = settings.placement.design
    usual = design.kind == "auto" and design.sites is None and design.replicates is None
    return usual and settings.lookahead == 1 and settings.variance_reduction


def _has_one_target(move: Move) -> bool:
    """As a reset has, and as a rule an order of all items for one fee."""
    lumpy = isinstance(move, LinearMove) and move.fixed_cost > 0
    return move.resets or (lumpy and has_common_target(move))


def _plain(settings: Settings) -> bool:
    """Whether nothing is asked for that only a backward sweep has."""
    mlp = settings.surrogate
    if type(mlp) is not MLP or mlp != MLP(mlp.width, mlp.depth, mlp.activation):
        return False
    return _usual_design(settings) and settings.z_hat


def _apart(settings: Settings) -> bool:
    usual = _plain(settings) or isinstance(settings.surrogate, Table)
    joined = all(len(rule.pieces) > 1 for rule in settings.initial)
    return usual and joined and block_count(settings.model.problem) > 1


def _workload(settings: Settings) -> Workload | None:
    """Sums take the place of the design and its replicates, so the user must have left those."""
    usual, tabular = _usual_design(settings), isinstance(settings.surrogate, Table)
    if tabular and not usual:
        raise ValueError(
            "a table holds every state and sums over every outcome, so it takes no design, "
            "lookahead or variance_reduction"
        )
    if settings.model.starts is not None:
        if tabular:
            raise no_table(
                NoLattice("it holds what can be reached from x0 alone, and takes no starts")
            )
        return None
    if not tabular and not (usual and type(settings.surrogate).fit is MLP.fit):
        return None
    try:
        workload = Workload(Lattice.of(settings.model, settings.model.x0, settings.stationary))
        if tabular:
            workload.lattice.outcomes(0, exact_outcomes)
    except (NoLattice, TooLarge) as reason:
        if tabular:
            raise no_table(reason) from None
        return None
    return workload if tabular or attempt(workload.pays) else None


def no_table(reason: Exception) -> ValueError:
    more = "Raise Table(max_states=...), or use" if isinstance(reason, TooLarge) else "Use"
    return ValueError(f"a table cannot serve this problem: {reason}. {more} surrogate='mlp'")


def _structure(settings: Settings) -> Structure:
    model = settings.model
    times = [0] * _TRIED_STEPS if settings.stationary else list(range(model.steps))
    structure = discover(model, times)
    built_in = type(settings.surrogate).fit is MLP.fit
    return structure if built_in and not settings.placement.fixed else structure.unsimplified()


def _breadth(settings: Settings, structure: Structure) -> int:
    """How many dimensions the fit is worth. Levels add outputs. The states of a pipeline fill no
    box, and an exact fit is wild in the gaps, unless there are only two inputs and one sweep.
    Values that need a log scale need an exact fit all the same."""
    inputs = structure.encoding.size
    levels = (structure.level_count > 1) + (structure.level_count > _FEW_LEVELS)
    gaps = structure.pipeline > 0 and (settings.stationary or inputs >= FEW_DIMENSIONS)
    return inputs + levels + (gaps and not structure.exponential)


def _most_searched(model: Model, structure: Structure) -> int:
    """A search over many coordinates, repeated over many steps, adds up the network's noise."""
    return max(int((~structure.on_levels[move.index]).sum()) for move in model.moves)


def _mostly_parameters(settings: Settings, structure: Structure) -> bool:
    """Whether few inputs are left without the parameters of the starts."""
    parameters = 0 if settings.model.starts is None else int(settings.model.fixed.sum())
    left = _breadth(settings, structure) - parameters
    return left < FEW_DIMENSIONS and structure.encoding.size <= _MOST_COMPACT_INPUTS


def _reaching(few: bool, stationary: bool, cautious: bool, pipeline: bool) -> Reaching:
    if few:  # no first pass over the whole horizon shows a stationary run distant peaks
        margin = 1 if stationary else 0.5
        return Reaching(first=0.5, preview=margin, usual=0.25, least=margin, most=FURTHEST)
    if cautious:
        return Reaching(0.1, 0.1, 0.1, least=0.15, most=2, growth=(1.5, 1.5), pressed_share=0.25)
    return Reaching(first=0.5, preview=0.1, usual=0.1, least=0.5, most=1 if pipeline else 2)


def _standards(few: bool, cautious: bool) -> Standards:
    """With many inputs, much of what a search finds beyond a simpler maximiser is noise."""
    if few:
        return Standards(common_target=2e-4, checked_sites=128, smooth_fit=2e-4)
    if cautious:  # and it would add up
        return Standards(0.01, checked_sites=24, smooth_fit=math.inf)
    return Standards(0.01, checked_sites=24, smooth_fit=0.005)


def _tolerances(few: bool, cautious: bool, summed: bool) -> Tolerances:
    """Where the region grows slowly, noise alone presses a few targets against its edge. The fit
    of sums counts sites that no path nears, and there the value gap shows what matters."""
    return Tolerances(
        edge=0.25 if cautious else 0.02,
        outside=0.03 if few else 0.1,
        fit_error=math.inf if summed else 0.05 if few else 0.5,
        value_gap=0.005 if few else 0.02,
    )


def _settling(few: bool, pipeline: bool, dim: int) -> Settling:
    """Sites that follow the policy are renewed often. Along a pipeline the worth of an order is
    handed from input to input, which a restart would lose, and errors go round it almost
    undiminished, so every pass is damped."""
    if few:
        return Settling(0.03, 256 if dim == 1 else 128, 1, (0.5,), torch.median, False, 1024, 128)
    if pipeline:
        return Settling(0.1, 16, 2, (0.5, 0.5, 0.75, 0.75), torch.median, False, 128, 64, 0.3)
    return Settling(0.1, 16, 5, (0.5,) * 4 + (0.75,) * 5, torch.mean, True, 128, 64)


def _schedule(settings: Settings, structure: Structure, few: bool, pipeline: bool) -> Schedule:
    model, explores = settings.model, not settings.placement.fixed
    if settings.stationary:
        return Stationary(model, _settling(few, pipeline, model.dim), explores)
    if explores and not structure.known:
        return Finite(model, least_previews=1 if few else 2, most_full_passes=3 if few else 1)
    return Finite(model, least_previews=0, most_full_passes=1)


def _steps_are_cheap(settings: Settings, structure: Structure) -> bool:
    """With one coordinate and no search, a step's time goes to small operations whatever its
    budget. A rough pass then saves little."""
    model, design = settings.model, settings.placement.design
    usual = design.kind == "auto" and design.sites is None and design.replicates is None
    plain = usual and settings.lookahead == 1 and settings.effort <= 1 and not settings.stationary
    searches = any(needs_search(model, move) for move in model.moves)
    simple = model.dim == 1 and structure.noise.rank == 1 and not searches
    return plain and simple and isinstance(settings.surrogate, MLP)


def _few_sizes(structure: Structure) -> Sizes:
    inputs, noises = structure.encoding.size, structure.noise.rank
    sites = (384, 1536, 3072)[inputs - 1]
    if not noises:  # nothing is spent on replicates, and nothing rounds the kinks
        return Sizes(max(sites, _SITES_FOR_KINKS), 0, 1024, site_power=0.4)
    replicates = (32 if noises == 1 else 64) / (2 if structure.level_count > _FEW_LEVELS else 1)
    return Sizes(sites, replicates, 256 * inputs, site_power=0.4)


def _many_sizes(settings: Settings, structure: Structure) -> Sizes:
    plenty, levels = _plenty(settings), structure.level_count
    inputs = structure.encoding.size
    if not (structure.known or settings.stationary):
        # Each of several passes searches for moves, and at a cost that grows with the inputs.
        plenty, inputs = max(1, plenty * min(1, _CHEAP_INPUTS / inputs)), min(inputs, _CHEAP_INPUTS)
    sites = 2048 * max(math.sqrt(inputs), 2.5 * plenty)
    replicates = (16 if settings.stationary else 8) * plenty * bool(structure.noise.dim)
    if structure.pipeline:  # the fit limits the accuracy, not the noise
        sites, replicates = max(sites, 1280 * structure.encoding.size), replicates / 4
    elif levels > 1:  # likewise
        replicates /= 2
    if _gradient_labels(settings, structure):  # a site takes twice as long, and tells much more
        sites = sites / 2 if structure.known else max(sites / 2, min(sites, _FEWEST_LABELLED))
    if levels > _FEW_LEVELS:  # every site is trained at every level
        sites /= math.sqrt(levels / _FEW_LEVELS)
        replicates = min(replicates, max(4, replicates * _FEW_LEVELS / levels))
    return Sizes(sites, replicates, sites / (16 if settings.stationary else 4), site_power=0.6)


def _outcomes(settings: Settings) -> Outcomes | None:
    model, chosen = settings.model, settings.placement.design.replicates is not None
    if chosen or settings.lookahead != 1 or not settings.variance_reduction or model.random_parts:
        return None
    return all_outcomes(model, stated_cells(model), _MOST_OUTCOMES) if model.noise_dim else None


def _gradient_labels(settings: Settings, structure: Structure) -> bool:
    """Along a longer path, or with damping, a target is more than one step's smooth mean. The
    values of many starts want a log scale, which gradient labels rule out."""
    plain = settings.lookahead == 1 and not settings.stationary
    return structure.smooth and plain and settings.model.starts is None


def _plenty(settings: Settings) -> float:
    """With few steps each one carries more of the answer, and can have more of the time."""
    return 1 if settings.stationary else min(4, max(1, (100 / settings.model.steps) ** 0.6))


def _epochs(structure: Structure) -> float:
    """What levels and pipelines save on replicates goes to the fit."""
    return 16 if structure.level_count > 1 or structure.pipeline else 4


def _fitted_to(sizes: Sizes, settings: Settings) -> Sizes:
    """The sizes for this device and this surrogate."""
    factor = GPU_FACTOR if settings.model.device.type == "cuda" else 1
    most = settings.surrogate.most_sites(settings.model.dim) or math.inf
    return replace(
        sizes, sites=factor * sizes.sites, searched=factor * sizes.searched, most_sites=most
    )


def _priced_paths(settings: Settings, structure: Structure, steps: int) -> int:
    """More where they are short, where there are several noises, and most along a stationary
    pipeline, whose passes differ by little."""
    close = settings.stationary and structure.pipeline
    factor = 4 if close else min(2, max(1, structure.noise.rank))
    return max(64, round(min(512, max(64, 2**13 / steps)) * factor * math.sqrt(settings.effort)))
