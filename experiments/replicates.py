"""The error of V-hat at the start of `forest`, by the number of replicates.

python experiments/replicates.py --seeds 16
"""

import argparse
import warnings

import numpy as np

import torch_rmc as rmc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=16)
seeds = range(parser.parse_args().seeds)
warnings.simplefilter("ignore", rmc.SolverWarning)

problem = rmc.problems.forest()
optimum = rmc.solve_grid(problem, axes=[np.linspace(-12, 6, 3601)]).optimum
for count in (3, 4, 5, 6, 8, 12, 16, 32):
    policies = [
        rmc.solve(problem, seed=seed, design=rmc.Design(replicates=count)) for seed in seeds
    ]
    errors = np.array([float(policy.value(0, [problem.x0])) for policy in policies]) / optimum - 1
    spread = errors.std(ddof=1)
    print(
        f"{count}: bias {errors.mean():+.3%} ± {spread / len(seeds) ** 0.5:.3%}, "
        f"spread {spread:.3%}",
        flush=True,
    )
