"""Paths as users type them."""

import os
from pathlib import Path


def as_path(given: str | os.PathLike[str]) -> Path:
    """`~` is the home folder, unless the file exists only under a folder that is named `~`."""
    literal, expanded = Path(given), Path(os.path.expanduser(given))
    return literal if os.path.exists(literal) and not os.path.exists(expanded) else expanded
