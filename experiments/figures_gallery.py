"""Run the models of docs/gallery.md, draw their pictures, and print their certificates."""

import re
from pathlib import Path

import torch_rmc as rmc

DOCS = Path(__file__).parents[1] / "docs"
page, names = (DOCS / "gallery.md").read_text("utf-8"), {}
imports, *models = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
exec(imports, names)
for code, picture in zip(models, re.findall(r"\((figures/\S+)\)", page), strict=True):
    exec(code, names)
    names["ax"].figure.set_size_inches(5.6, 3.4)
    names["ax"].figure.savefig(DOCS / picture, dpi=90)
    print(picture, rmc.certify(names["problem"], names["policy"]), sep="\n", flush=True)
