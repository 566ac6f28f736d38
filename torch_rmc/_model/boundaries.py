"""Where a one-dimensional rule switches between waiting and acting."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from .model import Model

_ZOOM_POINTS = 65


@dataclass(frozen=True)
class Band:
    """One acts in the states from `low` to `high`, and moves to `target` from the `trigger`.

    An infinite end means that the band runs to the edge of the region solved. The trigger is the
    end that faces the target. With whole units it is the last whole state that acts.
    """

    direction: str
    low: float
    high: float
    trigger: float
    target: float


@dataclass(frozen=True)
class Boundaries:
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
    found = tuple(map(tuple, bands))
    return Boundaries(tuple(k * model.dt for k in range(len(found))), found)


def find_bands(model: Model, action: Callable[[Tensor], Tensor], scan: Tensor) -> list[Band]:
    """The bands that show among the rising states `scan`, `(n, 1)`, with their ends refined."""
    if model.dim != 1:
        raise ValueError(
            f"triggers and targets exist in one dimension, and this problem has {model.dim}. "
            "Use action, or plots.action_region"
        )
    ends = torch.cat([scan[0], scan[-1], model.x0])
    on_lattice = all(move.integer for move in model.moves) and bool((ends.frac() == 0).all())
    fractions = torch.linspace(0, 1, _ZOOM_POINTS, device=scan.device, dtype=scan.dtype)

    def signs(points: Tensor) -> Tensor:
        return action(points[:, None])[:, 0].sign()

    def last_acting(inside: Tensor, outside: Tensor, sign: float) -> Tensor:
        for _ in range(2):
            points = inside.lerp(outside, fractions)
            points = points.round() if on_lattice else points
            run = int((signs(points) == sign).cumprod(0).sum().clamp(1, len(points) - 1))
            inside, outside = points[run - 1, None], points[run, None]
        return inside

    scan = (scan.round() if on_lattice else scan).unique_consecutive()[:, None]
    runs, lengths = signs(scan[:, 0]).unique_consecutive(return_counts=True)
    bands, stop = [], 0
    for sign, length in zip(runs.tolist(), lengths.tolist(), strict=True):
        start, stop = stop, stop + length
        if sign == 0:
            continue
        open_below, open_above = start == 0, stop == len(scan)
        low = scan[0] if open_below else last_acting(scan[start], scan[start - 1], sign)
        high = scan[-1] if open_above else last_acting(scan[stop - 1], scan[stop], sign)
        trigger = high if sign > 0 else low
        bands.append(
            Band(
                "up" if sign > 0 else "down",
                -float("inf") if open_below else float(low),
                float("inf") if open_above else float(high),
                float(trigger),
                float(trigger + action(trigger[None])[0]),
            )
        )
    return bands


def in_words(bands: list[Band]) -> str:
    """Such as "below 9.8, raise to 58.3"."""
    return "; ".join(map(_phrase, bands)) or "never act"


def _phrase(band: Band) -> str:
    ends = [abs(end) for end in (band.trigger, band.target)]
    gap = abs(band.target - band.trigger) or max(ends) or 1
    # Three digits of the larger of trigger and target, and more if the two are close.
    size = min(max(ends) or 1, 10 * gap)
    decimals = max(0, 2 - int(f"{size:e}".split("e")[1]))
    whole = band.trigger.is_integer() and band.target.is_integer()

    def show(number: float) -> str:
        return f"{number:z,.{0 if whole else decimals}f}"

    at = "at or " if whole else ""
    if band.low == -float("inf"):
        where = "always" if band.high == float("inf") else f"{at}below {show(band.high)}"
    elif band.high == float("inf"):
        where = f"{at}above {show(band.low)}"
    else:
        where = f"from {show(band.low)} to {show(band.high)}"
    return f"{where}, {'raise' if band.direction == 'up' else 'lower'} to {show(band.target)}"
