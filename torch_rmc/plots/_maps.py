"""What the policy does on a plane through two coordinates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from torch import Tensor

from .._exact.grid.solution import GridSolution
from .._model.arguments import States
from .._policies.policy import Policy, model_of, rule_of
from .._runtime.tensors import middle
from ._canvas import array, axes, axis_through, names_in, pair, sample_run, state_name

_WAIT, _ACT = "#eeeeee", "#f0a35e"


def action_region(
    policy: Policy,
    k: int = 0,
    coords: Sequence[int | str] = (0, 1),
    *,
    at: States | None = None,
    exact: GridSolution | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Where the policy acts at step `k`. Other coordinates stay `at` a state, by default a
    typical one in which it waits."""
    both = pair(names_in(policy), coords)
    ax = _axes(ax, "The action region", policy, k, both)
    across, up, x = _plane(policy, k, both, at)

    def acts(z: Tensor) -> np.ndarray:
        return array(model_of(policy).acts(z.to(x))).reshape(len(up), len(across)).astype(float)

    ax.pcolormesh(
        across,
        up,
        acts(rule_of(policy, k).decide(x).z),
        cmap=ListedColormap([_WAIT, _ACT]),
        vmin=0,
        vmax=1,
    )
    handles: list = [Patch(color=_ACT, label="act"), Patch(color=_WAIT, label="wait")]
    if exact and min(len(across), len(up)) > 1:
        style: dict[str, Any] = {"colors": "black", "linestyles": "--", "linewidths": 0.9}
        ax.contour(across, up, acts(exact.action(k, x)), [0.5], **style)
        handles += ax.plot([], [], "k--", linewidth=0.9, label="exact")
    ax.legend(handles=handles, fontsize="small")
    return ax


def target_map(
    policy: Policy,
    k: int = 0,
    coords: Sequence[int | str] = (0, 1),
    *,
    target: int | str | None = None,
    at: States | None = None,
    exact: GridSolution | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Where an impulse takes the coordinate `target`, by default the one that moves most.

    States that wait are left blank.
    """
    both = pair(names := names_in(policy), coords)
    ax = _axes(ax, "Impulse targets", policy, k, both)
    across, up, x = _plane(policy, k, both, at)
    z, model = rule_of(policy, k).decide(x).z, model_of(policy)
    target = names.index(target) if isinstance(target, str) else target
    counts = (model.impulse_in(z) != 0).sum(0)
    moved = max(both, key=lambda i: int(counts[i])) if target is None else target

    def targets(z: Tensor) -> np.ndarray:
        shown = model.acts(z.to(x)) | bool(model.control and moved in model.control.coords)
        after = np.ma.masked_array(array(x + z.to(x))[:, moved], array(~shown))
        return after.reshape(len(up), len(across))

    mesh = ax.pcolormesh(across, up, targets(z))
    bar = ax.figure.colorbar(mesh, ax=ax, label=f"{state_name(names, moved)} after the impulse")
    if exact and min(len(across), len(up)) > 1:
        style: dict[str, Any] = {"levels": bar.get_ticks(), "linewidths": 0.9}
        ax.contour(across, up, targets(z), colors="white", **style)
        ax.contour(
            across, up, targets(exact.action(k, x)), colors="black", linestyles="--", **style
        )
        ax.plot([], [], "k--", linewidth=0.9, label="exact levels (policy's in white)")
        ax.legend(fontsize="small")
    return ax


def _axes(ax: Axes | None, what: str, policy: Policy, k: int, coords: Sequence[int]) -> Axes:
    when = "" if policy.stationary else f" at step {k}"
    title = what + when + ", other coordinates fixed" * (policy.problem.dim > 2)
    across, up = (state_name(names_in(policy), i) for i in coords)
    return axes(ax, across, up, title)


def _plane(
    policy: Policy, k: int, coords: Sequence[int], at: States | None
) -> tuple[np.ndarray, np.ndarray, Tensor]:
    run = sample_run(policy)
    after = (run.states[:, :-1] + run.impulses).flatten(0, 1)
    states = torch.cat([run.states.flatten(0, 1), after])
    across, up = (axis_through(policy, k, states, i, 120) for i in coords)
    base = middle(after) if at is None else model_of(policy).states("at", at)[0]
    x = base.repeat(len(across) * len(up), 1)
    x[:, [coords[1], coords[0]]] = torch.cartesian_prod(up, across)
    return array(across), array(up), x
