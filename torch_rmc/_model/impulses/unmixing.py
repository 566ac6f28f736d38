"""From a change of the state back to the parts' sizes, for a policy that is a plain function.

Where several ways make the same change, as two suppliers do, flow is shifted round the circles
that they form for as long as that costs less.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from itertools import combinations, permutations

import numpy as np
import torch
from torch import Tensor

from ..calls import unchecked
from .base import Corners, mismatch
from .parts import PartsMove

_CORRECTIONS, _MOST_PAIRED = 12, 12
_FEWEST_PACKS, _MOST_PACKS = 3, 256  # that are tried either way in a column
_AT_ONCE = 2**21  # numbers

Broken = Callable[[Tensor, Tensor], Tensor]


def unmixed(
    move: PartsMove, k: int, x: Tensor, change: Tensor, limits: Corners, broken: Broken
) -> tuple[Tensor, Tensor]:
    """The sizes, and whether they are allowed and make the `change`."""
    inverse, circles = (x.new_tensor(table) for table in _solved(_slopes(move, k, x, limits)))

    def corrected(x: Tensor, change: Tensor, z: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        for _ in range(_CORRECTIONS if move.has_effects else 0):
            with unchecked():
                made = z @ move.matrix + move.effects(k, x, _cleaned(z, change).clamp(lower, upper))
            z = z + (step := (change - made).nan_to_num(0) @ inverse)
            if (step.abs() <= 1e-12 * z.abs()).all():
                break
        return _cleaned(z, change)

    def judged(x: Tensor, change: Tensor, z: Tensor, lower: Tensor, upper: Tensor) -> list[Tensor]:
        """The nearest allowed sizes, how far they are from serving, and their reward."""
        size = move.snapped(k, x, move.allowed(z, lower, upper))
        fault = mismatch(x, move.widen(k, x, size), change) + broken(x, size)
        return [size, fault + (z - size).abs().sum(1) * (fault > 0), move.reward(k, x, size)]

    back: Tensor | slice = slice(None)
    if len(circles) and not x.requires_grad:  # on a lattice most rows recur
        table, back = torch.cat([x, change, *limits], 1).unique(dim=0, return_inverse=True)
        x, change, lower, upper = table.split([x.shape[1]] * 2 + [move.size] * 2, 1)
        limits = lower, upper
    unit = 0 * move.takes if move.sizes.unit is None else move.sizes.unit
    packs = _packs_to_try(unit)
    rows = max(1, _AT_ONCE // (1 + int((circles != 0).sum()) * (3 + len(packs)) * x.shape[1]))
    results = []
    for x_, change_, *ends in zip(*(t.split(rows) for t in (x, change, *limits)), strict=True):
        z = corrected(x_, change_, change_ @ inverse, *ends)
        for _ in range(2 * move.size if len(circles) else 0):
            tries = _shifted(z, circles, unit, packs, *ends)
            start, goal, *each = (
                t.repeat_interleave(tries.shape[1], 0) for t in (x_, change_, *ends)
            )
            tries = corrected(start, goal, tries.flatten(0, 1), *each).view_as(tries)
            _, fault, reward = judged(start, goal, tries.flatten(0, 1), *each)
            fault, reward = fault.view(len(z), -1), reward.view(len(z), -1)
            choice = reward.where(fault <= fault.amin(1, True), -math.inf).argmax(1)
            if not choice.any():
                break
            z = tries[torch.arange(len(z), device=z.device), choice]
        results.append(judged(x_, change_, z, *ends))
    sizes, faults, _ = map(torch.cat, zip(*results, strict=True))
    return sizes[back], faults[back] == 0


def _cleaned(z: Tensor, change: Tensor) -> Tensor:
    """Rounding must not make a part pay its fixed cost."""
    return z.masked_fill(z.abs() <= 2e-7 * change.abs().amax(1, keepdim=True), 0)


def _slopes(move: PartsMove, k: int, x: Tensor, limits: Corners) -> np.ndarray:
    """What a unit of each column does to the columns' own coordinates and their sources."""
    slopes = move.matrix
    if move.has_effects:
        lower, upper = (limit.nan_to_num(0, 2, -2) for limit in limits)
        far = torch.where(upper >= -lower, upper, lower)
        rows = far.abs().argmax(0)
        sizes = far[rows].diagonal().diag()
        with unchecked():
            rise = move.effects(k, x[rows], sizes) - move.effects(k, x[rows], sizes / 2)
        slopes = slopes + (2 * rise / sizes.diagonal()[:, None]).nan_to_num(0, 0, 0)
    return (slopes * (move.matrix != 0).any(0)).double().cpu().numpy()


def _solved(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From a change to sizes that use independent columns alone, and the sizes that change
    nothing."""
    from scipy.linalg import qr

    _, triangle, order = qr(slopes.T, mode="economic", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > 1e-9 * abs(triangle[0, 0])).sum())
    used = order[:rank]
    equations = qr(slopes[order[:rank]], mode="economic", pivoting=True)[2][:rank]
    inverse = np.zeros(slopes.shape[::-1])
    inverse[np.ix_(equations, used)] = np.linalg.inv(slopes[np.ix_(used, equations)])
    circles = list((np.eye(len(slopes)) - slopes @ inverse)[order[rank:]].round(12))
    for first, second in combinations(circles[:] if len(circles) <= _MOST_PAIRED else [], 2):
        if (first * second).any():
            circles += [first + second, first - second]
    return inverse, np.reshape(circles, (-1, len(slopes)))


def _packs_to_try(unit: Tensor) -> Tensor:
    """Packs of two sizes come to the same amount once in their least common multiple."""
    sizes = [Fraction(size).limit_denominator(1000) for size in unit.unique().tolist() if size]
    apart = ((a / b).limit_denominator(1000) for a, b in permutations(filter(None, sizes), 2))
    most = min(max([_FEWEST_PACKS, *(ratio.numerator for ratio in apart)]), _MOST_PACKS)
    return unit.new_tensor(range(-most, most + 1) if sizes else [])


def _shifted(
    z: Tensor, circles: Tensor, unit: Tensor, packs: Tensor, lower: Tensor, upper: Tensor
) -> Tensor:
    """`(n, c, m)`: `z`, and then with as much sent round each circle as takes one of its columns
    to zero, to a limit, or to a whole number of packs nearby."""
    circle, column = circles.nonzero().T
    near = ((z / unit).round()[:, None] + packs[:, None]) * unit
    ends = torch.cat([torch.stack([0 * z, lower, upper], 1), near], 1)
    amounts = ((ends - z[:, None])[..., column] / circles[circle, column]).nan_to_num(0, 0, 0)
    shifts = (amounts[..., None] * circles[circle]).flatten(1, 2)
    return z[:, None] + torch.cat([0 * z[:, None], shifts], 1)
