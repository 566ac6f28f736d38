"""Figures as PNG, drawn once for both a run's folder and its logs."""

import io
import struct
from typing import Any


def as_png(figures: dict[str, Any]) -> dict[str, bytes]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    pictures = {}
    for name, figure in figures.items():
        figure.set_dpi(120)
        FigureCanvasAgg(figure).print_png(picture := io.BytesIO())  # savefig would draw it twice
        pictures[name] = picture.getvalue()
    return pictures


def size_of(png: bytes) -> tuple[int, int]:
    """The width and the height."""
    return struct.unpack(">II", png[16:24])
