"""Which model file a run's folder may have run. The folder may be someone else's."""

import hashlib
import os
import re
from pathlib import Path

import platformdirs

from .._runtime.errors import warn


def remember(file: Path, folder: Path) -> None:
    """Note that this user has solved with the file."""
    try:
        _marker(file).parent.mkdir(parents=True, exist_ok=True)
        _marker(file).write_bytes(os.fsencode(file))
    except OSError as error:
        if _doubt(file, folder):
            message = f"later commands on this run will need --model: {error}"
            warn(message)


def require_trusted(file: Path, name: str, folder: Path) -> None:
    if (doubt := _doubt(file, folder)) and not os.path.exists(_marker(file)):
        raise PermissionError(
            f"{folder} asks to run {file}, which {doubt}, and you have not solved with that file. "
            f"Read it, and if you trust it pass --model {file}:{name}"
        )


def _doubt(file: Path, folder: Path) -> str | None:
    """`solve` writes a resolved path, which seldom leads into the run's own folder."""
    if not file.is_absolute() or ".." in file.parts or file.parts[1] in ("proc", "dev"):
        return "is a relative path"
    if any(
        parent.resolve() == folder.resolve() for parent in (*file.parents, *file.resolve().parents)
    ):
        return "lies inside that folder"
    # The folder also gives the arguments, and a library has functions that run any command.
    library = re.search(r"/(lib\w*/python[\d.]*|(site|dist)-packages)/", file.resolve().as_posix())
    if library and file.is_file() and not re.search(rb"(\b|_)rmc\b", file.read_bytes()):
        return "is a library's file and no model"
    return None


def _marker(file: Path) -> Path:
    name = hashlib.sha256(os.fsencode(file.resolve())).hexdigest()
    return platformdirs.user_state_path("torch-rmc", appauthor=False) / "models" / name
