"""One line for any failure, and a traceback only for what went wrong in the user's own file."""

import sys
import traceback
from pathlib import Path

USER_FILES: set[str] = set()  # the model files that this process has run

_PACKAGE = str(Path(__file__).parents[1])


def report(error: Exception) -> None:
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
