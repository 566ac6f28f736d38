"""Draw the picture of the guide's supply network."""

import re
from pathlib import Path

import torch_rmc as rmc

DOCS = Path(__file__).parents[1] / "docs"
blocks = re.findall(r"```python\n(.*?)```", (DOCS / "guide.md").read_text("utf-8"), re.DOTALL)
exec(next(code for code in blocks if "supply_chain" in code), names := {"rmc": rmc})
names["lanes"].figure.set_size_inches(6.4, 3.6)
names["lanes"].figure.savefig(DOCS / "figures" / "network.png", dpi=90, bbox_inches="tight")
