"""One decision, a million rows through the command, and exports. Run on an otherwise idle machine.

python experiments/deployment.py latency | rows | exports
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import torch

import torch_rmc as rmc

problems = rmc.problems


def latency():
    """On states from the policy's own paths, where it waits and where it acts."""
    for problem, stationary in (
        (problems.investment(), False),
        (problems.replenishment(steps=32), True),
    ):
        policy = rmc.solve(problem, stationary=stationary)
        x = rmc.simulate(problem, policy, paths=100).states.flatten(0, 1)
        acts = policy.action(0, x).any(1)
        for name, states in (("waits", x[~acts]), ("acts", x[acts])):
            times = []
            for state in states[torch.randint(len(states), (500,))].tolist():
                started = time.perf_counter()
                policy.action(0, [state])
                times.append(1e3 * (time.perf_counter() - started))
            median, slow = np.percentile(times, [50, 95])
            print(f"dimension {problem.dim}, {name}: {median:.2f} ms, 95% within {slow:.2f} ms")


def rows():
    stocks = np.random.default_rng(0).uniform(2, 90, 10**6)
    with tempfile.TemporaryDirectory() as folder:

        def command(line):
            started = time.perf_counter()
            words = [sys.executable, "-m", "torch_rmc", *line.split()]
            subprocess.run(words, cwd=folder, stdout=subprocess.DEVNULL, check=True)
            peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
            print(f"{line}: {time.perf_counter() - started:.1f} s, at most {peak:.2f} GB")

        command("solve investment --out run --quiet --no-figures --no-tensorboard")
        for name, row in (("plain", "{:07},{:.3f}\n"), ("shown", '{:07},"${:,.2f}"\n')):
            lines = (row.format(*own) for own in enumerate(stocks))
            Path(folder, f"{name}.csv").write_text("item,capacity\n" + "".join(lines))
            command(f"act run --step 0 {name}.csv")
        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet()
        sheet.append(["item", "capacity"])
        for i, stock in enumerate(stocks.tolist()):
            sheet.append([f"{i:07}", stock])
        book.save(Path(folder, "states.xlsx"))
        command("act run --step 0 states.xlsx")


def module(inputs):
    return torch.nn.Sequential(torch.nn.Linear(inputs, 8), torch.nn.SiLU(), torch.nn.Linear(8, 1))


def exports():
    """Each on 10,000 states of its own paths."""
    items = problems.replenishment(steps=8)
    truck = replace(items, impulses=[replace(items.impulses[0], multiple=4, max_total=120)])
    hinted = rmc.MLP(features=lambda t, x: x[:, :-1].sort(1).values)
    for name, problem, options in (
        ("first-order condition, float32", problems.investment(steps=4), {"dtype": "float32"}),
        ("the user's module", problems.investment(steps=4), {"surrogate": rmc.Network(module)}),
        ("levels, with features", problems.max_call(), {"surrogate": hinted}),
        ("12 items", items, {"stationary": True}),
        ("12 items on a truck", truck, {"stationary": True}),
        ("a transfer, with bounds", problems.two_accounts(steps=3), {}),
    ):
        policy = rmc.solve(problem, effort=0.03, **options)
        x = rmc.simulate(problem, policy, paths=10_000).states[:, 2]
        with tempfile.TemporaryDirectory() as folder:
            started = time.perf_counter()
            policy.export(path := Path(folder, "rule.pt2"), 2)
            written = time.perf_counter()
            rule = torch.export.load(path).module()
            times = f"export {written - started:.1f} s, load {time.perf_counter() - written:.1f} s"
        z = policy.action(2, x)
        apart = (rule(x) - z).abs().amax(1)
        print(
            f"{name}: {times}, acts in {int(z.any(1).sum())}, apart by {apart.max():.1e}, "
            f"{int((apart > 1e-4 * z.abs().max()).sum())} differ",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", rmc.SolverWarning)
    for name in sys.argv[1:] or ("latency", "rows", "exports"):
        {"latency": latency, "rows": rows, "exports": exports}[name]()
