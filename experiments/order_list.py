"""A year's `date,sku,units` for 100 items, to an order list with the guide's two commands.

python experiments/order_list.py [ITEMS] [LEAD_TIME]
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

COMMANDS = (
    "solve supply_chain --stocks stocks.csv --sales sales.csv --set steps=14 --out shop",
    "act shop stocks.csv",
)


def write_files(folder, items, lead_time):
    """Items sell from a unit in three days to twelve a day. Every other one has the lead time."""
    rng, names = np.random.default_rng(0), [f"item{i:03}" for i in range(items)]
    means, days = np.geomspace(0.3, 12, items), pd.date_range("2025-01-01", "2025-12-31")
    sold = pd.DataFrame(rng.poisson(means, (len(days), items)), days, names).stack()
    sold[sold > 0].rename("units").to_csv(folder / "sales.csv", index_label=["date", "sku"])
    stocks = {"sku": names, "on_hand": rng.poisson(2 * means), "holding": 0.1, "shortage": 3}
    stocks |= {"lost": "yes", "fixed_cost": 2, "lead_time": np.arange(items) % 2 * lead_time}
    pd.DataFrame(stocks).to_csv(folder / "stocks.csv", index=False)


if __name__ == "__main__":
    items, lead_time = map(int, [*sys.argv[1:], *["100", "1"][len(sys.argv) - 1 :]])
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), items, lead_time)
        for line in COMMANDS:
            began, words = time.perf_counter(), [sys.executable, "-m", "torch_rmc", *line.split()]
            printed = subprocess.check_output(words, cwd=folder, text=True).splitlines()
            print(*printed[:3], "…", *printed[-3:], sep="\n")
            print(f"{line.split()[0]}: {time.perf_counter() - began:.0f} s", flush=True)
