"""Solve and evaluate the high-dimensional problems, each in a process of its own.

    python experiments/many_dimensions.py                      # everything: hours
    python experiments/many_dimensions.py harvesting-6 --seeds 0

Each run adds a line to docs/results/many_dimensions.jsonl, in place of any earlier one for that
case and seed. comparison_table.py and dimension_plot.py read that file.
"""

import argparse
import json
import math
import resource
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

import torch_rmc as rmc

RESULTS = Path(__file__).parents[1] / "docs" / "results" / "many_dimensions.jsonl"
CASES = [
    *(f"harvesting-{d}" for d in (6, 20, 50)),
    "dividends-6",
    *(f"capacity-{factors}" for factors in (10, 50)),
    *(f"replenishment-12D_Case{name}" for name in ("LLL", "MMM", "HHH")),
    "replenishment-50D_CaseMM",
]
ONE_COORDINATE = {"harvesting": -1.00498, "dividends": 1.95764}
CAPACITY = 64.892


def build(case):
    """The problem, and its optimum where that is known."""
    family, size = case.split("-")
    if family == "replenishment":
        return rmc.problems.replenishment(size), None
    if family == "capacity":
        return rmc.problems.capacity(factors=int(size)), CAPACITY
    return getattr(rmc.problems, family)(d=int(size)), int(size) * ONE_COORDINATE[family]


def measure(case, seed, effort):
    problem, optimum = build(case)
    policy = rmc.solve(problem, seed=seed, effort=effort, stationary=optimum is None)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    paths = 2**17 if optimum else 2**10
    result = rmc.evaluate(problem, policy, seed=seed, paths=paths)
    while result.stderr > 5e-4 * abs(result.value):  # a longer run replaces the shorter
        paths *= 2 ** math.ceil(2 * math.log2(result.stderr / abs(result.value) / 5e-4))
        result = rmc.evaluate(problem, policy, seed=seed, paths=paths)
    return {
        "case": case,
        "seed": seed,
        "effort": effort,
        "threads": torch.get_num_threads(),
        "dimension": problem.dim,
        "optimum": optimum,
        "value": result.value,
        "stderr": result.stderr,
        "seconds": policy.diagnostics.solve_seconds,
        "gigabytes": memory,
        "warnings": policy.diagnostics.warnings,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--effort", type=float, default=1)
    arguments = parser.parse_args()
    for case in arguments.cases:
        for seed in arguments.seeds:
            with ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:
                row = fresh.submit(measure, case, seed, arguments.effort).result()
            print(row, flush=True)
            rows = (
                list(map(json.loads, RESULTS.read_text().splitlines())) if RESULTS.exists() else []
            )
            rows = [old for old in rows if (old["case"], old["seed"]) != (case, seed)] + [row]
            rows.sort(key=lambda row: (row["case"], row["seed"]))
            RESULTS.write_text("".join(json.dumps(row) + "\n" for row in rows))
