"""Optimal stopping and switching, as ordinary problems with one more coordinate."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arguments import function, number, whole
from .calls import call, require_finite, shaped
from .dynamics import Dynamics, Stepper, bind_dynamics, check_dynamics, over_steps
from .impulses.base import Impulse
from .impulses.general import GeneralImpulse
from .impulses.reset import ResetImpulse
from .limits import limited
from .numeric import constant
from .problem import Problem, named_start

Reward = Callable[[float, Tensor], Tensor | float]


@dataclass(frozen=True)
class WithLevel(Dynamics):
    """The user's dynamics, and a last coordinate that stays between 0 and `top`."""

    inner: Dynamics
    top: int

    def _over(self, dim: int, steps: int, dt: float) -> Dynamics:
        return replace(self, inner=over_steps(self.inner, dim - 1, steps, dt))

    def _check(self, dim: int) -> None:
        check_dynamics(self.inner, dim - 1)

    def _earning(self, level: Tensor) -> Tensor | float:
        return 1

    def _bind(self, x0: Tensor, dt: float) -> Stepper:
        inner = bind_dynamics(self.inner, x0[:-1], dt)

        def step(t: float, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor | None]:
            following, earned = inner.step(t, x[:, :-1], noise)
            earned = None if earned is None else earned * self._earning(x[:, -1])
            return torch.cat([following, x[:, -1:]], 1), earned

        return inner._replace(step=step, positive=inner.positive and [*inner.positive, False])


class WithRights(WithLevel):
    def _earning(self, level: Tensor) -> Tensor:
        return level.clamp(0, 1)


class WithMode(WithLevel):
    pass


def stopping(
    dynamics: Dynamics,
    payoff: Reward,
    x0: Sequence[float] | Mapping[str, float] | float,
    horizon: float,
    steps: int,
    discount_rate: float = 0,
    rights: int = 1,
    names: Sequence[str] | None = None,
) -> Problem:
    """When to take `payoff(t, x)`. One of the `rights` can be used at each date, the horizon
    included, and none has to be.

    The problem's last coordinate is the rights left, which the arguments know nothing of. A reward
    that the step of a `Transition` returns accrues for as long as one is left. After
    any `names` that coordinate is called `"rights"`.
    """
    function("payoff", payoff, "(t, x)")
    (start, names), rights = _start(x0, names, "rights"), limited("rights", rights, "steps")

    def pays(t: float, x: Tensor) -> Tensor:
        return _asked("payoff", payoff, t, x) * x[:, -1].clamp(0, 1)

    last = [len(start)]
    exercise: Impulse = ResetImpulse(0, pays, last)
    if rights > 1:
        exercise = GeneralImpulse(
            lambda t, x, z: pays(t, x), lambda t, x: -x[:, -1].clamp(0, 1), 0, last, integer=True
        )
    return Problem(
        *(WithRights(dynamics, rights), [exercise], [*start, rights]),
        *(horizon, steps, discount_rate),
        terminal_reward=lambda x: pays(float(horizon), x).clamp(min=0),
        names=names,
    )


def switching(
    dynamics: Dynamics,
    modes: Sequence[Reward | float],
    cost: float | Sequence[Sequence[float]],
    x0: Sequence[float] | Mapping[str, float] | float,
    horizon: float,
    steps: int,
    discount_rate: float = 0,
    mode: int = 0,
    names: Sequence[str] | None = None,
) -> Problem:
    """Which of the `modes` to run, each a running reward `f(t, x)` or a number. A switch has a
    `cost`: a number, or a matrix from row to column.

    The problem's last coordinate is the mode, which starts at `mode`, and which the other
    arguments know nothing of. After any `names` it is called `"mode"`.
    """
    if not isinstance(modes, Sequence) or len(modes) < 2:
        raise ValueError(f"modes must list two running rewards or more, got {modes!r}")
    rewards = {f"modes[{i}]": earning for i, earning in enumerate(modes)}
    rewards = {
        name: earning if callable(earning) else number(name, earning)
        for name, earning in rewards.items()
    }
    (start, names), top, costs = _start(x0, names, "mode"), len(modes) - 1, _costs(cost, len(modes))
    if whole("mode", mode, least=0) > top:
        raise ValueError(f"mode must be from 0 to {top}, as there are {top + 1} modes, got {mode}")

    def index(level: Tensor) -> Tensor:
        return level.detach().round().long().clamp(0, top)

    def running(t: float, x: Tensor) -> Tensor:
        table = torch.stack([_asked(name, earning, t, x) for name, earning in rewards.items()], 1)
        return table.gather(1, index(x[:, -1:]))[:, 0]

    switch = GeneralImpulse(
        lambda t, x, z: -x.new_tensor(costs)[index(x[:, -1]), index(x[:, -1] + z[:, 0])],
        lower=lambda t, x: -x[:, -1],
        upper=lambda t, x: top - x[:, -1],
        coords=[len(start)],
        integer=True,
    )
    return Problem(
        *(WithMode(dynamics, top), [switch], [*start, mode]),
        *(horizon, steps, discount_rate),
        running_reward=running,
        names=names,
    )


def _start(x0: Any, names: Any, last: str) -> tuple[tuple[float, ...], Sequence[str] | None]:
    start, inner_names = named_start(x0, names)
    if inner_names.given and last in inner_names.given:
        raise ValueError(f"names has {last!r}, which is the name of the coordinate that is added")
    return start, inner_names.given and type(inner_names.given)([*inner_names.given, last])


def _asked(name: str, reward: Reward | float, t: float, x: Tensor) -> Tensor:
    inner = x[:, :-1]
    paid = shaped(name, call(name, reward, t, inner) if callable(reward) else reward, inner, len(x))
    return require_finite(
        paid,
        lambda row: (
            f"{name} returned {paid[row].item()} at t = {t:g} in state {inner[row].tolist()}, "
            "expected finite numbers. To rule a choice out, give it a large negative one"
        ),
    )


def _costs(cost: Any, count: int) -> np.ndarray:
    try:
        matrix = np.array(constant("cost", cost), dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"cost must be a number or a square matrix, got {cost!r}") from None
    if not np.isfinite(matrix).all():
        raise ValueError(f"cost must be finite, got {cost!r}. A large one rules a switch out")
    if matrix.ndim == 0:
        return matrix * (1 - np.eye(count))
    if matrix.shape != (count, count):
        raise ValueError(f"cost has shape {matrix.shape}, expected {(count, count)} for the modes")
    if matrix.diagonal().any():
        raise ValueError(
            f"cost must have zeros on its diagonal, as staying is free, got "
            f"{matrix.diagonal().tolist()}. Put a cost of staying in that mode's reward"
        )
    return matrix
