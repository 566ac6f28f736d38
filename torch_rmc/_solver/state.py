"""Where a run stands. A checkpoint holds exactly this."""

from dataclasses import dataclass, field

from .._control.rule import Rule
from .backward import StepRecord

MOST_PILOTS = 12


@dataclass
class Plan:
    """The pass in hand, and all that later choices need to know of the passes before."""

    index: int = 0
    pilot: bool = True
    length: int = 0
    damping: float = 0
    reach: list[list[float]] = field(default_factory=list)
    full_passes: int = 0
    damped_passes: int = 0
    iterations: int = 0  # in the passes before
    values: list[float] = field(default_factory=list)  # at x0, after each pass
    extents: list[float] = field(default_factory=list)  # of the first step's region, likewise
    fastest: float = 0  # the largest change an iteration so far
    change: float | None = None  # of a stationary Q-hat over the last pass
    outside: float = 0
    edge: float = 0
    settled: bool = False
    finished: bool = False


@dataclass
class State:
    """All that a run needs to go on. `rules` are this pass's, earliest step first."""

    plan: Plan
    guide: list[Rule] = field(default_factory=list)
    rules: list[Rule] = field(default_factory=list)
    records: list[StepRecord] = field(default_factory=list)
