"""Which way a model is solved: by blocks, by a table, by the pilot or by sweeps."""

import math
from dataclasses import dataclass
from functools import cached_property

from .._decision.common_target import has_common_target
from .._exact.graph import TooLarge
from .._exact.table import exact_outcomes
from .._model.blocks import block_count
from .._model.impulses.base import Move
from .._model.impulses.linear import LinearMove
from .._model.model import Model
from .._model.refusals import attempt
from .._simulation.distant_optima import scan
from .._simulation.lattice import Lattice, NoLattice
from .._simulation.probe import Trial, probe
from .._simulation.simple import SimpleRules
from .._structure.discovery import Structure, discover, undiscovered
from .._structure.smoothness import has_gradients
from .._surrogates.mlp import MLP
from .._surrogates.tabular import Table
from .evaluation.course import Course
from .evaluation.evaluator import Evaluator
from .pilot.open_loop import noise_share
from .pilot.settings import Tuning
from .schedules import Schedule
from .settings import Settings
from .sweep.regimes import compounds
from .sweep.summing.workload import Workload
from .sweep.tuning import SweepTuning

_MOST_SWEPT = 64  # inputs: beyond them a network for each step takes too long
_MOST_DIFFERENCED = 64  # coordinates: the memory of difference quotients grows with their square
_TRIED_STEPS = 32  # of a stationary problem, to find its structure


@dataclass(frozen=True)
class Recipe:
    settings: Settings
    structure: Structure
    sweep: SweepTuning
    workload: Workload | None  # on a lattice
    apart: bool  # whether its blocks are solved alone, each by a recipe of its own

    @staticmethod
    def of(settings: Settings, whole: bool = False) -> "Recipe":
        """Unless it is to be solved `whole`, a problem of unrelated blocks is not probed."""
        model, apart = settings.model, not whole and _apart(settings)
        workload = None if apart else _workload(settings)
        if apart:
            structure = undiscovered(SimpleRules(model, model.x0, model.positive, model.positive))
        elif workload:
            structure = undiscovered(workload.lattice.trial.simple)
        else:
            structure = _structure(settings)
        sweep = SweepTuning.of(settings, structure, bool(workload), not apart and bool(model.rare))
        return Recipe(settings, structure, sweep, workload, apart)

    @property
    def schedule(self) -> Schedule:
        return self.sweep.schedule

    @property
    def model(self) -> Model:
        return self.settings.model

    @property
    def tabular(self) -> bool:
        return isinstance(self.settings.surrogate, Table)

    @cached_property
    def trial(self) -> Trial:
        times = [0] * _TRIED_STEPS if self.settings.stationary else range(self.model.steps)
        return probe(self.structure.simple, list(times[:_TRIED_STEPS]), self.model.x0)

    @cached_property
    def piloted(self) -> bool:
        """Whether a run starts with the pilot. Sweeps alone lose their way where goods are handed
        on, and where many inputs have a long horizon in which to add up errors."""
        structure, model, wide = self.structure, self.model, self.sweep.hints.wide
        if self.apart or self.tabular or self.settings.placement.fixed or self.sweep.hints.compact:
            return False
        if self.simple and not (wide and structure.pipeline):
            return False
        listed = self.workload and self.workload.lists_every_move()
        if listed and self.noise_share >= Tuning.most_noise:  # else a plan is far quicker
            return False
        entangled = any(move.shares or (move.spills and move.size > 1) for move in model.moves)
        handed_on = entangled or bool(structure.pipeline and not structure.exponential)
        if not (handed_on or wide) or attempt(lambda: self.trial) is None:
            return False
        # A sweep is the more exact at a jump, as at ruin.
        needed = handed_on or not self._brief
        return self.differentiable or (needed and model.dim <= _MOST_DIFFERENCED)

    @property
    def simple(self) -> bool:
        """Whether one target, levels or combined factors make a sweep all but exact."""
        encoding, moves = self.structure.encoding, self.model.moves
        one_target = all(move.resets or self._brief and _is_one_order(move) for move in moves)
        simplified = one_target or encoding.levels or encoding.projection
        return bool(simplified) and encoding.size <= _MOST_SWEPT

    @property
    def _brief(self) -> bool:
        """Whether a sweep's errors hardly add up. On a lattice its targets have no noise."""
        return bool(self.workload) or not compounds(self.settings)

    @property
    def needs_a_sweep(self) -> bool:
        """Whether something is asked for that only a sweep has. A pilot then only shows the way."""
        return not _plain(self.settings)

    @cached_property
    def noise_share(self) -> float:
        return math.inf if self.settings.stationary else noise_share(self.trial)

    @cached_property
    def differentiable(self) -> bool:
        """Whether autograd sees all but the fees."""
        return bool(attempt(lambda: has_gradients(self.trial)))

    def evaluator(self) -> Evaluator:
        optima = scan(
            self.model, self.model.x0, self.settings.effort, self.settings.stationary
        ).optima
        return Evaluator(self.structure.simple, self.course(), self.schedule.worth, optima)

    def course(self) -> Course:
        settings, schedule = self.settings, self.schedule
        paths = _evaluated_paths(settings, self.structure, len(schedule.evaluated()))
        return Course(
            self.model,
            schedule.evaluated(),
            schedule.close,
            max(paths, settings.processes.size),
            self.structure.noise,
            settings.processes,
            lambda: settings.private_stream("price"),
        )


def _usual_design(settings: Settings) -> bool:
    design = settings.placement.design
    usual = design.kind == "auto" and design.sites is None and design.replicates is None
    return usual and settings.lookahead == 1 and settings.variance_reduction


def _is_one_order(move: Move) -> bool:
    """Of all the items, for one fee."""
    return isinstance(move, LinearMove) and move.fixed_cost > 0 and has_common_target(move)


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


def _evaluated_paths(settings: Settings, structure: Structure, steps: int) -> int:
    """More where they are short, where there are several noises, and most along a stationary
    pipeline, whose outer iterations differ by little."""
    close = settings.stationary and structure.pipeline
    factor = 4 if close else min(2, max(1, structure.noise.rank))
    return max(64, round(min(512, max(64, 2**13 / steps)) * factor * math.sqrt(settings.effort)))
