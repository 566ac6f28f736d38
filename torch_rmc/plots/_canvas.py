"""What all the figures share."""

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from .._model.names import Names
from .._model.problem import names_of
from .._policies.policy import Policy, model_of
from .._policies.simulation import Simulation, simulate

_PATHS, _LONGEST_RUN = 200, 200
_runs: WeakKeyDictionary[Policy, Simulation] = WeakKeyDictionary()


def axes(ax: Axes | None, xlabel: str, ylabel: str, title: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel, title=title)
    return ax


def array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def names_in(source: Policy | Simulation) -> Names:
    if isinstance(source, Policy):
        return names_of(source.problem)
    return Names(source.names, source.states.shape[2])


def state_name(names: Names, i: int) -> str:
    """Matplotlib would set what lies between two dollar signs as mathematics."""
    return names.label(i).replace("$", r"\$") if names.given or names.dim > 1 else "state x"


def pair(names: Names, coords: Sequence[int | str]) -> tuple[int, int]:
    indices = [names.index(coord) for coord in coords] if names.dim > 1 else []
    if len(indices) != 2 or indices[0] == indices[1]:
        raise ValueError(
            f"this figure needs two different coordinates of {names.dim}, got {coords}"
        )
    return indices[0], indices[1]


def legend(ax: Axes) -> Axes:
    """One entry for each label."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if entries:
        ax.legend(entries.values(), entries.keys(), fontsize="small")
    return ax


def sample_run(policy: Policy) -> Simulation:
    """Paths under the policy, which its figures share."""
    if policy not in _runs:
        _runs[policy] = _simulated(policy)
    return _runs[policy]


def _simulated(policy: Policy) -> Simulation:
    """A stationary policy needs only the start of a long horizon."""
    problem = policy.problem
    if policy.stationary and problem.steps > _LONGEST_RUN:
        problem = replace(problem, steps=_LONGEST_RUN, horizon=_LONGEST_RUN * problem.dt)
    return simulate(problem, policy, paths=_PATHS)


def axis_through(policy: Policy, k: int, states: Tensor, coordinate: int, count: int) -> Tensor:
    """Values of one coordinate: where the `states` are and a little more, in the trained region.

    A coordinate that takes few or whole values keeps to them. A parameter spans the starts.
    """
    values = states[:, coordinate].sort().values
    distinct = values.unique_consecutive()
    least, most = (corner[coordinate] for corner in policy.region(k))
    if len(distinct) == 1 and least < most and not model_of(policy).controlled[coordinate]:
        return least.lerp(most, torch.linspace(0, 1, count, device=least.device).to(least))
    if len(distinct) <= 12:
        return distinct
    low, high = values[len(values) // 500], values[-1 - len(values) // 100]
    low, high = (
        end.clamp(least, most) for end in (low - (high - low) / 6, high + (high - low) / 6)
    )
    line = torch.linspace(float(low), float(high), count, device=low.device, dtype=low.dtype)
    return line.round().unique() if bool((values.frac() == 0).all()) else line
