"""The package's errors and warnings. Free of torch, so the command can use them at once."""

import difflib
import inspect
import warnings
from collections.abc import Iterable

_OWN = ("torch_rmc", "contextlib")


class ModelError(ValueError):
    """A function of the model, or a policy given as a function, returned something unusable."""


class UnboundedError(ModelError):
    """Ever larger impulses earn ever more, so no policy is best."""


class DivergedError(ModelError):
    """Training has lost touch with the rewards. The user sees it only if no policy came before."""


class StorageError(ValueError):
    """A stored policy or checkpoint cannot be used."""


class SolverWarning(UserWarning):
    """There is reason to doubt a result. The message says what to change."""


def warn(message: str) -> None:
    """A `SolverWarning` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SolverWarning, stacklevel=level)


def unknown(what: str, name: object, known: Iterable[str]) -> ValueError:
    """The error for a name that is not among `known`, with the nearest match."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name), names, n=1, cutoff=0.4)
    hint = f"; did you mean {nearest[0]!r}?" if nearest else "."
    return ValueError(f"unknown {what} {name!r}{hint} Choose from: {', '.join(names) or 'none'}")
