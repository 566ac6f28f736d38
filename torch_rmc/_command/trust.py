"""Which model file a run's folder may have run. The folder may be someone else's."""

import hashlib
import os
import re
import sysconfig
from pathlib import Path, PurePath

from .._runtime.errors import warn


def remember(file: Path, folder: Path) -> None:
    """Note that this user has solved with the file."""
    try:
        _marker(file).parent.mkdir(parents=True, exist_ok=True)
        _marker(file).write_bytes(os.fsencode(file))
    except (OSError, ImportError) as error:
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
    if (
        _in_a_library(file.resolve())
        and file.is_file()
        and not re.search(rb"(\b|_)rmc\b", file.read_bytes())
    ):
        return "is a library's file and no model"
    return None


def _in_a_library(file: PurePath) -> bool:
    """Of this Python, or in a folder that is named like another's."""
    homes = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    usual = r"/(lib\w*/python[\d.]*t?|python[\d.t]*/lib|(site|dist)-packages)/"
    return any(map(file.is_relative_to, homes)) or bool(re.search(usual, file.as_posix(), re.I))


def _marker(file: Path) -> Path:
    import platformdirs

    name = hashlib.sha256(os.fsencode(file.resolve())).hexdigest()
    return platformdirs.user_state_path("torch-rmc", appauthor=False) / "models" / name
