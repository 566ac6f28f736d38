"""Redraw the figures of the investment case study, in docs/figures/investment.png."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import torch_rmc as rmc

problem = rmc.problems.investment()
policy = rmc.solve(problem)
# The trained range reaches far below the paths, and so below the default grid.
grid = rmc.solve_grid(problem, axes=[np.geomspace(0.01, 3000, 2001)])
figure, panels = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
rmc.plots.q_values(policy, [1, 60, 95], exact=grid, ax=panels[0, 0])
rmc.plots.q_gradient(policy, [1, 60, 95], exact=grid, ax=panels[0, 1])
rmc.plots.paths(rmc.simulate(problem, policy), ax=panels[1, 0])
rmc.plots.boundaries(policy, exact=grid, ax=panels[1, 1])
figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "investment.png", dpi=90)
