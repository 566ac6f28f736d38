"""Checks and times this package on your GPU, against the CPU. It takes some minutes.

    python experiments/gpu_check.py [--device cuda:1] [--effort 0.1]

A line ends in FAILED if the GPU's policy earns clearly less than the CPU's, or acts otherwise once
it is saved and loaded on the CPU.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import torch

import torch_rmc as rmc

CASES = {
    "investment": (rmc.problems.investment(), False),
    "max_call, 20 assets": (rmc.problems.max_call(d=20), False),
    "harvesting": (rmc.problems.harvesting(), False),
    "replenishment": (rmc.problems.replenishment(steps=104), True),
}


def timed(function, *arguments, **keywords):
    started = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - started


def check(name, problem, stationary, device, effort):
    options = {"stationary": stationary, "effort": effort}
    (gpu, there), (cpu, here) = (
        timed(rmc.solve, problem, device=own, **options) for own in (device, "cpu")
    )
    result, pricing = timed(rmc.compare, problem, gpu, cpu, paths=2**12, device=device)
    with tempfile.TemporaryDirectory() as folder:
        gpu.save(Path(folder, "policy"))
        loaded = rmc.Policy.load(Path(folder, "policy"), problem)
    x = rmc.simulate(problem, loaded, paths=1000).states[:, 2]
    same = torch.isclose(gpu.action(2, x).cpu(), loaded.action(2, x), 0.01).all(1).double().mean()
    good = same > 0.99 and result.difference > -4 * result.stderr - 0.005 * abs(result.b.value)
    print(
        f"{name}: solved in {there:.1f} s against {here:.1f} s on the CPU, priced in "
        f"{pricing:.1f} s, {result}, {same:.1%} of actions alike. {'ok' if good else 'FAILED'}",
        flush=True,
    )
    return good


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--effort", type=float, default=1)
    arguments = parser.parse_args()
    passed = [
        check(name, *case, arguments.device, arguments.effort) for name, case in CASES.items()
    ]
    sys.exit(not all(passed))
