"""Regret and CPU time on coupled models, with default settings and one thread.

python experiments/coupled_models.py                    # all of them
python experiments/coupled_models.py warehouse repricing:products=30 --seeds 0 1 2
python experiments/coupled_models.py maintenance --surrogate table
"""

import argparse
import resource
import time
import warnings

import torch
from coupled import lattices, others
from gallery import parse

import torch_rmc as rmc

CASES = [
    *("maintenance", "dual_sourcing", "one_machine", "warehouse", "late_demand"),
    *(f"lot_sizing:noise={noise}" for noise in (None, 0, 0.01)),
    *("minimum_total", "final_level", "trading", "serial"),
    *(f"repricing:products={count}" for count in (4, 10, 30)),
]


def built(case):
    name, parameters = parse(case)
    return (getattr(others, name, None) or getattr(lattices, name))(**parameters)


def measure(case, **options):
    """The regret, the CPU seconds, and the diagnostics."""
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=rmc.SolverWarning):
        policy = rmc.solve(case.problem, stationary=case.stationary, **options)
    seconds = time.process_time() - began
    return case.regret(policy), seconds, policy.diagnostics


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--surrogate", default="mlp")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in arguments.cases:
        case = built(name)
        for seed in arguments.seeds:
            regret, seconds, diagnostics = measure(case, seed=seed, surrogate=arguments.surrogate)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            spent = f"{seconds:.1f} s, {diagnostics.passes} passes, {peak:.1f} GB so far"
            line = f"{name} seed {seed}: {regret:z.4%}, {spent}"
            print(line, *diagnostics.warnings, sep="\n    ", flush=True)
