"""Regret and solve time on the low-dimensional problems: default settings, worst of five seeds.

python experiments/benchmark.py [NAME ...]
"""

import resource
import sys
import time

import numpy as np

import torch_rmc as rmc

AXES = {
    "investment": [np.geomspace(0.5, 2e4, 2001)],
    "forest": [np.linspace(-12, 6, 3601)],
    "capacity": [np.geomspace(0.1, 10, 81), np.geomspace(0.3, 2e4, 141)],
    "cash": [np.linspace(-4, 4, 1601)],
}


def rms_error(found, exact):
    return np.sqrt(np.mean((np.divide(found[:90], exact[:90]) - 1) ** 2))


if __name__ == "__main__":
    solve, policies, seconds = rmc.solve, {}, {}
    for name in sys.argv[1:] or AXES:
        problem = getattr(rmc.problems, name)()
        for seed in range(5):
            started = time.perf_counter()
            policies.setdefault(name, []).append(solve(problem, seed=seed))
            seconds.setdefault(name, []).append(time.perf_counter() - started)
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    for name, solved in policies.items():
        grid = rmc.solve_grid(solved[0].problem, axes=AXES[name])
        regret = max(map(grid.regret, solved))
        times = f"{min(seconds[name]):.2f} to {max(seconds[name]):.2f} s"
        print(f"{name}: optimum {grid.optimum:.7g}, regret {regret:.5%}, {times}")
        if name == "investment":
            exact, found = grid.boundaries(), [policy.boundaries() for policy in solved]
            target = max(rms_error(each.targets(), exact.targets()) for each in found)
            trigger = max(rms_error(each.triggers(), exact.triggers()) for each in found)
            print(f"  rms error over 90 steps: target {target:.3%}, trigger {trigger:.3%}")
