"""Figures. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them.

`exact` overlays a known answer in black: a `GridSolution`, or where it says so a `ClosedForm`.
"""

from ._curves import boundaries, q_gradient, q_values, value_over_time
from ._gaps import gap_by_state, gap_by_step
from ._levels import exercise_boundary, mode_map
from ._maps import action_region, target_map
from ._overview import overview
from ._paths import impulse_sizes, paths, paths_by_coordinate, phase_paths

__all__ = [
    "action_region",
    "boundaries",
    "exercise_boundary",
    "gap_by_state",
    "gap_by_step",
    "impulse_sizes",
    "mode_map",
    "overview",
    "paths",
    "paths_by_coordinate",
    "phase_paths",
    "q_gradient",
    "q_values",
    "target_map",
    "value_over_time",
]
