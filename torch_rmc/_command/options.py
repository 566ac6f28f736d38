"""The options that say how to read a file."""

from argparse import Namespace
from collections.abc import Sequence
from typing import NamedTuple


class Options(NamedTuple):
    decimal: str | None = None
    encoding: str | None = None
    dates: str | None = None
    sheet: str | None = None
    columns: Sequence[str] | None = None

    @staticmethod
    def of(arguments: Namespace) -> "Options":
        return Options(*(getattr(arguments, name, None) for name in Options._fields))
