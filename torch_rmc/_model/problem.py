"""The description of an impulse control problem."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .arguments import function, number, one_state, store
from .bounds import Side, box_at, checked_bounds, varies
from .display import abridged, html_table
from .dynamics import Dynamics, Transition, check_dynamics, columns_of, over_steps
from .impulses.base import Impulse, check_impulse, coords_of, require_overlap, with_indices
from .impulses.control import Control
from .impulses.together import labels_of
from .limits import limited
from .names import Names, checked_names
from .portable import Portable


@dataclass(frozen=True)
class Problem:
    """Maximise the expected discounted sum of all rewards, deciding at `t = k·horizon/steps`.

    In each period the impulse comes first. Then `running_reward(t, y)·dt` accrues on the state
    `y` after it, and the state moves on from `y`. `terminal_reward(x)` is paid at the horizon.
    States are tensors `(n, d)` and rewards are `(n,)`. A cost is a negative reward.

    `bounds=(low, high)` limit the state after each decision, so outside them one must act. Each
    is a number, `None`, a function of `t`, or a list of such with one for each coordinate.

    With `names` for the coordinates, tables of states are matched by name. `x0` and each side of
    `bounds` may then be mappings, and an impulse's `coords` may hold names. A mapping for `x0`
    gives the names if there are no others.
    """

    dynamics: Dynamics
    impulses: Sequence[Impulse]
    x0: Sequence[float] | Mapping[str, float]
    horizon: float
    steps: int
    discount_rate: float = 0
    running_reward: Callable[[float, Tensor], Tensor | float] | None = None
    terminal_reward: Callable[[Tensor], Tensor | float] | None = None
    bounds: tuple[Side, Side] | None = None
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        x0, names = named_start(self.x0, self.names)
        limited("the length of x0", len(x0), "coordinates")
        store(
            self,
            impulses=tuple(
                self.impulses if isinstance(self.impulses, Sequence) else [self.impulses]
            ),
            x0=x0,
            names=names.given,
            horizon=number("horizon", self.horizon, positive=True),
            steps=limited("steps", self.steps, "steps"),
            discount_rate=number("discount_rate", self.discount_rate),
        )
        if -self.discount_rate * self.horizon > 80:
            raise ValueError(
                f"a discount_rate of {self.discount_rate:g} over a horizon of {self.horizon:g} "
                "makes late rewards too large to add up"
            )
        store(self, bounds=checked_bounds(self.bounds, names))
        check_dynamics(over_steps(self.dynamics, self.dim, self.steps, self.dt), self.dim)
        if not self.impulses:
            raise ValueError("impulses is empty, expected at least one impulse")
        for i, impulse in enumerate(self.impulses):
            if not isinstance(impulse, Impulse):
                raise TypeError(
                    f"impulses[{i}] must be a LinearImpulse, ResetImpulse or GeneralImpulse, a "
                    f"Control, or made by together, got {impulse!r}"
                )
        numbered = [(f"impulses[{i}]", impulse) for i, impulse in enumerate(self.impulses)]
        controls = _control_coords(numbered, names)
        store(self, impulses=tuple(with_indices(*pair, names, controls) for pair in numbered))
        for (name, _), impulse in zip(numbered, self.impulses, strict=True):
            check_impulse(name, impulse, self.dim)
            both = set(controls) & set(coords_of(impulse, self.dim))
            if both and not isinstance(impulse, Control):
                raise ValueError(f"{name} moves {names.coordinate(min(both))}, which is a Control")
            if self.bounds and not varies(self.bounds):
                require_overlap(name, impulse, box_at(self.bounds, 0, names), names)
        labels = Counter(label for each in self.impulses for label in labels_of(each, names))
        for label in (label for label, count in labels.items() if label and count > 1):
            raise ValueError(f"two parts of the impulses are both named {label!r}")
        if self.running_reward is not None:
            function("running_reward", self.running_reward, "(t, x)")
        if self.terminal_reward is not None:
            function("terminal_reward", self.terminal_reward, "(x)")

    @property
    def dim(self) -> int:
        """The number of coordinates of the state."""
        return len(self.x0)

    @property
    def dt(self) -> float:
        """The time between decisions."""
        return self.horizon / self.steps

    def __getstate__(self) -> dict[str, Any]:
        return Portable(vars(self))

    def _repr_html_(self) -> str:
        names = names_of(self)
        impulses = (
            f"{type(impulse).__name__} on "
            + abridged(map(names.label, dict.fromkeys(coords_of(impulse, self.dim))))
            for impulse in self.impulses
        )
        rewards = [name for name in ("running", "terminal") if getattr(self, f"{name}_reward")]
        rows = {
            "start": abridged(f"{names.label(i)} = {x:.6g}" for i, x in enumerate(self.x0)),
            "dynamics": type(getattr(self.dynamics, "inner", self.dynamics)).__name__,
            "impulses": "\n".join(impulses),
            "other rewards": " and ".join(rewards),
            "horizon": f"{self.horizon:g}, in {self.steps:,} steps",
            "discount rate": f"{self.discount_rate:g}",
            "bounds": self.bounds and ("vary with time" if varies(self.bounds) else self.bounds),
        }
        return html_table("Problem", rows)


def _control_coords(numbered: list[tuple[str, Impulse]], names: Names) -> list[int]:
    controls = (with_indices(*pair, names) for pair in numbered if isinstance(pair[1], Control))
    coords = [i for control in controls for i in control.coords]
    for i in (i for i in coords if coords.count(i) > 1 and i < names.dim):
        raise ValueError(f"{names.coordinate(i)} is in two Controls")
    return coords


def named_start(x0: Any, names: Any) -> tuple[tuple[float, ...], Names]:
    if names is None and isinstance(x0, Mapping):
        names = list(x0)
    start = one_state("x0", x0, checked_names(names))
    start = tuple(start) if isinstance(start, Sequence) else (start,)
    return start, Names(checked_names(names, len(start)), len(start))


def transition_of(problem: Problem) -> Transition:
    """The simulator that recorded data would be fed to."""
    dynamics: Any = problem.dynamics
    while hasattr(dynamics, "inner"):
        dynamics = dynamics.inner
    if not isinstance(dynamics, Transition) or not columns_of(dynamics):
        raise TypeError(
            "recorded data need a model with a Transition, whose step takes them as its noise"
        )
    return dynamics


def names_of(problem: Problem) -> Names:
    return Names(checked_names(problem.names), problem.dim)
