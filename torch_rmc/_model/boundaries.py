"""Where a one-dimensional rule switches between waiting and acting."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .model import Model
from .result import Result

_ZOOM_POINTS, _SIZE_POINTS = 65, 257


@dataclass(frozen=True)
class Band(Result):
    """One acts in the states from `low` to `high`, and moves to `target` from the `trigger`.

    An infinite end means that the band runs to the edge of the region solved. The trigger is the
    end that faces the target. With whole units it is the last whole state that acts.

    `kind` says what holds for all of its states: they go `"to"` the target, or move `"by"` one
    size, or by sizes `"between"` the two `sizes`, as seen on the states of `span`.
    """

    direction: str
    low: float
    high: float
    trigger: float
    target: float
    kind: str = "to"
    sizes: tuple[float, float] = field(default=(math.nan, math.nan), compare=False)
    span: tuple[float, float] = field(default=(math.nan, math.nan), compare=False)


@dataclass(frozen=True)
class Boundaries(Result):
    """A one-dimensional policy by step: its bands of action, from low states to high."""

    times: tuple[float, ...]
    bands: tuple[tuple[Band, ...], ...]

    def triggers(self, direction: str | None = None) -> list[float | None]:
        """The outermost trigger at each step, or `None` at a step that never acts that way.

        A policy that acts both ways needs the `direction`, `"up"` or `"down"`.
        """
        return [band.trigger if band else None for band in self._outermost(direction)]

    def targets(self, direction: str | None = None) -> list[float | None]:
        """The targets that go with `triggers`."""
        return [band.target if band else None for band in self._outermost(direction)]

    def _outermost(self, direction: str | None) -> list[Band | None]:
        used = {band.direction for bands in self.bands for band in bands}
        if direction not in ("up", "down") and (direction is not None or len(used) > 1):
            raise ValueError(f"direction must be 'up' or 'down' here, got {direction!r}")
        way = direction or min(used, default="up")
        ordered = (bands if way == "up" else bands[::-1] for bands in self.bands)
        return [next((b for b in bands if b.direction == way), None) for bands in ordered]


def boundaries_of(model: Model, bands: Iterable[list[Band]]) -> Boundaries:
    by_step = tuple(map(tuple, bands))
    return Boundaries(tuple(k * model.dt for k in range(len(by_step))), by_step)


class Run(NamedTuple):
    """States with one `label`, from `first` to `last`. `low` and `high` are the same, but infinite
    at an end of the scan."""

    label: float
    low: float
    high: float
    first: float
    last: float


def find_runs(labels: Callable[[Tensor], Tensor], scan: Tensor, on_lattice: bool) -> list[Run]:
    """The runs of each label but zero among the rising values `scan`, with their ends refined."""
    fractions = torch.linspace(0, 1, _ZOOM_POINTS, device=scan.device, dtype=scan.dtype)

    def end(inside: Tensor, outside: Tensor, label: float) -> float:
        for _ in range(2):
            points = inside.lerp(outside, fractions)
            points = points.round() if on_lattice else points
            run = int((labels(points) == label).cumprod(0).sum().clamp(1, len(points) - 1))
            inside, outside = points[run - 1], points[run]
        return float(inside)

    scan = (scan.round() if on_lattice else scan).unique_consecutive()
    run_labels, lengths = labels(scan).unique_consecutive(return_counts=True)
    runs, stop = [], 0
    for label, length in zip(run_labels.tolist(), lengths.tolist(), strict=True):
        start, stop = stop, stop + length
        if label:
            low = end(scan[start], scan[start - 1], label) if start else -math.inf
            high = end(scan[stop - 1], scan[stop], label) if stop < len(scan) else math.inf
            runs.append(Run(label, low, high, max(low, float(scan[0])), min(high, float(scan[-1]))))
    return runs


def find_bands(model: Model, action: Callable[[Tensor], Tensor], scan: Tensor) -> list[Band]:
    """The bands that show among the rising states `scan`, `(n, 1)`."""
    if model.dim != 1:
        raise ValueError(
            f"triggers and targets exist in one dimension, and this problem has {model.dim}. "
            "Use action, or plots.action_region"
        )
    ends = torch.cat([scan[0], scan[-1], model.x0])
    on_lattice = all(move.integer for move in model.moves) and bool((ends.frac() == 0).all())
    bands = []
    for run in find_runs(lambda x: action(x[:, None])[:, 0].sign(), scan[:, 0], on_lattice):
        x = torch.linspace(run.first, run.last, _SIZE_POINTS, device=scan.device, dtype=scan.dtype)
        x = x.round() if on_lattice else x
        z, at = action(x[:, None])[:, 0], -1 if run.label > 0 else 0
        way, trigger = "up" if run.label > 0 else "down", float(x[at])
        band = Band(way, run.low, run.high, trigger, float(x[at] + z[at]))
        sizes, targets = z[z != 0].abs(), (x + z)[z != 0]
        least, most, digit = float(sizes.min()), float(sizes.max()), 10 ** -_decimals(band) / 2
        same_target = (targets - band.target).abs().max() <= digit
        kind = "to" if same_target else "by" if most - least <= digit else "between"
        bands.append(replace(band, kind=kind, sizes=(least, most), span=(run.first, run.last)))
    return bands


def in_words(bands: list[Band]) -> str:
    """Such as "below 9.8, raise to 58.3"."""
    return "; ".join(map(_phrase, bands)) or "never act"


def interval_in_words(run: Run, scan: Tensor, whole: bool = False) -> str:
    """To a thousandth of the scan's width."""
    decimals = max(0, 2 - _exponent(float(scan[-1] - scan[0]) or 1))
    return _interval(run.low, run.high, decimals * (not whole), "at or " * whole)


def _exponent(size: float) -> int:
    return int(f"{size:e}".split("e")[1])


def _decimals(band: Band) -> int:
    """Three digits of the larger of trigger and target, and more if the two are close."""
    ends = [abs(end) for end in (band.trigger, band.target)]
    gap = abs(band.target - band.trigger) or max(ends) or 1
    return max(0, 2 - _exponent(min(max(ends) or 1, 10 * gap)))


def _interval(low: float, high: float, decimals: int, at: str) -> str:
    if low == -math.inf:
        return "always" if high == math.inf else f"{at}below {high:z,.{decimals}f}"
    if high == math.inf:
        return f"{at}above {low:z,.{decimals}f}"
    return f"from {low:z,.{decimals}f} to {high:z,.{decimals}f}"


def _phrase(band: Band) -> str:
    numbers = band.trigger, band.target, *band.sizes[: 2 * (band.kind != "to")]
    whole = all(figure.is_integer() for figure in numbers)
    decimals = 0 if whole else _decimals(band)
    target, least, most = (f"{figure:z,.{decimals}f}" for figure in (band.target, *band.sizes))
    how = {"to": f"to {target}", "by": f"by {most}", "between": f"by between {least} and {most}"}
    # Sizes that vary were seen on these states alone.
    low, high = band.span if band.kind == "between" else (band.low, band.high)
    where = _interval(low, high, decimals, "at or " * whole)
    return f"{where}, {'raise' if band.direction == 'up' else 'lower'} {how[band.kind]}"
