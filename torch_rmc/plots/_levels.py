"""When to exercise a right, and which mode to run."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from torch import Tensor

from .._exact.grid.solution import GridSolution
from .._model.arguments import whole
from .._model.constructors import WithLevel, WithMode, WithRights
from .._model.names import Names
from .._policies.policy import Policy, model_of, rule_of
from .._reports.levels import Decide, at_level, changes, expected_states
from ._canvas import array, axes, axis_through, legend, state_name

_MOST_STEPS, _MOST_LINES = 120, 5


def exercise_boundary(
    policy: Policy, *, exact: GridSolution | None = None, ax: Axes | None = None
) -> Axes:
    """Where a `stopping` problem's policy starts to exercise, against time, for several counts of
    the rights left. With many coordinates, the least payoff that simulated states take."""
    top, steps = _dynamics(policy, WithRights, "stopping").top, _steps(policy)
    states, times = expected_states(model_of(policy), steps[-1] + 1), steps * policy.problem.dt
    single = policy.problem.dim == 2
    up = state_name(_own_names(policy), 0) if single else "least payoff taken"
    ax = axes(ax, "time t", up, "The exercise boundary")
    for i, rights in enumerate(np.unique(np.linspace(1, top, _MOST_LINES).round().astype(int))):
        label, level = f", {rights} left" * (top > 1), int(rights)
        style: dict[str, Any] = {
            "color": f"C{i}",
            "linewidth": 2.2,
            "marker": "." * (len(steps) < 30),
        }
        if not single:
            least = [_least_payoff(policy, k, at_level(states[k], level)) for k in steps]
            ax.plot(times, least, label="exercise" + label, **style)
            continue
        scans = [axis_through(policy, k, torch.cat(states), 0, 257) for k in steps]
        ours = [
            _ends(partial(_moves, policy, k), x, level) for k, x in zip(steps, scans, strict=True)
        ]
        for side, ends in zip(("above", "below"), np.array(ours).T, strict=True):
            if np.isfinite(ends).any():
                ax.plot(times, ends, label=f"exercise {side}{label}", **style)
        if exact:
            pairs = zip(steps, scans, strict=True)
            theirs = [_ends(partial(exact.action, k), x, level) for k, x in pairs]
            ax.plot(times, theirs, "k--", linewidth=0.9, label="exact")
    if not any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.text(0.5, 0.5, "no boundary before the horizon", transform=ax.transAxes, ha="center")
    return legend(ax)


def mode_map(
    policy: Policy, mode: int | None = None, *, coordinate: int | str = 0, ax: Axes | None = None
) -> Axes:
    """The mode that a `switching` problem's policy chooses when it is in `mode`, against time and
    one coordinate, with the others at `x0`. By default, where all modes lead to the same one."""
    top = _dynamics(policy, WithMode, "switching").top
    steps = _steps(policy)
    model = model_of(policy)
    if mode is not None and whole("mode", mode, least=0) > top:
        raise ValueError(f"mode must be from 0 to {top}, got {mode}")
    title = "The map of modes" + f", from mode {mode}" * (mode is not None)
    coordinate = (own_names := _own_names(policy)).index(coordinate)
    ax = axes(ax, "time t", state_name(own_names, coordinate), title)
    states = torch.cat(expected_states(model, steps[-1] + 1))
    along = axis_through(policy, steps[-1], states, coordinate, 200)
    x, table = model.x0[:-1].repeat(len(along), 1), []
    x[:, coordinate] = along
    for k in steps:
        starts = range(top + 1) if mode is None else [mode]
        chosen = torch.stack(
            [first + _moves(policy, k, at_level(x, first))[:, -1] for first in starts]
        )
        table.append(array(chosen[0].round().masked_fill((chosen != chosen[0]).any(0), -1)))
    colours = [
        "#eeeeee",
        *colormaps["tab10" if top < 10 else "viridis"].resampled(max(top + 1, 10))(range(top + 1)),
    ]
    scale: dict[str, Any] = {"cmap": ListedColormap(colours), "vmin": -1.5, "vmax": top + 0.5}
    ax.pcolormesh(steps * model.dt, array(along), np.array(table).T, **scale)
    names = ["depends on the present mode", *(f"mode {first}" for first in range(top + 1))]
    patches = [Patch(color=first, label=name) for first, name in zip(colours, names, strict=True)]
    ax.legend(handles=patches[mode is not None :], fontsize="small", loc="lower left")
    return ax


def _own_names(policy: Policy) -> Names:
    """Without the last coordinate."""
    given = model_of(policy).names.given
    return Names(given and given[:-1], policy.problem.dim - 1)


def _dynamics(policy: Policy, kind: type[WithLevel], maker: str) -> WithLevel:
    if not isinstance(policy.problem.dynamics, kind):
        raise ValueError(f"this figure is for a problem made by torch_rmc.{maker}")
    return policy.problem.dynamics


def _steps(policy: Policy) -> np.ndarray:
    last = min(policy.problem.steps, _MOST_STEPS) if policy.stationary else policy.problem.steps
    return np.unique(np.linspace(0, last - 1, _MOST_STEPS).round().astype(int))


def _moves(policy: Policy, k: int, x: Tensor) -> Tensor:
    return rule_of(policy, k).decide(x).z


def _ends(decide: Decide, scan: Tensor, rights: int) -> tuple[float, float]:
    """Where exercising starts and stops, as the state rises."""
    runs = changes(decide, scan, rights)
    lows, highs = (
        [end for end in ends if math.isfinite(end)]
        for ends in ([r.low for r in runs], [r.high for r in runs])
    )
    return max(lows, default=math.nan), min(highs, default=math.nan)


def _least_payoff(policy: Policy, k: int, x: Tensor) -> float:
    z, reward, _ = rule_of(policy, k).decide(x)
    return min(reward[z[:, -1] != 0].tolist(), default=math.nan)
