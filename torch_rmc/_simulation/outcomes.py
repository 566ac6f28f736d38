"""The few outcomes that a step's noise may have, so that a mean is a sum.

A discrete law says what they are. For other noise they are found by trying the model: they change
at the few values of the noise at which any answer does. Unused noise has one outcome.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.model import Model
from .._runtime.tensors import normal, stream, thin
from .importance_sampling import with_rare
from .noise import sobol_points

_TAIL = 6.5  # beyond it lies less than 1e-10 of the mass
_SCANS = (16, 512)  # of a sliver, which shows a continuous noise at once, and of the whole line
_SPLITS, _ZOOMS = 16, 7
_MOST_EDGES = 256
_CONTEXTS, _CHECKS, _WIDER = 192, 8192, 1.5
CHECKED_DRAWS = _CHECKS / 2 / _WIDER  # of the noise itself, to which those checks amount at least
_RAKINGS = 8


class Cells(NamedTuple):
    """The intervals of one normal noise within which nothing changes."""

    edges: Tensor
    points: Tensor
    chances: Tensor

    @staticmethod
    def between(edges: Tensor) -> "Cells":
        ends = torch.cat(
            [edges[:1] - 1, edges, edges[-1:] + 1] if len(edges) else [edges.new_zeros(2)]
        )
        below = torch.cat([edges.new_zeros(1), torch.special.ndtr(edges), edges.new_ones(1)])
        return Cells(edges, (ends[1:] + ends[:-1]) / 2, below.diff())


class Outcomes(NamedTuple):
    """Normal noise for each outcome, and its chance."""

    noise: Tensor
    chances: Tensor


def stated_cells(model: Model) -> list[Cells | None]:
    """For each noise that has a discrete law, and `None` for the others."""
    like = model.x0.double()
    atoms = [law and law.atoms for law in model.laws]
    return [Cells(like[:0], *map(like.new_tensor, one)) if one else None for one in atoms]


def noise_cells(model: Model, k: int, states: Tensor) -> list[Cells | None]:
    """For each noise, as seen from `states` after the decision. `None` for a continuous one."""
    contexts, cells = varied(states), stated_cells(model)
    for j, one in enumerate(cells):
        if one is None and (edges := _edges(model, k, contexts, j)) is not None:
            cells[j] = Cells.between(edges)
    return [one if holds(model, k, states, cells, [j]) else None for j, one in enumerate(cells)]


def holds(
    model: Model, k: int, states: Tensor, cells: list[Cells | None], noises: list[int]
) -> bool:
    """Whether the cells that were found for these noises serve fresh draws at these states."""
    tried = [(j, one) for j in noises if (one := cells[j]) and not _stated(model, j)]
    if not tried:
        return True
    y = thin(states, _CHECKS)
    y = y.repeat(_CHECKS // len(y), 1)
    noise = _WIDER * normal(y, stream(y.device, "outcomes"), len(y), model.noise_dim).clamp(-4, 4)
    snapped = noise.clone()
    for j, one in tried:
        snapped[:, j] = one.points[torch.bucketize(noise[:, j].double().contiguous(), one.edges)]
    differ = (_answers(model, k, y, noise) != _answers(model, k, y, snapped)).any(1)
    return int(differ.sum()) <= (y.dtype == torch.float32)  # where a draw can fall on an edge


def all_outcomes(
    model: Model, cells: list[Cells | None], most: int, negligible: float = 0
) -> Outcomes | None:
    """Every joint outcome, if there are `most` or fewer. To that end the rarest may be left out,
    up to a chance of `negligible` in all."""
    noise, chances = model.x0.new_zeros(1, 0).double(), model.x0.new_ones(1).double()
    known = [one for one in cells if one]
    if len(known) < len(cells):
        return None
    many = math.prod(len(one.points) for one in known) > most / 4
    for one in known:
        if len(noise) * len(one.points) > 256 * most:
            return None
        columns = noise.repeat_interleave(len(one.points), 0), one.points.repeat(len(noise))
        noise, chances = torch.column_stack(columns), torch.outer(chances, one.chances).flatten()
        if many:
            rising, order = chances.sort(stable=True)
            kept = (
                order[rising.cumsum(0) > negligible * model.rare.rarity / len(known)].sort().values
            )
            noise, chances = noise[kept], chances[kept]
    return Outcomes(noise.to(model.dtype), chances / chances.sum()) if len(noise) <= most else None


def sampled_outcomes(model: Model, cells: list[Cells | None], count: int) -> Outcomes:
    """Sobol points, drawn too wide so that rare values show. Their weights are then raked until
    each discrete noise has its own law."""
    like, widening = model.x0.double(), 1 + 1 / len(cells)
    noise = torch.special.ndtri(sobol_points(count, len(cells), like)) * widening
    chances = ((1 / widening**2 - 1) / 2 * noise.square().sum(1)).softmax(0)
    margins = []
    for j, one in enumerate(cells):
        if one:
            edges = torch.special.ndtri(one.chances.cumsum(0)[:-1].clamp(max=1))
            margins.append((cell := torch.bucketize(noise[:, j].contiguous(), edges), one.chances))
            noise[:, j] = one.points[cell]
    for cell, wanted in margins * _RAKINGS:
        chances *= (wanted / torch.zeros_like(wanted).index_add_(0, cell, chances))[cell]
    if model.rare:
        chances = chances * (model.rare.cover(noise) == 0)
        weights, generator = (count * chances / chances.sum())[None], stream(like.device, "rare")
        noise, chances = (part[0] for part in with_rare(model, noise[None], generator, weights))
    return Outcomes(noise.to(model.dtype), chances / chances.sum())


def emphasised(model: Model, outcomes: Outcomes, share: float) -> Tensor:
    """Their chances, were the rare events to have a `share` of them at least."""
    chances = outcomes.chances
    if not model.rare:
        return chances
    slabs = model.rare.holding(outcomes.noise) * chances[:, None]
    return chances.lerp((slabs / slabs.sum(0)).nan_to_num(0) @ model.rare.shares, share)


def _stated(model: Model, j: int) -> bool:
    return bool((law := model.laws[j]) and law.atoms)


def varied(states: Tensor) -> Tensor:
    """A few states, which between them have each coordinate's values, if there is room."""
    rows, share = [], max(4, _CONTEXTS // states.shape[1])
    for column in states.T:
        values, order = column.sort(stable=True)
        firsts = torch.cat([order[:1], order[1:][values.diff() != 0]])
        rows.append(thin(firsts, share))
    return torch.cat([states[torch.cat(rows).unique()], thin(states, 16)])


def _answers(model: Model, k: int, y: Tensor, noise: Tensor) -> Tensor:
    return torch.column_stack(model.transition(k, y, noise))


def _edges(model: Model, k: int, y: Tensor, j: int) -> Tensor | None:
    others = normal(y, stream(y.device, "cells"), len(y), model.noise_dim)

    def changing(intervals: Tensor, parts: int) -> Tensor:
        """The parts of the intervals, `(n, 2)`, at whose two ends some answer differs."""
        shares = torch.linspace(0, 1, parts + 1, device=y.device, dtype=torch.float64)
        points = intervals[:, :1].lerp(intervals[:, 1:], shares)
        noise = others.repeat(points.numel(), 1)
        noise[:, j] = points.flatten().repeat_interleave(len(y))
        answers = _answers(model, k, y.repeat(points.numel(), 1), noise).view(*points.shape, -1)
        return points.unfold(1, 2, 1)[(answers[:, 1:] != answers[:, :-1]).any(2)]

    if len(changing(y.new_tensor([[0.1, 0.1016]]).double(), _SCANS[0])) > _SCANS[0] / 2:
        return None
    intervals = changing(y.new_tensor([[-_TAIL, _TAIL]]).double(), _SCANS[1])
    for _ in range(_ZOOMS if y.dtype == torch.float64 else 3):
        if not 0 < len(intervals) <= _MOST_EDGES:
            break
        intervals = changing(intervals, _SPLITS)
    return intervals.mean(1) if len(intervals) <= _MOST_EDGES else None
