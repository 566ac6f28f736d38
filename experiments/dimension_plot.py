"""Plot regret, time and memory against dimension, from the runs of many_dimensions.py."""

import json
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parents[1] / "docs"
rows = list(map(json.loads, (DOCS / "results" / "many_dimensions.jsonl").read_text().splitlines()))
figure, (regret, seconds, memory) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for i, family in enumerate(("harvesting", "dividends", "capacity", "replenishment")):
    runs = [row for row in rows if row["case"].startswith(family)]
    dimensions, style = [run["dimension"] for run in runs], {"color": f"C{i}", "label": family}
    seconds.scatter(dimensions, [run["seconds"] for run in runs], **style)
    memory.scatter(dimensions, [run["gigabytes"] for run in runs], **style)
    if family != "replenishment":
        lost = [100 * (run["optimum"] - run["value"]) / abs(run["optimum"]) for run in runs]
        errors = [100 * run["stderr"] / abs(run["optimum"]) for run in runs]
        regret.errorbar(dimensions, lost, errors, fmt="o", **style)
regret.set(xlabel="dimension", ylabel="regret (%) ± standard error")
seconds.set(xlabel="dimension", ylabel="solve time (s)", ylim=(0, None))
memory.set(xlabel="dimension", ylabel="peak memory (GB)", ylim=(0, None))
seconds.legend(fontsize="small")
figure.savefig(DOCS / "figures" / "dimension.png", dpi=100)
