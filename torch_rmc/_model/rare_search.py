"""Finding the rare outcomes that matter, by asking the model about each of them.

They matter if they bring a good part of the variance of any answer of a step: its reward, the next
state, or the rewards there. An event of chance `p` and a mean effect `m` brings `m²/p`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime.tensors import middle, normal, pick, stream, thin, uniform
from .calls import unchecked
from .checked import CheckedProblem
from .laws import Discrete, Law
from .rare import RareEvents, normal_mass
from .refusals import Refusal

_ORDINARY, _FARTHEST = 2.875, 7  # the tails between them, with chances from 2e-3 to 1e-12
_CELL, _JOINT_CELL = 1 / 16, 1 / 2
_MOST_ATOMS, _MOST_PAIRED, _MOST_SLABS = 256, 6, 128
_STEPS, _STATES, _DRAWS = 24, 96, 12  # the states are for each scale
# Each noise is tried on whole states. So beyond this many noises times coordinates there are fewer.
_USUAL_WORK, _FEWEST_STATES = 4096, 2
_SCALES, _MOVES = (0.2, 1, 8), 2  # of moves, in widths of the paths' range, and how many in a row
# In ordinary variances: the square of a change that is unusual, and of one that is out of all
# proportion, and the mean that the latter must come to.
_UNUSUAL, _EXTREME, _WORTHWHILE = 16, 400, 0.25
_ZOOMS, _SPLITS, _FAINT = 4, 32, 1e-3
_ALIKE, _SLIGHT = (
    2,
    1e-4,
)  # neighbours share a slab if their effects are so near, or one is so small
_AT_ONCE = 2**20  # numbers


class _Line(NamedTuple):
    """Cells along one direction, from the middle outwards, and a point at which to try each."""

    direction: Tensor
    low: Tensor
    high: Tensor
    points: Tensor


class _Slab(NamedTuple):
    directions: Tensor
    low: float
    high: list[float]
    weight: float


def no_rare_events(model: CheckedProblem) -> RareEvents:
    return _events(model, [])


def rare_events(model: CheckedProblem, states: Sequence[Tensor]) -> RareEvents:
    """`states` are some of each of the first steps. Noises are tried alone, and then together."""
    slabs: list[_Slab] = []
    for scales in (_SCALES, _SCALES[:1]):
        with Refusal() as refusal, unchecked():
            trial = _Trial(model, states, scales)
            for lines in (list(_single_lines(model)), *_joint_lines(model)):
                found = trial.slabs(lines, _events(model, slabs))
                # A corner's event also shows, now and then, along other lines.
                if corners := [slab for slab in found if len(slab.high) > 1]:
                    found = corners + trial.slabs(lines, _events(model, slabs + corners))
                slabs += found
            break
    events = _events(model, sorted(slabs, key=lambda slab: -slab.weight)[:_MOST_SLABS])
    return replace(events, sought=not refusal.error)


def _events(model: CheckedProblem, slabs: list[_Slab]) -> RareEvents:
    like, sides = model.x0.double(), max([1, *(len(slab.high) for slab in slabs)])
    directions = like.new_zeros(len(slabs), sides, model.noise_dim)
    low, high = (like.new_full((len(slabs), sides), end) for end in (-math.inf, math.inf))
    for i, slab in enumerate(slabs):
        used = i, slice(len(slab.high))
        directions[used] = slab.directions
        low[used] = slab.low
        high[used] = like.new_tensor(slab.high)
    weights = like.new_tensor([slab.weight for slab in slabs])
    return RareEvents(
        directions, low, high, 0.9 * weights / weights.sum() + 0.1 / max(len(slabs), 1)
    )


def _tail(direction: Tensor, cell: float) -> _Line:
    """Each cell is tried at its far end, so that one with a jump in it counts."""
    high = -torch.arange(_ORDINARY, _FARTHEST, cell, device=direction.device, dtype=direction.dtype)
    return _Line(direction, torch.cat([high[1:], high[:1] - math.inf]), high, high - cell)


def _single_lines(model: CheckedProblem) -> Iterator[_Line]:
    axes = torch.eye(model.noise_dim, device=model.device, dtype=torch.float64)
    for axis, law in zip(axes, model.laws, strict=True):
        cells = _rare_atoms(law)
        for way in (1, -1):
            if cells is None:
                yield _tail(way * axis, _CELL)
            elif len(side := cells[way * cells[:, 2] < (way > 0) * 1e-300]):
                ends, points = (way * axis.new_tensor(side[::-way].copy())).split([2, 1], 1)
                yield _Line(way * axis, ends.amin(1), ends.amax(1), points[:, 0])


def _rare_atoms(law: Law | None) -> np.ndarray | None:
    """Rows of two ends and a point. `None` if the tails will do. Of very many rows of a table, the
    most outlying."""
    if not isinstance(law, Discrete) or law.atoms is None:
        return None
    rare = np.flatnonzero(law.atoms.chances < math.erfc(_ORDINARY / math.sqrt(2)) / 2)
    if len(rare) > _MOST_ATOMS:
        if law.columns == 1:
            return None
        apart = np.abs(law.rows - np.median(law.rows, 0))
        outlying = (apart / (apart.mean(0) + 1e-300)).max(1)
        rare = np.sort(rare[outlying[rare].argsort(kind="stable")[-_MOST_ATOMS:]])
    edges = np.r_[-np.inf, law.edges, np.inf]
    return np.stack([edges[rare], edges[rare + 1], law.atoms.points[rare]], 1)


def _joint_lines(model: CheckedProblem) -> Iterator[list[_Line]]:
    """Pairs of noises, if there are few, and then all of them at once."""
    axes = torch.eye(count := model.noise_dim, device=model.device, dtype=torch.float64)
    pairs = combinations(axes if count <= _MOST_PAIRED else [], 2)
    sums = [first + way * second for (first, second), way in product(pairs, (1, -1))]
    for group in (sums, [axes.sum(0)] * (count > 2)):
        yield [_tail(way * one / one.norm(), _JOINT_CELL) for one, way in product(group, (1, -1))]


class _Trial:
    """States after moves of several `scales`. Each scale has answers of its own, as the variance of
    far states would hide what happens in near ones."""

    def __init__(
        self, model: CheckedProblem, states: Sequence[Tensor], scales: Sequence[float]
    ) -> None:
        self.model, self.generator, self.scales = model, stream(model.device, "rare"), len(scales)
        count = max(
            _FEWEST_STATES, round(_STATES * min(1, _USUAL_WORK / (model.noise_dim * model.dim)))
        )
        self.steps = thin(torch.arange(model.steps, device="cpu"), min(count, _STEPS)).tolist()
        low, high = torch.cat(list(states)).aminmax(dim=0)
        width = (high - low).where(high > low, high.abs().clamp(min=1))
        sizes = width.new_tensor(scales).repeat(-(-count // len(self.steps)))[:, None] * width
        self.y = torch.stack(
            [self._moved(k, states[min(k, len(states) - 1)], sizes) for k in self.steps]
        )
        draws = normal(self.y, self.generator, _DRAWS, *self.y.shape[:2], model.noise_dim)
        draws = draws.clamp(-_ORDINARY, _ORDINARY)
        self.noise, answers = draws[0].double(), self._answers(draws).nan_to_num(0, 0, 0)
        squares = (answers - middle(answers)).square().flatten(0, 1).sort(0).values
        rounding = 1e3 * torch.finfo(model.dtype).eps * answers.abs().amax((0, 1))
        # A rare outcome in the middle of a table may be among the draws.
        self.variance = (
            squares[: len(squares) - len(squares) // 400].mean(0) + rounding.square() + 1e-200
        )

    def _moved(self, k: int, states: Tensor, sizes: Tensor) -> Tensor:
        model, x = self.model, pick(states, len(sizes), self.generator)
        for move in model.moves * _MOVES:
            goal = x + sizes * normal(x, self.generator, *x.shape)
            goal = goal.where(~model.positive | (goal > 0), x / 2)
            x = x + move.towards(k, x, goal) * (uniform(x, self.generator, len(x), 1) < 0.7)
        return model.inside(k, x)

    def slabs(self, lines: list[_Line], known: RareEvents) -> list[_Slab]:
        effects = self._effects(lines, known)
        return [
            slab for line, effect in effects for slab in self._sharpened(_slabs(line, effect), line)
        ]

    def _effects(self, lines: list[_Line], known: RareEvents) -> Iterator[tuple[_Line, Tensor]]:
        """`(cells, answers)`: the mean square of each change from the middle of the line, in
        ordinary variances. What is `known` already does not count."""
        size = self.y[..., 0].numel() * (self.model.dim + self.model.noise_dim + 3)
        together = max(1, _AT_ONCE // (size * max([1, *(len(line.low) for line in lines)])))
        for group in (lines[i : i + together] for i in range(0, len(lines), together)):
            tried = list(map(self._along, group))
            answers = self._answers(torch.cat(tried)).split(list(map(len, tried)))
            for line, noise, answer in zip(group, tried, answers, strict=True):
                changes = (answer[3:] - middle(answer[:3])).nan_to_num(0, 0, 0)
                new = known.cover(noise[3:]) + known.cover(noise[:3]).amax(0) == 0
                changes = changes.unflatten(2, (self.scales, -1)) * new.view(
                    len(new), -1, self.scales, 1
                )
                yield line, changes.flatten(2).square().mean(1) / self.variance

    def _sharpened(self, slabs: list[_Slab], line: _Line) -> list[_Slab]:
        """The first begins where the change does. If that takes each of several noises to pass a
        level of its own, their corner stands for all the slabs."""
        if not slabs or line.low[-1] > -math.inf or len(line.low) == 1:
            return slabs
        axes, first = torch.diag(line.direction.sign())[line.direction != 0], slabs[0]
        if len(axes) > 1:
            far = _placed(self.noise, axes, axes.new_full((len(axes),), 1 - _FARTHEST))
            edges = [self._edge(far, axis, _ORDINARY, 1 - _FARTHEST) for axis in axes]
            corner = _placed(self.noise, axes, axes.new_tensor(edges) - _CELL)
            inside, beyond = self._changes(torch.stack([self.noise, corner, far]))[1:].tolist()
            if inside > beyond / 4 and max(edges) < 0:
                return [_Slab(axes, -math.inf, edges, sum(slab.weight for slab in slabs))]
            return slabs
        edge = self._edge(self.noise, axes[0], first.high[0], max(first.low, first.high[0] - _CELL))
        return [first._replace(high=[edge]), *slabs[1:]]

    def _edge(self, noise: Tensor, direction: Tensor, inner: float, outer: float) -> float:
        """The last point on the way before the answers change."""
        for _ in range(_ZOOMS):
            points = torch.linspace(
                inner, outer, _SPLITS + 1, device=noise.device, dtype=noise.dtype
            )
            changes = self._changes(_placed(noise, direction[None], points.view(-1, 1, 1, 1)))
            if (changed := changes > _UNUSUAL + _FAINT * changes[-1]).any():
                inner, outer = points[int(changed.byte().argmax()) - 1 :][:2].tolist()
        return inner

    def _changes(self, noise: Tensor) -> Tensor:
        """From the first try, in the answer that changes most."""
        answers = self._answers(noise)
        return ((answers - answers[0]).nan_to_num(0, 0, 0).square().mean(1) / self.variance).amax(1)

    def _along(self, line: _Line) -> Tensor:
        points = torch.cat([line.points.new_tensor([-0.6, 0, 0.6]), line.points])
        return _placed(self.noise, line.direction[None], points.view(-1, 1, 1, 1))

    def _answers(self, noise: Tensor) -> Tensor:
        """`(tries, rows, scales × answers)`, for noise `(tries, steps, states, ·)`."""
        model, columns = self.model, []
        for k, y, shocks in zip(self.steps, self.y, noise.to(self.y).unbind(1), strict=True):
            starts = y.repeat(len(shocks), 1)
            x, earned = model.transition(k, starts, shocks.flatten(0, 1))
            later = model.running(min(k + 1, model.steps - 1), x), model.terminal(x)
            columns.append(torch.column_stack([x, earned, *later]).unflatten(0, (len(shocks), -1)))
        return torch.cat(columns, 1).double().unflatten(1, (-1, self.scales)).flatten(2)


def _placed(noise: Tensor, directions: Tensor, lengths: Tensor) -> Tensor:
    return noise + (lengths - noise @ directions.T) @ directions


def _slabs(line: _Line, effects: Tensor) -> list[_Slab]:
    chances = normal_mass(line.low, line.high)
    matters = chances @ (effects * (effects > _EXTREME)) > _WORTHWHILE
    sizes = (effects * (effects > _UNUSUAL) * matters).sqrt()
    if not sizes.any():
        return []
    sizes = (sizes / (chances @ sizes)).nan_to_num(0).amax(1)
    slabs, first = list[_Slab](), 0.0
    for low, high, size, weight in torch.stack([*line[1:3], sizes, sizes * chances], 1).tolist():
        beside = bool(slabs) and slabs[-1].low == high
        if beside and (first / _ALIKE < size < first * _ALIKE or 0 < weight < _SLIGHT):
            slabs[-1] = slabs[-1]._replace(low=low, weight=slabs[-1].weight + weight)
        elif weight >= _SLIGHT:
            slabs.append(_Slab(line.direction[None], low, [high], weight))
            first = size
    return slabs
