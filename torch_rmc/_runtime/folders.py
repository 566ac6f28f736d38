"""Paths as users type them, and numbered folders."""

import os
import re
from contextlib import suppress
from pathlib import Path


def as_path(given: str | os.PathLike[str]) -> Path:
    """`~` is the home folder, unless the file exists only under a folder that is named `~`."""
    literal, expanded = Path(given), Path(os.path.expanduser(given))
    return literal if os.path.exists(literal) and not os.path.exists(expanded) else expanded


def latest_numbered(parent: Path, prefix: str, first: int) -> Path:
    """The folder `prefix` + N with the highest number there is, or else with the `first`."""
    return parent / f"{prefix}{_highest(parent, prefix, first)}"


def new_numbered(parent: Path, prefix: str, first: int) -> Path:
    """The next such. It is made at once, so that two processes never get the same."""
    parent.mkdir(parents=True, exist_ok=True)
    number = _highest(parent, prefix, first - 1)
    while True:
        number += 1
        with suppress(FileExistsError):
            (folder := parent / f"{prefix}{number}").mkdir()
            return folder


def _highest(parent: Path, prefix: str, least: int) -> int:
    matches = (re.fullmatch(rf"{re.escape(prefix)}(\d+)", path.name) for path in parent.glob("*"))
    return max([least, *(int(match[1]) for match in matches if match)])
