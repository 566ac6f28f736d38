"""Redraw the figures of the capacity case study, in docs/figures/capacity.png."""

from pathlib import Path

import matplotlib.pyplot as plt

import torch_rmc as rmc

problem = rmc.problems.capacity()
policy = rmc.solve(problem)
grid = rmc.solve_grid(problem)
figure, panels = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
rmc.plots.phase_paths(rmc.simulate(problem, policy), ax=panels[0])
rmc.plots.action_region(policy, 25, exact=grid, ax=panels[1])
rmc.plots.target_map(policy, 25, exact=grid, ax=panels[2])
for ax in panels:
    ax.set(xlabel="price", ylabel="capacity")
figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "capacity.png", dpi=90)
