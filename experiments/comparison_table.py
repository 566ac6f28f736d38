"""Write docs/results/comparison.md from the runs of many_dimensions.py."""

import json
import math
from itertools import groupby
from pathlib import Path

RESULTS = Path(__file__).parents[1] / "docs" / "results"
# Abbas Turki, Grenard, Kharroubi, Li and Ocello: github.com/AurelienGrenard/Impulse-control
PUBLISHED_REGRET = {"harvesting-6": "4.0%", "dividends-6": "2.8%"}
# Ata, van Eekelen and Zhong: their network's cost, its standard error, and the best heuristic's
PUBLISHED_COST = {
    "12D_CaseLLL": (6236.6, 3.9, 6230.6),
    "12D_CaseMMM": (16637.2, 35.2, 17508.7),
    "12D_CaseHHH": (29768.4, 98.5, 30506.0),
    "50D_CaseMM": (48528.7, 52.7, 50035.0),
}
INTRODUCTION = """# Against the published results

Written by `experiments/comparison_table.py` from the runs of `experiments/many_dimensions.py`. Each
row has the worst value, time and memory among its seeds. [Benchmarks](../benchmarks.md) describes
the machine. The published networks were trained on GPUs, and were not run again here.

## Problems with a known optimum

Published figures are from Abbas Turki, Grenard, Kharroubi, Li and Ocello, "Neural Regression and
Randomized Optimization for Impulse Control"
(github.com/AurelienGrenard/Impulse-control at 572eba7).

| Problem | Regret | Published | Seeds | Effort | Threads | Solve | Memory |
|---|---|---|---|---|---|---|---|"""
REPLENISHMENT = """
## Joint replenishment

The cost of 10,000 weeks. Published figures are from Ata, van Eekelen and Zhong, "A Computational
Method for Solving the Stochastic Joint Replenishment Problem in High Dimensions"
(github.com/wvaneeke/DeepSJRP at b0e0cd9). A difference within two combined standard errors is a
tie. We have no standard errors for the heuristics, so those verdicts use ours alone.

| Instance | Cost | Published network | Best heuristic | Seeds | Effort | Threads | Solve | Memory |
|---|---|---|---|---|---|---|---|---|"""


def verdict(cost, stderr, rival, rival_stderr):
    outcome = "win" if cost < rival else "loss"
    tied = abs(cost - rival) <= 2 * math.hypot(stderr, rival_stderr)
    return f"{'tie' if tied else outcome}, {cost / rival - 1:+.2%}"


rows = map(json.loads, (RESULTS / "many_dimensions.jsonl").read_text().splitlines())
known, costs = [INTRODUCTION], [REPLENISHMENT]
for case, group in groupby(rows, lambda row: row["case"]):
    runs = list(group)
    worst = min(runs, key=lambda run: run["value"])
    most = {
        key: max(run[key] for run in runs) for key in ("effort", "threads", "seconds", "gigabytes")
    }
    tail = "{} | {effort:g} | {threads} | {seconds:.0f} s | {gigabytes:.1f} GB |".format(
        len(runs), **most
    )
    value, stderr, optimum = worst["value"], worst["stderr"], worst["optimum"]
    if optimum:
        regret = f"{(optimum - value) / abs(optimum):z.3%} ± {stderr / abs(optimum):.3%}"
        known.append(f"| {case} | {regret} | {PUBLISHED_REGRET.get(case, 'none')} | {tail}")
    else:
        instance = case.split("-")[1]
        network, network_stderr, heuristic = PUBLISHED_COST[instance]
        outcome = verdict(-value, stderr, network, network_stderr)
        costs.append(
            f"| {instance} | {-value:,.0f} ± {stderr:.0f} "
            f"| {network:,.0f} ± {network_stderr:.0f}: {outcome} "
            f"| {heuristic:,.0f}: {verdict(-value, stderr, heuristic, 0)} | {tail}"
        )
(RESULTS / "comparison.md").write_text("\n".join([*known, *costs, ""]), "utf-8")
