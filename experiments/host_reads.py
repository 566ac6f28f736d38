"""How often a backward step would wait for a GPU, counted on the tests' emulated device.

    python experiments/host_reads.py

The figure is that of the median step. A low effort keeps the emulation quick.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path
from statistics import median_low
from unittest.mock import patch

import torch_rmc as rmc
from torch_rmc._solver.backward import Backward

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from emulated import emulated_cuda  # noqa: E402

CASES = {
    "replenishment, 50 items": (rmc.problems.replenishment("50D_CaseMM", steps=8), True),
    "max_call, 50 assets": (rmc.problems.max_call(d=50), False),
    "investment": (rmc.problems.investment(steps=20), False),
}


def reads_by_step(problem, stationary):
    steps, original = [], Backward.step

    def step(*arguments):
        before = Counter(device.reads)
        made = original(*arguments)
        steps.append(device.reads - before)
        return made

    with emulated_cuda() as device, patch.object(Backward, "step", step):
        rmc.solve(problem, stationary=stationary, effort=0.01, device="cuda")
    return steps


if __name__ == "__main__":
    warnings.simplefilter("ignore", rmc.SolverWarning)
    for name, case in CASES.items():
        steps = reads_by_step(*case)
        totals = [step.total() for step in steps]
        usual = steps[totals.index(median_low(totals))]
        print(f"{name}: {usual.total()} a step, most from {usual.most_common(3)}", flush=True)
