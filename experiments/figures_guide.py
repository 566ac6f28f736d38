"""Draw the pictures of the guide's worked jobs."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torch_rmc as rmc

DOCS, names = Path(__file__).parents[1] / "docs", {"rmc": rmc, "torch": torch}
blocks = re.findall(r"```python\n(.*?)```", (DOCS / "guide.md").read_text("utf-8"), re.DOTALL)
for axes, picture in (("lanes", "network"), ("days", "battery"), ("sizes", "products")):
    plt.close("all")
    exec(next(code for code in blocks if f"\n{axes} = rmc.plots" in code), names)
    names[axes].figure.set_size_inches(6.4, 3.6)
    names[axes].figure.savefig(DOCS / "figures" / f"{picture}.png", dpi=90, bbox_inches="tight")
