"""Where a run stands. A checkpoint holds exactly this."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from .._decision.rule import Rule
from .._surrogates.base import Tensors
from .evaluation.evaluator import Valuation


@dataclass(frozen=True)
class StepRecord:
    """How one backward step went. Losses are mean squares, as shares of the targets' variance."""

    k: int
    q_loss: float
    held_out_loss: float
    z_loss: float
    z_shortfall: float
    iterations: int
    seconds: float
    value_at_x0: float  # this and the next are NaN unless the run is recorded
    acting_share: float
    drift: float  # what one more period adds to the values of a stationary rule
    rise: float  # what this iteration added to their level
    spread: float = 0  # of the targets
    missed_detail: float = 0  # the part of the loss that a finer network could remove
    residual: float = 0  # of a stationary Bellman equation, as a share of a period's rewards
    paths: int = 0  # the branches that its targets took


@dataclass(frozen=True)
class Round:
    """How one of the pilot's rounds went. Its `figures` stay on the device until they are shown."""

    FIGURES: ClassVar = "earned", "stderr", "q_hat_loss", "z_hat_loss", "acting_share"

    done: int
    total: int
    paths: int
    figures: Tensor


@dataclass
class Plan:
    """The outer iteration in hand, and all that later choices need to know of the earlier ones."""

    index: int = 0
    preview: bool = True
    length: int = 0
    piloted: bool = False  # whether the pilot makes its rules, and no backward sweep
    finished: bool = False
    retries: int = 0  # because the policy fell short, each at twice the effort
    dropped: int = 0  # outer iterations that diverged
    iterations: int = 0  # backward steps in the outer iterations before
    values: list[float] = field(default_factory=list)  # the simulated value of each outer iteration
    detour: list[Any] = field(default_factory=list)  # to a distant optimum that was missed

    # Of the pilot
    guide: float | None = None  # its value, once sweeps follow it
    keeps_z_hat: bool = False  # whether those sweeps fit Q-hat alone, and move by its Z-hat
    strayed: bool = False  # whether the last one left the timing of its open-loop plan

    # Of simulated sweeps
    reach: list[list[float]] = field(default_factory=list)  # see `Reaching`
    extents: list[float] = field(default_factory=list)  # of each one's first region
    full_sweeps: int = 0
    fine: bool = False  # whether the networks have been made finer
    warm: bool = False  # whether it starts from the policy of a similar problem

    # Of stationary sweeps
    damping: float = 0
    damped_sweeps: int = 0
    change: float | None = None  # of Q-hat over the last one
    fastest: float = 0  # the largest change an iteration so far
    settled: bool | None = None

    # Of sweeps on a lattice
    box: list[list[float]] = field(default_factory=list)  # in which moves end
    contexts: list[list[float]] = field(default_factory=list)  # see `Lattice`
    calm_sweeps: int = 0  # since an impulse last ended at its side

    # Of a run towards a tolerance
    certifying: float | None = None  # the effort that its certificates have come to
    gaps: list[float] = field(default_factory=list)  # those that led to a retry

    def followed(self, value: float, extent: float) -> "Plan":
        """The next outer iteration, if it is like this one."""
        return replace(
            self,
            index=self.index + 1,
            full_sweeps=self.full_sweeps + (not self.preview),
            iterations=self.iterations + self.length,
            values=[*self.values, value],
            extents=[*self.extents, extent],
        )

    @property
    def last_gain(self) -> float:
        """In value, of the last outer iteration on the better of the two before it."""
        values = self.values if self.guide is None else [self.guide, *self.values]
        return values[-1] - max(values[-3:-1]) if len(values) > 1 else 0


class Findings(NamedTuple):
    """What was seen of an outer iteration at its end, for the diagnostics."""

    outside: float = 0
    edge: float = 0
    change: float | None = None
    settled: bool | None = None
    table_states: int | None = None
    cut_off: list[list[float]] | None = None
    missed_optimum: bool = False
    joined: dict[str, Any] | None = None  # the diagnostics of unrelated blocks


@dataclass
class Iterate:
    """The policy of one outer iteration. One from a version 1 checkpoint was not evaluated."""

    rules: list[Rule]
    records: list[StepRecord]
    valuation: Valuation | None = None
    findings: Findings = field(default_factory=Findings)

    @property
    def piloted(self) -> bool:
        return self.rules[0].piloted


@dataclass
class State:
    """All that a run needs to go on. `rules` are those being made, earliest step first.

    Work that has made no rule yet is `unfinished`.
    """

    plan: Plan
    best: Iterate | None = None
    latest: Iterate | None = None
    rules: list[Rule] = field(default_factory=list)
    records: list[StepRecord] = field(default_factory=list)
    unfinished: Tensors = field(default_factory=dict)
    round: Round | None = None

    @property
    def exact(self) -> bool:
        """Whether the best policy is all tables."""
        rules = self.best.rules if self.best else []
        return bool(rules) and all(piece.q.tabular for piece, _ in rules[0].pieces)

    @property
    def fresh(self) -> bool:
        return not (self.plan.index or self.records or self.unfinished)
