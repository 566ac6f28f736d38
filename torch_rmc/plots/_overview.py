"""The figures that suit a policy."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from .._certificates.certificate import Certificate
from .._exact.grid.solution import GridSolution
from .._model.constructors import WithLevel, WithMode
from .._model.networks import shipments_of
from .._policies.policy import Policy, model_of
from ._canvas import sample_run
from ._curves import boundaries, q_gradient, q_values, value_over_time
from ._gaps import gap_by_state, gap_by_step
from ._levels import exercise_boundary, mode_map
from ._maps import action_region, target_map
from ._paths import impulse_sizes, paths, paths_by_coordinate, phase_paths

if TYPE_CHECKING:
    from ..closed_forms import ClosedForm


def overview(
    policy: Policy, *, exact: GridSolution | ClosedForm | None = None
) -> dict[str, Figure]:
    """Every figure that suits the policy's dimension, by name. None of them opens a window."""
    dim, run = policy.problem.dim, sample_run(policy)
    grid = exact if isinstance(exact, GridSolution) else None
    drawings: dict[str, Any] = {"impulse_sizes": partial(impulse_sizes, run)}
    if not policy.stationary:
        drawings["value_over_time"] = partial(value_over_time, policy, exact=exact)
    if isinstance(policy.problem.dynamics, WithLevel):
        del drawings["impulse_sizes"]
        drawings["paths_by_coordinate"] = partial(paths_by_coordinate, run)
        if isinstance(policy.problem.dynamics, WithMode):
            drawings["mode_map"] = partial(mode_map, policy)
        else:
            drawings["exercise_boundary"] = partial(exercise_boundary, policy, exact=grid)
    elif dim == 1:
        drawings["boundaries"] = partial(boundaries, policy, exact=exact)
        drawings["q_values"] = partial(q_values, policy, exact=grid)
        drawings["q_gradient"] = partial(q_gradient, policy, exact=grid)
        drawings["paths"] = partial(paths, run)
    else:
        last_moved = _last_moved(policy)
        coords = (0, 1) if dim == 2 or last_moved == 0 else (0, last_moved)
        k = 0 if policy.stationary else policy.problem.steps // 2
        drawings["action_region"] = partial(action_region, policy, k, coords, exact=grid)
        drawings["paths_by_coordinate"] = partial(paths_by_coordinate, run)
        if dim == 2:
            drawings["target_map"] = partial(target_map, policy, k, exact=grid)
            drawings["paths"] = partial(phase_paths, run, 1 if policy.stationary else 4)
    return _drawn(drawings) | (gaps(policy, policy.certificate) if policy.certificate else {})


def gaps(policy: Policy, certificate: Certificate) -> dict[str, Figure]:
    """By step, and by the coordinate that the first impulse moves."""
    by_state = partial(gap_by_state, certificate, _last_moved(policy))
    return _drawn({"gap_by_step": partial(gap_by_step, certificate), "gap_by_state": by_state})


def _last_moved(policy: Policy) -> int:
    """In a network, the stock that the last route serves. A control only if nothing else moves."""
    model, coords = model_of(policy), model_of(policy).moves[0].coords
    if shipments := shipments_of(policy.problem):
        return shipments.positions[-1][0]
    return ([i for i in coords if not (model.control and i in model.control.coords)] or coords)[-1]


def _drawn(drawings: dict[str, Any]) -> dict[str, Figure]:
    figures = {name: Figure(figsize=(6.4, 4.2), layout="constrained") for name in drawings}
    for name, draw in drawings.items():
        draw(ax=figures[name].subplots())
    return figures
