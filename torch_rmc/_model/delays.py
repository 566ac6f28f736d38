"""Lead times: what is on its way is held in further coordinates, and moves up one each period."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._runtime.tensors import Constant
from .bounds import box_at, varies
from .calls import call, shaped
from .dynamics import Dynamics, Stepper, bind_dynamics, check_dynamics, over_steps
from .impulses.base import Impulse, changed, coords_of
from .impulses.control import Control
from .impulses.general import GeneralImpulse, direction_of
from .impulses.linear import SIGNS, LinearImpulse
from .impulses.together import Together
from .limits import limited
from .problem import Problem, names_of


@dataclass(frozen=True)
class Pipelines:
    """After the first `dim` coordinates come those of each one in `leads`: what is due in one
    period, in two, and so on."""

    dim: int
    leads: tuple[tuple[int, int], ...]

    @cached_property
    def length(self) -> int:
        return sum(lead for _, lead in self.leads)

    def slot(self, i: int, lead: int) -> int:
        """The coordinate for what reaches coordinate `i` in `lead` periods."""
        return self._firsts[i] + lead - 1 if lead else i

    @cached_property
    def _firsts(self) -> dict[int, int]:
        leads = dict(self.leads)
        return dict(zip(leads, accumulate(leads.values(), initial=self.dim), strict=False))

    def names(self, given: Sequence[str]) -> list[str]:
        due = [f"{given[i]}_due_{n}" for i, lead in self.leads for n in range(1, lead + 1)]
        for name in set(due) & set(given):
            raise ValueError(f"the name {name!r} is needed for what is on its way. Choose another")
        return [*given, *due]

    @cached_property
    def _nearer(self) -> Constant:
        return Constant(
            [self.slot(i, n) for i, lead in self.leads for n in range(lead)], torch.long
        )

    def advanced(self, stocks: Tensor, x: Tensor) -> Tensor:
        """The next state, from the first coordinates before anything arrives."""
        return pad(stocks, (0, self.length)).index_add(1, self._nearer(x), x[:, self.dim :])


@dataclass(frozen=True)
class Delayed(Dynamics):
    inner: Dynamics
    pipelines: Pipelines

    def _over(self, dim: int, steps: int, dt: float) -> Dynamics:
        return replace(self, inner=over_steps(self.inner, self.pipelines.dim, steps, dt))

    def _check(self, dim: int) -> None:
        check_dynamics(self.inner, dim - self.pipelines.length)

    def _bind(self, x0: Tensor, dt: float) -> Stepper:
        pipelines, dim = self.pipelines, self.pipelines.dim
        inner = bind_dynamics(self.inner, x0[:dim], dt)

        def step(t: float, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor | None]:
            following, earned = inner.step(t, x[:, :dim], noise)
            return pipelines.advanced(following, x), earned

        positive = inner.positive and [*inner.positive, *[False] * pipelines.length]
        return inner._replace(step=step, positive=positive)


def delayed(problem: Problem, lead_times: Mapping[Any, int]) -> Problem:
    """`lead_times` maps a coordinate to a number of periods: what an impulse adds to it arrives
    that much later, and is paid for at once.

    The new problem has more coordinates at the end, `NAME_due_1` and so on. They start empty, and
    the user's functions never see them. Goods leave at once: where an impulse raises a coordinate,
    what an effect takes from it, or an impulse that only lowers it, is not delayed.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
    if not isinstance(lead_times, Mapping):
        raise TypeError(f"lead_times must map coordinates to periods, got {lead_times!r}")
    names, dim, leads = names_of(problem), problem.dim, {}
    for key, lead in lead_times.items():
        if (i := names.index(key, "a coordinate of lead_times")) in leads:
            raise ValueError(f"lead_times has {names.coordinate(i)} twice")
        leads[i] = limited(
            f"the lead time of {names.coordinate(i)}", lead, "periods of lead time", 0
        )
    pipelines = Pipelines(dim, tuple((i, lead) for i, lead in sorted(leads.items()) if lead))
    if not pipelines.leads:
        return problem
    simple = [part for impulse in problem.impulses for part in _simple(impulse)]
    raised = {i for part in simple if _sign(part) >= 0 for i in coords_of(part, dim)}
    for i, _ in pipelines.leads:
        movers = [part for part in simple if i in coords_of(part, dim)]
        if any(isinstance(part, Control) for part in movers):
            raise ValueError(f"{names.coordinate(i)} is a Control, which cannot have a lead time")
        if not movers and not any(getattr(part, "effect", None) for part in simple):
            raise ValueError(f"{names.coordinate(i)} has a lead time, but no impulse moves it")
    rewriting = _Rewriting(pipelines, raised)
    return Problem(
        Delayed(problem.dynamics, pipelines),
        [rewriting.impulse(impulse) for impulse in problem.impulses],
        [*problem.x0, *[0.0] * pipelines.length],
        *(problem.horizon, problem.steps, problem.discount_rate),
        running_reward=rewriting.function(problem.running_reward),
        terminal_reward=rewriting.function(problem.terminal_reward, place=0),
        bounds=problem.bounds and _bounds(problem, pipelines.length),
        names=names.given and pipelines.names(names.given),
    )


def _simple(impulse: Impulse) -> list[Impulse]:
    return [simple for part in impulse.parts for simple in _simple(part)] or [impulse]


def _sign(impulse: Impulse) -> int:
    if isinstance(impulse, LinearImpulse):
        return SIGNS[impulse.direction]
    return direction_of(impulse) if isinstance(impulse, GeneralImpulse) else 0


def _bounds(problem: Problem, length: int) -> Any:
    bounds, names = problem.bounds, names_of(problem)
    assert bounds is not None

    def side(which: int) -> Callable[[float], list[Any]]:
        return lambda t: box_at(bounds, t, names)[which] + [None] * length

    return (side(0), side(1)) if varies(bounds) else (side(0)(0), side(1)(0))


@dataclass(frozen=True)
class _Rewriting:
    pipelines: Pipelines
    raised: set[int]

    def function(self, given: Any, place: int = 1) -> Any:
        """It gets the user's coordinates alone, as the argument in this `place`."""
        if not callable(given):
            return given
        dim = self.pipelines.dim
        return lambda *args: given(*args[:place], args[place][:, :dim], *args[place + 1 :])

    def impulse(self, impulse: Any) -> Impulse:
        pipelines, dim = self.pipelines, self.pipelines.dim
        if isinstance(impulse, Together):
            parts, more = tuple(map(self.impulse, impulse.parts)), [math.inf] * pipelines.length
            room = impulse.room and (
                [*impulse.room[0], *(-m for m in more)],
                [*impulse.room[1], *more],
            )
            return changed(
                impulse, parts=parts, room=room, limit=impulse.limit and self._limit(impulse.limit)
            )
        coords, leads = coords_of(impulse, dim), dict(pipelines.leads)
        waits = [_sign(impulse) >= 0 or i not in self.raised for i in coords]
        slots = (
            pipelines.slot(i, leads.get(i, 0) * wait) for i, wait in zip(coords, waits, strict=True)
        )
        fields = {
            name: self.function(getattr(impulse, name))
            for name in ("reward", "lower", "upper")
            if hasattr(impulse, name)
        }
        if getattr(impulse, "effect", None):
            fields["effect"] = self._effect(impulse.effect, coords)
        return changed(impulse, coords=tuple(slots), reads=impulse.reads or tuple(coords), **fields)

    def _limit(self, limit: Any) -> Any:
        dim, leads = self.pipelines.dim, self.pipelines.leads
        owners = Constant([i for i, lead in leads for _ in range(lead)], torch.long)

        def on_the_whole_move(t: float, x: Tensor, z: Tensor) -> Any:
            return limit(t, x[:, :dim], z[:, :dim].index_add(1, owners(z), z[:, dim:]))

        return on_the_whole_move

    def _effect(self, effect: Any, own: list[int]) -> Any:
        pipelines, dim = self.pipelines, self.pipelines.dim
        others = Constant([float(i not in own) for i in range(dim)])
        late = Constant([i for i, _ in pipelines.leads], torch.long)
        slots = Constant([pipelines.slot(*pair) for pair in pipelines.leads], torch.long)

        def later(t: float, x: Tensor, z: Tensor) -> Tensor:
            change = shaped("effect", call("effect", effect, t, x[:, :dim], z), x, len(x), dim)
            change = pad(change * others(x), (0, pipelines.length))
            here, there = late(x), slots(x)
            gains = change.index_select(1, here).clamp(min=0)
            return change.index_add(1, here, -gains).index_add(1, there, gains)

        return later
