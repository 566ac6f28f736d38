"""Regret on a seeded draw of coupled lattice models, against brute force.

python experiments/coupled_draw.py --first 700 --count 30
"""

import argparse
import time
import warnings

import numpy as np
import torch
from coupled import lattices, networks

import torch_rmc as rmc


def measure(drawn, seed, **options):
    exact, family = drawn(seed)
    problem = getattr(exact, "stated", exact.problem)
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=rmc.SolverWarning):
        policy = rmc.solve(problem, seed=seed, stationary=exact.stationary, **options)
    seconds, regret = time.process_time() - began, exact.regret(policy)
    size = f"{policy.diagnostics.passes:2} passes  {family}, {len(exact.grid):,} states"
    line = f"{seed:5} {regret:z9.4%} {seconds:5.1f} s {size}"
    print(line, *policy.diagnostics.warnings, sep="\n        ", flush=True)
    return regret, seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=700)
    parser.add_argument("--count", type=int, default=30)
    parser.add_argument("--effort", type=float, default=1)
    parser.add_argument("--surrogate", default="mlp")
    parser.add_argument("--networks", action="store_true", help="and shared budgets, instead")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    drawn = (networks if arguments.networks else lattices).drawn
    seeds = range(arguments.first, arguments.first + arguments.count)
    options = {"effort": arguments.effort, "surrogate": arguments.surrogate}
    regrets, seconds = np.array([measure(drawn, seed, **options) for seed in seeds]).T
    print(
        f"median {np.median(regrets):z.4%}, worst {regrets.max():z.4%}; "
        f"median solve {np.median(seconds):.1f} s, longest {seconds.max():.0f} s"
    )
