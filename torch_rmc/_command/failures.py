"""One line for any failure, and a traceback only for what went wrong in the user's own file."""

import os
import sys
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path

from .._runtime.errors import SolverWarning

USER_FILES: set[str] = set()  # the model files that this process has run

_PACKAGE = str(Path(__file__).parents[1])


def exit_code(work: Callable[[], None], command: str) -> int:
    """Does the `work`, and shows its warnings and any failure."""
    for output in (sys.stdout, sys.stderr):  # a legacy console has no ±
        if hasattr(output, "reconfigure"):
            output.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
            warnings.simplefilter("always", SolverWarning)
            work()
    except KeyboardInterrupt:
        hint = ". Go on with --resume" if command == "solve" else ""
        print(f"torch-rmc: interrupted{hint}", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("TORCH_RMC_TRACEBACK"):
            raise
        _report(error)
        return 1
    return 0


def _report(error: Exception) -> None:
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [i for i, frame in enumerate(frames) if frame.filename in USER_FILES]
    broken_source = isinstance(error, SyntaxError) and error.filename in USER_FILES
    if broken_source or (theirs and not frames[-1].filename.startswith(_PACKAGE)):
        shown = (
            ["Traceback (most recent call last):\n", *traceback.format_list(frames[theirs[0] :])]
            if theirs
            else []
        )
        print(*shown, *traceback.format_exception_only(error), sep="", end="", file=sys.stderr)
        return
    where = f"{frames[theirs[-1]].filename}, line {frames[theirs[-1]].lineno}: " if theirs else ""
    if any("distributed" in Path(frame.filename).parts for frame in frames[-3:]):
        where = "lost contact with another process; --resume goes on with the run. "
    kind = (
        "" if isinstance(error, ValueError | TypeError | OSError) else f"{type(error).__name__}: "
    )
    print(f"torch-rmc: error: {where}{kind}{' '.join(str(error).split())}", file=sys.stderr)
