"""The law of a path's next row given the state, as the paths show it.

A policy sees only the state, so that law is all that it can use. A row is a fitted mean plus the
residual of a path that had a similar mean. Cross-validation says how much the mean may bend, and
how much it may change from step to step, so that scarce data are not fitted to their noise.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime.tensors import normal, stream, thin, uniform
from .calls import unchecked
from .checked import CheckedProblem

_KNOTS = (0.1, 0.37, 0.63, 0.9)  # quantiles at which the mean may bend
_PULLS = (1e-6, 30, 300, 3000, 1e9)  # in paths: towards the mean that all steps share
_FOLDS, _MOST_PATHS, _MOST_BENDING = 5, 20_000, 12
_MOST_BINS, _FEWEST_IN_A_BIN, _FEWEST_WHOLE = 16, 120, 40
_TRIED_PATHS = 128


@dataclass(frozen=True)
class PathLaw:
    """Tables are by step first. Each bin's `rows` lie together, from its `starts`."""

    factors: Tensor  # the coordinates that the data alone move
    scale: Tensor  # (4, factors): the least value, whether on a log scale, centre and spread
    knots: Tensor
    weights: Tensor  # (steps, features, m)
    logged: Tensor  # (m,)
    adjusted: Tensor  # (m,): whole numbers are drawn as they are
    edges: Tensor  # (steps, bins - 1), of the first column's mean
    starts: Tensor  # (steps, bins + 1)
    rows: Tensor  # (steps, paths, m)
    ends: Tensor  # (2, m)

    def __call__(self, k: int, y: Tensor, noise: Tensor) -> Tensor:
        k = min(round(k * 1.0), len(self.rows) - 1)  # a product, for a stand-in for time to see
        mean = _features(y.index_select(1, self.factors), self.scale, self.knots) @ self.weights[k]
        cell = torch.bucketize(mean.detach()[:, 0].contiguous(), self.edges[k])
        first, last = self.starts[k, cell], self.starts[k, cell + 1]
        place = first + (torch.special.ndtr(noise[:, 0].detach()) * (last - first)).long()
        row = self.rows[k, place.minimum(last - 1)] + mean * self.adjusted
        return torch.where(self.logged, row.where(self.logged, 0).exp(), row).clamp(*self.ends)


def path_law(model: CheckedProblem, data: np.ndarray) -> PathLaw:
    """`model` takes rows as its noise. The fit is made on the CPU, to be the same anywhere."""
    rows = thin(model.x0.new_tensor(data[:, : model.steps]), _MOST_PATHS).transpose(0, 1)
    calm = _states(model, rows, acting=False)
    tried = rows[:, :_TRIED_PATHS]
    steered = (
        (_states(model, tried, acting=True) != _states(model, tried, acting=False)).any(1).any(0)
    )
    steered[[i for move in model.moves for i in move.coords]] = True
    factors = ((calm != calm[:, :1]).any(1).any(0) & ~steered).nonzero()[:, 0]
    if not calm[..., factors].isfinite().all():
        k, path, _ = (~calm[..., factors].isfinite()).nonzero()[0].tolist()
        model.transition(k - 1, calm[k - 1, path, None], rows[k - 1, path, None])  # which raises
    law = _fitted(calm[..., factors].cpu().double(), rows.cpu().double())
    placed = (t.to(model.x0) if t.is_floating_point() else t.to(model.device) for t in law)
    return PathLaw(factors, *placed)


def _states(model: CheckedProblem, rows: Tensor, acting: bool) -> Tensor:
    generator, states = stream(model.device, "paths"), [model.begun(1).repeat(rows.shape[1], 1)]
    with unchecked():
        for k, row in enumerate(rows[:-1]):
            x = y = states[-1]
            for move in model.moves if acting else ():
                goal = x + (1 + x.abs() / 4) * normal(x, generator, *x.shape)
                taken = uniform(x, generator, len(x), 1) < 0.5
                y = torch.where(taken, x + move.towards(k, x, goal.where(x <= 0, goal.abs())), y)
            states.append(model.step(k, y, row))
    return torch.stack(states)


def _features(x: Tensor, scale: Tensor, knots: Tensor) -> Tensor:
    least, logged, centre, spread = scale
    u = (torch.where(logged > 0, x.maximum(least).where(logged > 0, 1).log(), x) - centre) / spread
    bends = (u[..., None, :] - knots).clamp(min=0).flatten(-2)
    return torch.cat([x.new_ones(*x.shape[:-1], 1), u, bends], -1)


class _Mean(NamedTuple):
    score: float
    weights: Tensor
    scale: Tensor
    knots: Tensor
    logged: Tensor


def _fitted(x: Tensor, rows: Tensor) -> list[Tensor]:
    whole, positive = ((flag).flatten(0, 1).all(0) for flag in (rows.frac() == 0, rows > 0))
    ways = [positive & ~whole & log for log in (False, True)][: 1 + bool((positive & ~whole).any())]
    mean = min((_best_mean(x, rows, logged) for logged in ways), key=lambda mean: mean.score)
    means = _features(x, mean.scale, mean.knots) @ mean.weights
    table = rows.where(~mean.logged, rows.where(mean.logged, 1).log()) - means * ~whole
    fewest = _FEWEST_IN_A_BIN
    if whole.any():  # their bin is all that they know of the mean, so the more it says, the finer
        left = ((rows - means).square().mean(1) / rows.var(1, correction=0))[:, whole]
        fewest = max(2, round(_FEWEST_WHOLE * float(left.nan_to_num(1, 1).median().clamp(max=1))))
    bins = max(1, min(_MOST_BINS, rows.shape[1] // fewest))
    by_step = (_binned(*pair, bins, ~whole) for pair in zip(means[..., 0], table, strict=True))
    low, high = rows.flatten(0, 1).aminmax(dim=0)
    # A column that never goes below zero is not taken there.
    ends = torch.stack([torch.where(low >= 0, 0, 2 * low - high), 2 * high - low])
    binned = map(torch.stack, zip(*by_step, strict=True))
    return [mean.scale, mean.knots, mean.weights, mean.logged, ~whole, *binned, ends]


def _binned(means: Tensor, table: Tensor, bins: int, adjusted: Tensor) -> list[Tensor]:
    """Paths with one mean share a bin, and in a bin neighbours are alike."""
    values, counts = means.unique(return_counts=True)
    shares = torch.arange(1, bins, device="cpu") * len(means) / bins
    cuts = (
        (counts.cumsum(0)[:-1, None] - shares).abs().argmin(0).unique()
        if len(values) > 1
        else counts[:0]
    )
    edges = means.new_full((bins - 1,), math.inf)
    edges[: len(cuts)] = (values[cuts] + values[cuts + 1]) / 2
    cell = torch.bucketize(means.contiguous(), edges)
    sizes = cell.bincount(minlength=bins)
    # What a bin's residuals have in common is noise, or the mean would have had it.
    common = (
        table.new_zeros(bins, table.shape[1]).index_add(0, cell, table)
        / sizes.clamp(min=1)[:, None]
    )
    table = table - common[cell] * adjusted
    order = (table / table.std(0).clamp(min=1e-300)).sum(1).argsort(stable=True)
    order = order[cell[order].argsort(stable=True)]
    return [edges, torch.nn.functional.pad(sizes.cumsum(0), (1, 0)), table[order]]


def _best_mean(x: Tensor, rows: Tensor, logged: Tensor) -> _Mean:
    """The score is the negative log likelihood of held-out rows, were their errors normal."""
    target = rows.where(~logged, rows.where(logged, 1).log())
    centre, informed = target.mean((0, 1)), (x != x[:, :1]).any(2).any(1)
    seen = x[informed].flatten(0, 1) if informed.any() else x[0]
    least = seen.amin(0)
    logs = (least > 0) & logged.any()
    seen = seen.where(~logs, seen.where(logs, 1).log())
    scale = torch.stack(
        [least / 2, logs.to(least), seen.mean(0), (seen - seen.mean(0)).square().mean(0).sqrt()]
    )
    shares = seen.new_tensor(_KNOTS[: len(_KNOTS) * (0 < x.shape[2] <= _MOST_BENDING)])
    ordered = ((seen - scale[2]) / scale[3]).sort(0).values
    knots = ordered[(shares * len(ordered)).long()]
    table = torch.cat([_features(x, scale, knots), target - centre], 2)
    folds = torch.stack([part.mT @ part for part in table.tensor_split(_FOLDS, 1)])
    size, best = table.shape[2] - rows.shape[2], None
    floor = 1e-12 * folds.sum((0, 1)).diagonal()[size:] + 1e-300
    for used, *pulls in product(sorted({1, 1 + x.shape[2], size}), _PULLS, _PULLS):
        weights = _pooled(folds.sum(0) - folds, size, used, pulls, informed)
        misses = torch.cat(
            [weights, -centre.new_ones(len(centre)).diag().expand(*weights.shape[:2], -1, -1)], 2
        )
        errors = (misses * (folds @ misses)).sum((0, 1, 2)).maximum(floor)
        score = float(errors.log().sum() / 2 + centre[logged].sum())
        if best is None or score < best[0] - 1e-9:
            best = score, used, pulls
    assert best is not None
    weights = _pooled(folds.sum(0), size, best[1], best[2], informed)
    weights[:, 0] += centre
    return _Mean(best[0], weights, scale, knots, logged)


def _pooled(sums: Tensor, size: int, used: int, pulls: list[float], informed: Tensor) -> Tensor:
    """Each step's weights for the first `used` features: shared ones, and a ridge's departure from
    those. A step whose state says nothing, as the first, has just its own mean."""
    gram, moments = sums[..., :used, :used], sums[..., :used, size:]
    ridge = gram.new_tensor([pulls[0]] + [max(pulls[1], 3)] * (used - 1)).diag()
    own = torch.linalg.solve(gram + ridge, torch.cat([gram, moments], -1))
    sharing = informed if informed.any() else ~informed
    left = (ridge @ own)[..., sharing, :, :].sum(-3, keepdim=True)
    small = 1e-9 * ridge.clamp(max=1e3)
    shared = torch.linalg.solve(left[..., :used] + small, left[..., used:])
    weights = shared + own[..., used:] - own[..., :used] @ shared
    plain = torch.nn.functional.pad(moments[..., :1, :] / gram[..., :1, :1], (0, 0, 0, used - 1))
    weights = weights.where(sharing[:, None, None], plain)
    return torch.nn.functional.pad(weights, (0, 0, 0, size - used))
