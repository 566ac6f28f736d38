"""What a GPU would be asked to do in a solve, counted on the tests' emulated device.

    python experiments/launches.py [depot repricing ...]

A launch is an operation that is not a view, and its numbers are those of its largest tensor. The
budgets are CUDA's. All rounds of the pilot are alike, so only the first few are made, and their
counts are scaled up: what comes after the pilot is left out. A sweep runs to its end.
"""

import sys
import warnings
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path
from statistics import median_low
from unittest.mock import patch

import torch
from coupled import others
from torch.utils._python_dispatch import TorchDispatchMode

import torch_rmc as rmc
from torch_rmc._solver.pilot.fitting import Learner
from torch_rmc._solver.pilot.training import Pilot
from torch_rmc._solver.sweep.backward import Backward
from torch_rmc._surrogates.mlp import MLP

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from emulated import emulated_cuda, tensors  # noqa: E402

CASES = {
    "depot, 50 shops": lambda: rmc.problems.depot(shops=50),
    "repricing, 30 prices": lambda: others.repricing(30).problem,
    "harvesting, 10 stands over 3 steps": lambda: rmc.problems.harvesting(d=10, steps=3),
    "investment": rmc.problems.investment,
}
ROUNDS = 4
UNITS = (Pilot, "round"), (Backward, "step")
FITS = (Learner, "fit_values"), (Learner, "fit_moves"), (MLP, "fit")


class Enough(BaseException):
    pass


class Launches(TorchDispatchMode):
    """The numbers of each launch, by whether it was within a fit."""

    def __init__(self):
        super().__init__()
        self.numbers, self.fitting = defaultdict(list), 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        with torch._C.DisableTorchFunction():
            result = function(*arguments, **(keywords or {}))
            if not function.is_view and (seen := tensors([arguments, result])):
                self.numbers[self.fitting > 0].append(max(own.numel() for own in seen))
        return result

    def __len__(self):
        return sum(map(len, self.numbers.values()))


def counted(problem):
    """A row of the table."""
    launches, units, scale = Launches(), [], [1]

    def fit(original):
        def within(*arguments, **keywords):
            launches.fitting += 1
            fitted = original(*arguments, **keywords)
            launches.fitting -= 1
            return fitted

        return within

    def unit(original):
        def within(self, *arguments):
            before, reads = len(launches), Counter(device.reads)
            made = original(self, *arguments)
            units.append((len(launches) - before, (device.reads - reads).total()))
            if isinstance(self, Pilot) and len(units) == ROUNDS:
                scale[0] = self.tuning.rounds / ROUNDS
                raise Enough
            return made

        return within

    with ExitStack() as stack, suppress(Enough):
        stack.enter_context(patch("torch_rmc._runtime.replay._REHEARSALS", -1))  # so no graphs
        for wrap, places in ((fit, FITS), (unit, UNITS)):
            for owner, name in places:
                stack.enter_context(patch.object(owner, name, wrap(getattr(owner, name))))
        device = stack.enter_context(emulated_cuda())
        with launches:
            rmc.solve(problem, device="cuda")
    inside, reads = map(sum, zip(*units, strict=True))
    total = len(launches) + inside * (scale[0] - 1)
    each = f"{inside / len(units):,.0f} | {reads / len(units):.0f}"
    return f"{total:,.0f} | {each} | {median_low(launches.numbers[True]):,}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", rmc.SolverWarning)
    print("| Model | Launches | In a round or a step | Reads there | Numbers a launch, in fits |")
    print("|---" * 5 + "|")
    for name, make in CASES.items():
        if name.startswith(tuple(sys.argv[1:]) or ""):
            print(f"| {name} | {counted(make())} |", flush=True)
