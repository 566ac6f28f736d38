"""Where a certificate's gap arises."""

import numpy as np
from matplotlib.axes import Axes

from .._certificates.certificate import Certificate, breakdown_of
from .._certificates.tracks import Breakdown, Histogram
from .._model.names import Names
from ._canvas import axes, state_name


def gap_by_step(certificate: Certificate, *, ax: Axes | None = None) -> Axes:
    """What the decisions at each step add to the gap."""
    bars = _breakdown(certificate).by_step
    return _draw(axes(ax, "step", "discounted loss", "The gap, by step"), bars)


def gap_by_state(
    certificate: Certificate, coordinate: int | str = 0, *, ax: Axes | None = None
) -> Axes:
    """What the decisions add to the gap, by one coordinate of the state they were made in."""
    _, by_state, given = _breakdown(certificate)
    names = Names(tuple(given) if given else None, len(by_state))
    name = state_name(names, coordinate := names.index(coordinate))
    return _draw(axes(ax, name, "discounted loss", "The gap, by state"), by_state[coordinate])


def _breakdown(certificate: Certificate) -> Breakdown:
    breakdown = breakdown_of(certificate) if isinstance(certificate, Certificate) else None
    if breakdown is None:
        raise TypeError(f"certificate must come from certify or solve, got {certificate!r}")
    return breakdown


def _draw(ax: Axes, bars: Histogram) -> Axes:
    ax.bar(bars.edges[:-1], bars.sums, np.diff(bars.edges), align="edge")
    return ax
