"""Values and boundaries against the state or time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from .._exact.grid.solution import GridSolution
from .._model.arguments import States
from .._model.boundaries import Boundaries
from .._policies.policy import Policy, model_of
from ._canvas import array, axes, axis_through, legend, names_in, sample_run, state_name

if TYPE_CHECKING:
    from ..closed_forms import ClosedForm

_EXACT: dict[str, Any] = {"color": "black", "linewidth": 0.9, "zorder": 3}
_LIMIT = "infinite horizon, continuous time"


def q_values(
    policy: Policy,
    steps: Sequence[int] | None = None,
    *,
    coordinate: int | str = 0,
    exact: GridSolution | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Q-hat along one coordinate at chosen steps, with the others at `x0`."""
    coordinate = (names := names_in(policy)).index(coordinate)
    ax = axes(ax, state_name(names, coordinate), "Q-hat", "The value of waiting")
    for k, x in _lines(policy, steps, coordinate):
        ax.plot(array(x[:, coordinate]), array(policy.q(k, x)), linewidth=2, label=f"step {k}")
        if exact:
            ax.plot(array(x[:, coordinate]), _exact_q(exact, k, x), "--", label="exact", **_EXACT)
    return legend(ax)


def q_gradient(
    policy: Policy,
    steps: Sequence[int] | None = None,
    *,
    coordinate: int | str = 0,
    exact: GridSolution | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The slope of Q-hat along one coordinate. A linear impulse's target is where it meets the
    unit cost."""
    coordinate = (names := names_in(policy)).index(coordinate)
    ax = axes(
        ax, state_name(names, coordinate), "slope of Q-hat", "The marginal value of the state"
    )
    for k, x in _lines(policy, steps, coordinate):
        along = array(x[:, coordinate])
        ax.plot(
            along, array(policy.q_gradient(k, x)[:, coordinate]), linewidth=2, label=f"step {k}"
        )
        if exact and len(along) > 2:
            slope = np.gradient(_exact_q(exact, k, x), along, edge_order=2)
            ax.plot(along, slope, "--", label="exact", **_EXACT)
    for move in model_of(policy).moves:
        if coordinate in move.coords and hasattr(move, "slope"):
            cost = float(move.slope[move.coords.index(coordinate)])
            ax.axhline(cost, color="grey", linestyle=":", label="unit cost")
    return legend(ax)


def boundaries(
    policy: Policy, *, exact: GridSolution | ClosedForm | None = None, ax: Axes | None = None
) -> Axes:
    """Triggers and targets against time, in one dimension."""
    ax = axes(ax, "time t", state_name(names_in(policy), 0), "When to act, and where to")
    for label, colour, times, levels in _levels(policy.boundaries(), policy.problem.horizon):
        ax.plot(
            times, levels, color=colour, linewidth=2.2, marker="." * (len(times) < 30), label=label
        )
    if not ax.lines:
        ax.text(0.5, 0.5, "the policy never acts", transform=ax.transAxes, ha="center")
    if isinstance(exact, GridSolution):
        for _, _, times, levels in _levels(exact.boundaries(), policy.problem.horizon):
            ax.plot(times, levels, "--", label="exact", **_EXACT)
    elif exact:
        for level in (exact.trigger, exact.target):
            ax.axhline(level, linestyle=":", label=_LIMIT, **_EXACT)
    return legend(ax)


def value_over_time(
    policy: Policy,
    x: States | None = None,
    *,
    exact: GridSolution | ClosedForm | None = None,
    ax: Axes | None = None,
) -> Axes:
    """V-hat of one state, `x0` by default, against time."""
    problem, names = policy.problem, names_in(policy)
    state = model_of(policy).states("x", problem.x0 if x is None else x)[:1]
    shown = [f"{value:.4g}" for value in state[0, : 3 if names.given else 4].tolist()]
    if names.given:
        shown = [f"{state_name(names, i)} = {value}" for i, value in enumerate(shown)]
    where = "x = " * (not names.given) + ", ".join(shown) + ", …" * (problem.dim > len(shown))
    ax = axes(ax, "time t", "value", f"The value at {where}")
    steps = np.unique(np.linspace(0, problem.steps - 1, 200).round().astype(int))

    def curve(value: Callable[[int, Tensor], Tensor]) -> tuple[np.ndarray, list[float]]:
        return steps * problem.dt, [float(value(k, state)) for k in steps]

    ax.plot(*curve(policy.value), linewidth=2.2, marker="." * (len(steps) < 30), label="V-hat")
    if isinstance(exact, GridSolution):
        ax.plot(*curve(exact.value), "--", label="exact", **_EXACT)
    elif exact:
        ax.axhline(exact.value(*state[0].tolist()), linestyle=":", label=_LIMIT, **_EXACT)
    return legend(ax)


def _exact_q(exact: GridSolution, k: int, x: Tensor) -> np.ndarray:
    """With gaps beyond the grid, where it only extrapolates."""
    low, high = np.array([array(axis[[0, -1]]) for axis in exact.axes]).T
    return np.where(((low <= array(x)) & (array(x) <= high)).all(1), array(exact.q(k, x)), np.nan)


def _lines(
    policy: Policy, steps: Sequence[int] | None, coordinate: int
) -> list[tuple[int, Tensor]]:
    if steps is None:
        last = 0 if policy.stationary else policy.problem.steps - 1
        steps = sorted({0, last * 6 // 10, last * 9 // 10})
    run = sample_run(policy)
    states = run.states.flatten(0, 1)
    lines = []
    for k in steps:
        along = axis_through(policy, k, states, coordinate, 200)
        x = model_of(policy).x0.repeat(len(along), 1)
        x[:, coordinate] = along
        lines.append((k, x))
    return lines


def _levels(
    boundaries: Boundaries, horizon: float
) -> list[tuple[str, str, list[float], np.ndarray]]:
    """A lone rule holds over the whole horizon."""
    times, repeats = (list(boundaries.times), 1) if len(boundaries.times) > 1 else ([0, horizon], 2)
    series = (
        ("trigger: raise below", "tab:red", boundaries.triggers("up")),
        ("target of a raise", "tab:blue", boundaries.targets("up")),
        ("trigger: lower above", "tab:orange", boundaries.triggers("down")),
        ("target of a cut", "tab:green", boundaries.targets("down")),
    )
    return [
        (label, colour, times, np.array(levels * repeats, dtype=float))
        for label, colour, levels in series
        if any(level is not None for level in levels)
    ]
