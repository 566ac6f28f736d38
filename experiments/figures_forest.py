"""Redraw the figures of the forest case study, in docs/figures/forest.png."""

from pathlib import Path

import matplotlib.pyplot as plt

import torch_rmc as rmc

problem = rmc.problems.forest()
policy = rmc.solve(problem)
grid, limit = rmc.solve_grid(problem), rmc.closed_forms.forest()
figure, panels = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
panels[0].axhline(limit.trigger, color="black", linestyle=":", label="continuous time, no horizon")
for draw, ax in zip((rmc.plots.boundaries, rmc.plots.value_over_time), panels, strict=True):
    draw(policy, exact=grid, ax=ax)
figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "forest.png", dpi=90)
