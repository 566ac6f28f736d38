"""One writer for a run's folder, and replacing a run so that a kill at any moment leaves one.

The new run is made in a folder inside the old. That is renamed for each stage of moving it in, so
the next command can finish what a killed one began.
"""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from .._runtime.errors import StorageError
from . import run_folder

_SOLVING, _CLEARING, _MOVING = ".replacement", ".replacement-whole", ".replacement-moving"


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """The system frees the lock when a process dies."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise FileExistsError(
            f"another torch-rmc is writing to {folder}. Wait for it, or use another folder"
        ) from None
    try:
        _recover(folder)
        for place in (folder, folder / run_folder.FIGURES, folder / _SOLVING):
            for partial in place.glob(".*.partial"):
                partial.unlink()
        yield
    finally:
        lock.release()


def settle(folder: Path) -> None:
    """Before a run is read."""
    if _half_moved(folder):
        with held(folder):
            pass


def unfinished(folder: Path) -> Path | None:
    """A replacement that can be resumed."""
    return folder / _SOLVING if (folder / _SOLVING / run_folder.CHECKPOINT).exists() else None


def begin(folder: Path) -> Path:
    if (folder / _SOLVING).exists():
        shutil.rmtree(folder / _SOLVING)
    return folder / _SOLVING


def complete(folder: Path) -> None:
    (folder / _SOLVING).rename(folder / _CLEARING)
    _move_in(folder)


def _half_moved(folder: Path) -> bool:
    return (folder / _CLEARING).exists() or (folder / _MOVING).exists()


def _recover(folder: Path) -> None:
    """The folder may be someone else's, and a link would lead the move to the user's own files."""
    if not _half_moved(folder):
        return
    if link := next((entry for entry in folder.rglob("*") if entry.is_symlink()), None):
        raise StorageError(
            f"{folder} holds a replacement that was only half moved in, and {link} is a link. "
            "Remove the link, and try again"
        )
    _move_in(folder)


def _move_in(folder: Path) -> None:
    new = folder / _MOVING
    if (folder / _CLEARING).exists():
        run_folder.clear(folder)
        (folder / _CLEARING).rename(new)
    if new.exists():
        for file in [entry for entry in new.rglob("*") if entry.is_file()]:
            target = folder / file.relative_to(new)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(file, target)
        shutil.rmtree(new)
