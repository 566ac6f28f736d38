"""Regret against solve time as `effort` grows: the default, and the paper's recipe.

    python experiments/effort.py [--seeds 2] [NAME ...]

The paper's recipe is its surrogate and design, a whole-path look-ahead and plain replicates, with
`effort` scaling the replicates. For `capacity` it states a Sobol design on a moving region and no
more, so that recipe has a thin-plate spline on a region that follows the price's spread.
"""

import argparse
import math
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import torch_rmc as rmc

AXES = {
    "investment": [np.geomspace(0.2, 2e4, 2001)],
    "forest": [np.linspace(-12, 6, 3601)],
    "capacity": [np.geomspace(0.1, 10, 61), np.geomspace(0.3, 2e4, 101)],
}
EFFORTS = {
    "investment": ([0.03, 0.125, 1, 8], [0.25, 1, 2]),
    "forest": ([0.03, 0.125, 1, 8], [0.25, 1, 4]),
    "capacity": ([0.03, 0.25, 1, 2], [0.25, 1]),
}
RESOLUTION = 1e-8


def capacity_region(k):
    price = math.exp(3 * 0.08 * math.sqrt(0.5 * k + 2))
    return [1 / price, 2], [price, 30 * price**2]


def papers_recipe(name, effort):
    if name == "investment":
        points = np.r_[np.linspace(1, 18, 350), np.linspace(18.2, 90, 250)]
        surrogate, design = "spline", rmc.Design(points=points, replicates=round(40 * effort))
    elif name == "forest":
        surrogate, design = "gp", rmc.Design("lattice", (-0.25, 2.5), 100, round(100 * effort))
    else:
        surrogate = rmc.Spline(64)
        design = rmc.Design("sobol", capacity_region, 512, round(20 * effort))
    plain = {"lookahead": "full", "variance_reduction": False, "control_variate": False}
    return {"surrogate": surrogate, "design": design, **plain}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=AXES)
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rmc.SolverWarning)
    figure, panels = plt.subplots(
        1, len(arguments.names), figsize=(11, 3.6), squeeze=False, layout="constrained"
    )
    for name, ax in zip(arguments.names, panels[0], strict=True):
        problem = getattr(rmc.problems, name)()
        grid = rmc.solve_grid(problem, axes=AXES[name])
        for label, efforts in zip(("default", "paper's recipe"), EFFORTS[name], strict=True):
            curve = []
            for effort in efforts:
                options = {"effort": effort} if label == "default" else papers_recipe(name, effort)
                runs = [rmc.solve(problem, seed=seed, **options) for seed in range(arguments.seeds)]
                seconds = np.mean([run.diagnostics.solve_seconds for run in runs])
                regret = np.mean([grid.regret(run) for run in runs])
                curve.append((seconds, 100 * max(regret, RESOLUTION)))
                print(
                    f"{name}, {label}, effort {effort}: {seconds:.2f} s, {regret:.6%}", flush=True
                )
            ax.loglog(*zip(*curve, strict=True), "o-", label=label)
        ax.set(title=name, xlabel="solve time (s)", ylabel="regret (%)")
        ax.xaxis.set_major_locator(plt.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
        ax.legend()
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "effort.png", dpi=100)
