"""What each ingredient buys: regret and solve time with one thing changed from the default.

    python experiments/ingredients.py [--seeds 2]

`capacity` is cut to 12 steps of half a year and starts from (1, 8), since a run without Z-hat
is slow.
"""

import argparse
import warnings

import numpy as np

import torch_rmc as rmc

CHANGES = {
    "default": {},
    "no warm start": {"surrogate": rmc.MLP(warm_start=False)},
    "no variance reduction": {"variance_reduction": False},
    "no Z-hat": {"z_hat": False},
    "tanh": {"surrogate": rmc.MLP(activation="tanh")},
    "lookahead 4": {"lookahead": 4},
    "full lookahead": {"lookahead": "full"},
}
PROBLEMS = {
    "investment": (rmc.problems.investment(), [np.geomspace(0.5, 2e4, 2001)]),
    "forest": (rmc.problems.forest(), [np.linspace(-12, 6, 3601)]),
    "short capacity": (
        rmc.problems.capacity(horizon=6, steps=12, x0=(1, 8)),
        [np.geomspace(0.3, 3.5, 71), np.geomspace(2, 2000, 141)],
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore", rmc.SolverWarning)
    grids = [rmc.solve_grid(problem, axes=axes) for problem, axes in PROBLEMS.values()]
    print("| Change |", " | ".join(PROBLEMS), "|\n" + "|---" * 4 + "|")
    for change, options in CHANGES.items():
        cells = []
        for grid in grids:
            runs = [rmc.solve(grid.problem, seed=seed, **options) for seed in seeds]
            seconds = np.mean([run.diagnostics.solve_seconds for run in runs])
            cells.append(f"{np.mean([grid.regret(run) for run in runs]):z.5%}, {seconds:.1f} s")
        print(f"| {change} |", " | ".join(cells), "|", flush=True)
