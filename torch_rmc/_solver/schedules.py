"""The two kinds of run: backward over a finite horizon, and iterating one stationary rule."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from torch import Tensor

from .._decision.rule import Rule
from .._model.model import Model
from .._runtime.tensors import thin
from .evaluation.course import discounted
from .evaluation.evaluator import Valuation
from .state import Plan, State, StepRecord
from .sweep.simulating.rollouts import PLAIN, Rollouts

MOST_PREVIEWS = 12
_BLOCKS = 12  # of neighbouring steps, which share their sites
_STATIONARY_HORIZONS = 4  # the iterations allowed, in the problem's own steps
_FIRST_ITERATIONS = 16
_FEWEST_TO_SHOW_A_TREND = 24  # iterations
_MOST_UNDAMPED_SWEEPS = 12
_LONGEST_DAMPED_SWEEP = 64


class Position(NamedTuple):
    """The step to be made next, the rules that follow it, and how far it can look ahead."""

    k: int
    later: list[Rule]
    room: int


class Progress(NamedTuple):
    """What the paths of a sweep's policy have shown."""

    rollouts: Rollouts
    held: bool  # its regions hold its paths and targets
    ready: bool  # and further previews would not change them


class Schedule(ABC):
    blocks: int
    model: Model

    @abstractmethod
    def clock(self, k: int) -> int:
        """The step whose time the model is asked about."""

    @abstractmethod
    def explored(self, iterations: int) -> list[int]:
        """The steps of an exploring path, after that many backward steps in all."""

    @abstractmethod
    def evaluated(self) -> list[int]:
        """The steps of a path that evaluates a policy."""

    @abstractmethod
    def close(self, rules: list[Rule], x: Tensor) -> Tensor:
        """The value of the states where such paths stop."""

    @abstractmethod
    def worth(self, start: Tensor, residuals: Tensor) -> Tensor:
        """Each path's value, from V-hat at `x0` and its residuals along the last axis."""

    @abstractmethod
    def first_plan(self) -> Plan: ...

    @abstractmethod
    def may_end(self, plan: Plan) -> bool:
        """Whether this sweep is likely to be the last."""

    @abstractmethod
    def steps_after(self, plan: Plan) -> int:
        """How many are expected in the sweeps after this one."""

    @abstractmethod
    def position(self, state: State) -> Position: ...

    @abstractmethod
    def joined(self, rule: Rule, later: list[Rule]) -> list[Rule]:
        """The rules of a sweep once it has made one more step."""

    @abstractmethod
    def advance(self, state: State, plan: Plan, progress: Progress) -> None:
        """Fill in what kind of sweep `plan` is, after the one that `state` has just completed."""

    def relative(
        self, targets: Tensor, old: Callable[[], Tensor], logged: bool, damping: float
    ) -> tuple[Tensor, float, float]:
        """The targets to fit, their drift from the `old` Q-hat, and how much of it they keep."""
        return targets, 0, 0

    def stake(self, earlier: Valuation, latest: Valuation) -> float:
        """The size of the real rewards against which the latest V-hat's errors are judged."""
        return max(abs(earlier.value), latest.turnover)

    def drift(self, records: list[StepRecord]) -> float:
        """What each further iteration would add to the values."""
        return fmean(record.drift for record in _settled(records))

    def offset(self, records: list[StepRecord]) -> float:
        """The constant that turns the rules' values into true ones."""
        return 0


@dataclass
class Finite(Schedule):
    """Cheap preview sweeps repeat until the regions hold the policy's paths. A full one follows."""

    model: Model
    least_previews: int
    most_full_sweeps: int
    blocks: int = _BLOCKS

    def clock(self, k: int) -> int:
        return k

    def explored(self, iterations: int) -> list[int]:
        return self.evaluated()

    def evaluated(self) -> list[int]:
        return list(range(self.model.steps))

    def close(self, rules: list[Rule], x: Tensor) -> Tensor:
        return self.model.terminal(x)

    def worth(self, start: Tensor, residuals: Tensor) -> Tensor:
        return start + discounted(residuals, self.model.discount)

    def first_plan(self) -> Plan:
        return Plan(preview=self.least_previews > 0, length=self.model.steps)

    def may_end(self, plan: Plan) -> bool:
        return not plan.preview

    def steps_after(self, plan: Plan) -> int:
        return plan.length * plan.preview * max(1, self.least_previews - plan.index)

    def position(self, state: State) -> Position:
        done = len(state.records)
        return Position(self.model.steps - 1 - done, state.rules, done + 1)

    def joined(self, rule: Rule, later: list[Rule]) -> list[Rule]:
        return [rule, *later]

    def advance(self, state: State, plan: Plan, progress: Progress) -> None:
        if state.plan.preview:
            enough = progress.ready and plan.index >= self.least_previews
            plan.preview = not enough and plan.index < MOST_PREVIEWS
        else:
            plan.finished = progress.held or plan.full_sweeps >= self.most_full_sweeps


class Settling(NamedTuple):
    tolerance: float  # for the change in Q-hat's shape over a sweep
    longest_sweep: int
    least_full_sweeps: int
    dampings: tuple[float, ...]  # of the last sweeps: the weight left with the Q-hat before
    longest_exploration: int
    longest_evaluation: int
    least_damping: float = 0  # of all sweeps


@dataclass
class Stationary(Schedule):
    """Each sweep carries on from the rule before. Previews run until Q-hat's shape is nearly still,
    and full sweeps until it is settled. The last are damped, which averages out noise and the
    cycles of a periodic system."""

    model: Model
    settling: Settling
    previews: bool
    blocks: int = 1

    def clock(self, k: int) -> int:
        return 0

    def explored(self, iterations: int) -> list[int]:
        longest = self.settling.longest_exploration
        return [0] * min(self.model.steps, max(2 * _FIRST_ITERATIONS, 2 * iterations), longest)

    def evaluated(self) -> list[int]:
        return [0] * min(max(self.model.steps, _FIRST_ITERATIONS), self.settling.longest_evaluation)

    def close(self, rules: list[Rule], x: Tensor) -> Tensor:
        return rules[0].value(x)

    def worth(self, start: Tensor, residuals: Tensor) -> Tensor:
        """The residuals of the second half stand for all later ones. Without discounting they are
        the reward a period, and the value is that of as many periods as the paths have."""
        discount, steps = self.model.discount, residuals.shape[-1]
        later = residuals[..., steps // 2 :].mean(-1)
        if discount == 1:
            return later * steps
        tail = later * discount**steps / (1 - discount)
        return start + discounted(residuals, self.model.discount) + tail

    def first_plan(self) -> Plan:
        return Plan(preview=self.previews, length=min(self.model.steps, _FIRST_ITERATIONS))

    def may_end(self, plan: Plan) -> bool:
        last = plan.keeps_z_hat or plan.damped_sweeps + 1 >= len(self.settling.dampings)
        return plan.damping > 0 and last

    def steps_after(self, plan: Plan) -> int:
        longest, dampings = self.settling.longest_sweep, len(self.settling.dampings)
        length = min(self.model.steps, longest, _LONGEST_DAMPED_SWEEP)
        if plan.damping:
            return length * (0 if self.may_end(plan) else dampings - 1 - plan.damped_sweeps)
        previews = max(0, 2 - plan.index) * plan.preview
        full = max(
            plan.preview, self.settling.least_full_sweeps - plan.full_sweeps - (not plan.preview)
        )
        return length * (previews + full + dampings)

    def position(self, state: State) -> Position:
        plan, done = state.plan, len(state.records)
        later = state.rules or (state.latest.rules if state.latest else [])
        room = min(self.model.steps, plan.iterations + done + 1)
        return Position(0, later, room)

    def joined(self, rule: Rule, later: list[Rule]) -> list[Rule]:
        return [rule]

    def relative(
        self, targets: Tensor, old: Callable[[], Tensor], logged: bool, damping: float
    ) -> tuple[Tensor, float, float]:
        """Values that could grow for ever, or to a level far above their differences, keep none
        of the drift. But on a log scale the level is part of the shape."""
        before = old()
        change = targets - before
        drift = float(change.median())
        kept = drift if self.model.discount < 1 and logged else 0
        pace = 1 - max(damping, self.settling.least_damping)
        return before + pace * (change - drift + kept), drift, pace * kept

    def stake(self, earlier: Valuation, latest: Valuation) -> float:
        """The next sweep builds on this one, so its own losses must not excuse it. Nor does a
        value, most of which may come after the paths end."""
        return max(
            earlier, latest, key=lambda valuation: float(valuation.ending.earned.mean())
        ).turnover

    def offset(self, records: list[StepRecord]) -> float:
        if self.model.discount == 1:
            return 0
        risen, offsets = 0.0, []
        for record in reversed(_settled(records)):
            risen += record.rise
            offsets.append(record.drift / (1 - self.model.discount) - risen)
        return fmean(offsets)

    def advance(self, state: State, plan: Plan, progress: Progress) -> None:
        old, steps, tolerance = state.plan, self.model.steps, self.settling.tolerance
        plan.change = change = _change(state, progress.rollouts) * (1.5 if old.damping else 1)
        pace = change / old.length
        # With a short time step all changes are small, so they must also have died down.
        slowed = pace < old.fastest / 3 and plan.iterations >= _FEWEST_TO_SHOW_A_TREND
        died_down = slowed or self.model.discount**plan.iterations < 0.05
        plan.settled = change < tolerance and (died_down or change < 1e-6)
        if old.settled and old.damping:  # what these sweeps still change is noise
            plan.settled = change < 3 * tolerance
        plan.fastest = max(old.fastest, pace if state.latest else 0)
        plan.length = min(steps, plan.iterations, self.settling.longest_sweep)
        left = _STATIONARY_HORIZONS * steps - plan.iterations
        if old.preview:
            calm = progress.ready and change < 3 * tolerance and plan.index >= 3
            plan.preview = not calm and left > 2 * plan.length and plan.index < MOST_PREVIEWS
            return
        spent, dampings = left < 2 * plan.length or old.keeps_z_hat, self.settling.dampings
        still = (
            plan.settled and self._at_floor(state, change) and (progress.ready or not self.previews)
        )
        enough = self.settling.least_full_sweeps if still else _MOST_UNDAMPED_SWEEPS
        if old.damping or spent or plan.full_sweeps >= enough:
            plan.damped_sweeps = old.damped_sweeps + (old.damping > 0)
            plan.finished = plan.damped_sweeps >= (1 if spent else len(dampings))
            plan.damping = dampings[min(plan.damped_sweeps, len(dampings) - 1)]
            plan.length = min(plan.length, _LONGEST_DAMPED_SWEEP)

    def _at_floor(self, state: State, change: float) -> bool:
        """Once the change stops falling, what is left of it is noise or a cycle. But a sweep that
        is twice as long as the last may show as much change while the rule is still on its way."""
        old, noise = state.plan, 10 * math.sqrt(state.records[-1].held_out_loss)
        comparable = old.length < old.iterations or change < noise
        stalled = comparable and change > 0.7 * (old.change or 0)
        return change < self.settling.tolerance / 3 or stalled


def _change(state: State, rollouts: Rollouts) -> float:
    """How far Q-hat's shape moved over the sweep, on the policy's states, relative to its
    spread."""
    if state.latest is None:
        return math.inf
    states = thin(rollouts.after[:, :PLAIN].flatten(0, 2), 4096)
    new, old = (rules[0].q.continuation(states) for rules in (state.rules, state.latest.rules))
    return float(((new - old).std() / new.std()).nan_to_num(0))


def _settled(records: list[StepRecord]) -> list[StepRecord]:
    """The second half, but for any whose residual shows that they were still on their way."""
    most = 3 * records[-1].residual
    return [record for record in records[len(records) // 2 :] if record.residual <= most]
