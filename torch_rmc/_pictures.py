"""Figures as PNG, drawn once for both a run's folder and its logs."""

import io
import struct
from typing import Any


def as_png(figures: dict[str, Any]) -> dict[str, bytes]:
    pictures = {}
    for name, figure in figures.items():
        figure.savefig(picture := io.BytesIO(), format="png", dpi=120)
        pictures[name] = picture.getvalue()
    return pictures


def size_of(png: bytes) -> tuple[int, int]:
    """The width and the height."""
    return struct.unpack(">II", png[16:24])
