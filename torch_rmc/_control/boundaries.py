"""Where a one-dimensional rule switches between waiting and acting."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .rule import Rule

_SCAN_POINTS = 513
_ZOOM_POINTS = 65


@dataclass(frozen=True)
class Band:
    """One acts in the states from `low` to `high`, and moves to `target` from the `trigger`.

    An infinite end means that the band runs to the edge of the trained region. The trigger is the
    end that faces the target. With whole units it is the last whole state that acts.
    """

    direction: str
    low: float
    high: float
    trigger: float
    target: float


def find_bands(rule: Rule) -> list[Band]:
    region, model = rule.q.region, rule.q.model
    ends = torch.cat([region.low, region.high, model.x0])
    on_lattice = all(move.integer for move in model.moves) and bool((ends.frac() == 0).all())

    def between(low: Tensor, high: Tensor, count: int) -> Tensor:
        fractions = torch.linspace(0, 1, count, device=low.device, dtype=low.dtype)
        inner = region.warp.inverse(region.warp(low).lerp(region.warp(high), fractions[1:-1]))
        points = torch.cat([low, inner.clamp(low, high), high])
        return points.round() if on_lattice else points

    def signs(points: Tensor) -> Tensor:
        return rule.decide(points[:, None]).z[:, 0].sign()

    def last_acting(inside: Tensor, outside: Tensor, sign: float) -> Tensor:
        for _ in range(2):
            points = between(inside.minimum(outside), inside.maximum(outside), _ZOOM_POINTS)
            points = points if inside < outside else points.flip(0)
            run = int((signs(points) == sign).cumprod(0).sum().clamp(1, len(points) - 1))
            inside, outside = points[run - 1, None], points[run, None]
        return inside

    scan = between(region.low, region.high, _SCAN_POINTS).unique_consecutive()[:, None]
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
                float(trigger + rule.decide(trigger[None]).z[0]),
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
