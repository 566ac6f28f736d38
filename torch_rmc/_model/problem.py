"""The description of an impulse control problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from .arguments import function, number, per_coordinate, store, whole
from .bounds import Side, box_at, checked_bounds, varies
from .dynamics import Dynamics, check_dynamics
from .impulses import Impulse, check_impulse, require_overlap


@dataclass(frozen=True)
class Problem:
    """Maximise the expected discounted sum of all rewards, deciding at `t = k·horizon/steps`.

    In each period the impulse comes first. Then `running_reward(t, y)·dt` accrues on the state
    `y` after it, and the state moves on from `y`. `terminal_reward(x)` is paid at the horizon.
    States are tensors `(n, d)` and rewards are `(n,)`. A cost is a negative reward.

    `bounds=(low, high)` limit the state after each decision, so outside them one must act. Each
    is a number, `None`, a function of `t`, or a list of such with one for each coordinate.
    """

    dynamics: Dynamics
    impulses: Sequence[Impulse]
    x0: Sequence[float]
    horizon: float
    steps: int
    discount_rate: float = 0
    running_reward: Callable[[float, Tensor], Tensor | float] | None = None
    terminal_reward: Callable[[Tensor], Tensor | float] | None = None
    bounds: tuple[Side, Side] | None = None

    def __post_init__(self) -> None:
        x0 = per_coordinate("x0", self.x0)
        store(
            self,
            impulses=tuple(
                self.impulses if isinstance(self.impulses, Sequence) else [self.impulses]
            ),
            x0=x0 if isinstance(x0, tuple) else (x0,),
            horizon=number("horizon", self.horizon, positive=True),
            steps=whole("steps", self.steps),
            discount_rate=number("discount_rate", self.discount_rate),
        )
        if -self.discount_rate * self.horizon > 80:
            raise ValueError(
                f"a discount_rate of {self.discount_rate:g} over a horizon of {self.horizon:g} "
                "makes late rewards too large to add up"
            )
        store(self, bounds=checked_bounds(self.bounds, self.dim))
        check_dynamics(self.dynamics, self.dim)
        if not self.impulses:
            raise ValueError("impulses is empty, expected at least one impulse")
        for i, impulse in enumerate(self.impulses):
            if not isinstance(impulse, Impulse):
                raise TypeError(
                    f"impulses[{i}] must be a LinearImpulse, ResetImpulse or GeneralImpulse, "
                    f"got {impulse!r}"
                )
            check_impulse(f"impulses[{i}]", impulse, self.dim)
            if self.bounds and not varies(self.bounds):
                require_overlap(f"impulses[{i}]", impulse, box_at(self.bounds, 0, self.dim))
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
