"""An upper bound: find the mesh that a model needs, refine it, and run enough recursions on it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._model.names import Names
from .._model.refusals import Refusal
from .._runtime.tensors import thin
from .._simulation.estimation import mean_and_stderr
from .._simulation.probe import random_states
from .information_relaxation import Charges, Draws, Relaxation
from .mesh import Mesh, Misfit
from .spans import Span, Survey, takes_few
from .task import DualityGap, Task, least_chance
from .tracks import Losses, Tracks

_BUDGET = 3.5e7  # the work at an effort of one, in rough microseconds of one core
_OVERHEAD = 2000  # of an impulse at a step
_SPILLING = 6  # how much dearer a move is that leaves the lines of the mesh
_CHEAP, _PLENTY = 0.04, 1024  # a share of the budget, and a count of nodes
_OVERDRAFT = 8  # how far the two coarsest meshes may exceed it
_BRANCHING, _MOST_BRANCHES = 0.15, 256  # a share of the budget, and a count
_MOST_WIDE = 2
_EVENTFUL = 0.125  # the share of the surveyed paths that meet a rare event
_LONG = 100  # steps
_LARGEST_MESH = 2**17
_NODES_AT_ONCE = 2**16
_FIRST_COUNTS = (64, 32, 16)
_SMALL_ERROR, _SMALL_NOISE = 0.25, 0.07  # as shares of the duality gap
_NEGLIGIBLE = 4e-5  # as a share of the value
_UNRESOLVED = 1e-6  # the share that the searches may miss, on both meshes alike
_SAFETY = 3  # Roache's factor for an error that is judged from refinements of unsure order
_STRAYING, _MOST_WIDENINGS = 0.01, 5
# How far the mesh reaches, and whether past zero. Each is tried if the model fails on the last.
_REACHES = ((1000, True), (1000, False), (10, True), (10, False), (0.5, False))

T = TypeVar("T")


class NoBound(Exception):
    """Says why the maximum cannot be searched exhaustively."""


class _Undefined(Exception):
    """The model has failed in some state of the mesh."""


class _Outcome(NamedTuple):
    by_path: Tensor  # (rows, paths)
    losses: Losses


def bound(task: Task, size: float) -> DualityGap:
    """`size` is that of the policy's value. Every rank makes the same choices, and then they share
    the further recursions."""
    model, generator = task.model, task.stream("survey")
    x = task.x0.repeat(max(64, min(1024, 2**16 // model.steps)), 1)
    if model.random_parts:
        raise NoBound("the model draws random numbers of its own")
    explored, coords = random_states(model, task.x0)
    if model.rare:  # what they alone change needs no network if it is on the mesh
        calm = Tracks.drawn(model, task.deciders[0], x[:64], generator, model.steps, 0).states()
        flags = ((calm == task.x0).all(0) & (explored != task.x0).any(0)).nonzero()[:, 0].tolist()
        coords = sorted({*coords, *(i for i in flags if takes_few(explored[:, i]))})
    coords, wide = task.processes.agree(
        (coords, {i for i in coords if not takes_few(explored[:, i])})
    )
    _require_few(len(wide))
    paths = Tracks.drawn(model, task.deciders[0], x, generator, model.steps, _EVENTFUL)
    survey, reaches = Survey(model, paths, explored, task.scanned), list(_REACHES)
    while True:
        try:
            return _Attempt(task, survey, coords, wide, reaches[0], size).run()
        except Misfit as misfit:
            if misfit.coord in wide:
                raise NoBound(f"{task.model.names.coordinate(misfit.coord)} fits no grid") from None
            wide |= {misfit.coord} & set(coords)
            coords = sorted({*coords, misfit.coord})
        except _Undefined as failure:
            del reaches[0]
            if not reaches:
                raise NoBound(f"the model fails on the grid ({failure})") from None


class _Attempt:
    def __init__(
        self,
        task: Task,
        survey: Survey,
        coords: list[int],
        wide: set[int],
        reach: tuple[float, bool],
        size: float,
    ) -> None:
        self.task, self.model, self.floor = task, task.model, _NEGLIGIBLE * size / task.effort**0.5
        self.survey = lambda extra: task.processes.agree(
            self._together(lambda: survey.spans(wide, coords, extra, *reach))
        )
        self.spans: list[Span] = self.survey(task.x0[None])
        others = [i for i in range(self.model.dim) if i not in coords]
        states = torch.cat([survey.paths.before, survey.paths.final[None]])[..., others]
        self.draws = _first_draws(task, task.processes.agree(bool((states != states[:, :1]).any())))
        self.left, self.unresolved = _BUDGET * task.effort, _UNRESOLVED * size

    def run(self) -> DualityGap:
        count, processes = self._first_count(), self.task.processes
        self.draws = self._with_more_branches(self._mesh(count))
        tracks = [self.draws.tracks(decide) for decide in self.task.deciders]
        (relaxation, outcome), error, earlier = self._covering(count, tracks), 0.0, 0.0
        while not self._exact():
            count, coarse = 2 * count, outcome
            relaxation = replace(relaxation, mesh=self._mesh(count))
            outcome = self._recursion(relaxation)
            change, noise = mean_and_stderr((outcome.by_path - coarse.by_path).mean(1))
            # With no noise to round them, kinks fall between nodes anew on each mesh. The error
            # then halves only on average, and no standard error covers a chance agreement.
            seen = abs(change) if self.model.noise_dim else _SAFETY * max(abs(change), earlier / 2)
            earlier = abs(change)
            error = processes.agree(seen + noise + self.unresolved)
            small = error <= max(_SMALL_ERROR * float(outcome.by_path.mean()), self.floor)
            # Two coarse meshes can agree by chance, so one that costs little is tried anyway.
            cost = self._cost(self._mesh(2 * count), self.draws)
            if processes.agree(cost > (_CHEAP * self.left if small else self.left / 1.5)):
                break
            if small and count >= _PLENTY:
                break
        by_path, losses = self._with_more_rows(relaxation, outcome)
        amount, stderr = _mean(by_path)
        method = _in_words(relaxation.mesh, len(by_path), self.model.names)
        draws = len(by_path) * self.draws.branches if self.model.noise_dim else math.inf
        return DualityGap(amount + error, stderr, losses, method, error, least_chance(draws))

    def _exact(self) -> bool:
        return all(span.exact for span in self.spans)

    def _first_count(self) -> int:
        wide = sum(not span.exact for span in self.spans)
        _require_few(wide)
        for count in _FIRST_COUNTS:
            meshes = [self._mesh(count * factor) for factor in (1, 2)[: 1 + bool(wide)]]
            cost = sum(self._cost(mesh, self.draws) for mesh in meshes)
            cost += self._charging(meshes[0], self.draws)
            if cost <= self.left / 3:
                return count
        if cost > _OVERDRAFT * self.left:
            effort = cost / _OVERDRAFT / _BUDGET
            advice = f" below an effort of {1.05 * effort:.2g}" if effort < 90 else ""
            size = math.prod(meshes[-1].shape)
            raise NoBound(f"a grid of {size:,} nodes is too slow{advice}")
        return count

    def _with_more_branches(self, mesh: Mesh) -> Draws:
        """As many as are cheap, since their noise raises the bound and no rows average that out."""
        draws, rows = self.draws, math.ceil(self._fewest_paths())
        while draws.factors and draws.branches < _MOST_BRANCHES:
            more = replace(draws, branches=2 * draws.branches)
            if self._charging(mesh, replace(more, rows=rows)) > _BRANCHING * self.left:
                break
            draws = more
        return draws

    def _fewest_paths(self) -> float:
        """A loss that few paths meet shows in no standard error until some have met it."""
        return max(256, 2**14 * self.task.effort / self.model.steps) * bool(self.model.noise_dim)

    def _covering(self, count: int, tracks: list[Tracks]) -> tuple[Relaxation, _Outcome]:
        """The first recursion. The dense part of the mesh must hold the best paths, which a poor
        policy's own say nothing about."""
        extra = self.task.x0[None]
        for _ in range(_MOST_WIDENINGS):
            mesh, kept = self._mesh(count), list[Tensor]()
            relaxation = Relaxation(
                mesh, self.draws, tracks, Charges(mesh, self.draws), self.unresolved
            )
            outcome = self._recursion(relaxation, None if self._exact() else kept)
            self.left -= self._charging(mesh, self.draws)
            if self._exact():
                return relaxation, outcome
            best = self._together(partial(relaxation.best_paths, kept)).states()
            held = torch.stack([span.holds(best) for span in self.spans]).all(0)
            if self.task.processes.agree(float(held.double().mean()) >= 1 - _STRAYING):
                return relaxation, outcome
            extra = torch.cat([extra, thin(best, 2**14)])
            self.spans = self.survey(extra)
        raise NoBound("the best paths keep leaving the grid")

    def _with_more_rows(self, relaxation: Relaxation, first: _Outcome) -> _Outcome:
        """Double the rows while their noise matters and the budget lasts."""
        processes = self.task.processes
        by_path = first.by_path
        losses = [(self.draws.rows, first.losses)]
        mesh, coarse, one = relaxation.mesh, relaxation.charges.mesh, replace(self.draws, rows=1)
        each = self._cost(mesh, one, overhead=0) + self._charging(coarse, one)
        least = self._fewest_paths()
        while True:
            amount, stderr = _mean(by_path)
            sharp = stderr <= max(_SMALL_NOISE * amount / self.task.effort**0.5, self.floor)
            wanted = max(len(by_path), math.ceil(least / one.paths) - len(by_path))
            rows = min(
                wanted, int(self.left / each), max(processes.size, _NODES_AT_ONCE // len(mesh))
            )
            if processes.agree(
                (sharp and by_path.numel() >= least) or rows < max(2, processes.size)
            ):
                break
            draws = replace(
                one, rows=processes.share(rows), keys=(*one.keys, len(by_path), processes.rank)
            )
            tracks = [draws.tracks(decide) for decide in self.task.deciders]
            left = self.left - self._cost(mesh, replace(one, rows=0)) - each * rows
            charges = Charges(coarse, draws)
            more = self._recursion(Relaxation(mesh, draws, tracks, charges, self.unresolved))
            self.left, by_path = left, torch.cat([by_path, processes.gather(more.by_path)])
            losses.append((draws.rows, more.losses))
        total = sum(rows for rows, _ in losses)
        parts = [part._replace(amounts=part.amounts * rows / total) for rows, part in losses]
        return _Outcome(by_path, Losses(*map(torch.cat, zip(*parts, strict=True))))

    def _recursion(self, relaxation: Relaxation, kept: list[Tensor] | None = None) -> _Outcome:
        mesh, rows = relaxation.mesh, relaxation.draws.rows
        tick = self.task.progress(f"{rows} recursions, {len(mesh):,} nodes", self.model.steps)
        lost = self._together(partial(relaxation.shortfalls, tick, kept))
        self.left -= self._cost(mesh, relaxation.draws)
        return _Outcome(
            lost[0].sum(0).view(rows, -1), Losses.along(relaxation.tracks[-1], lost[-1])
        )

    def _together(self, work: Callable[[], T]) -> T:
        """Whatever fails on one rank fails on all. A mesh holds states that no path has been in,
        where a model may raise anything."""
        done, code = -1, (undefined := -2)
        with Refusal() as refusal:
            try:
                result, code = work(), done
            except Misfit as misfit:
                code = misfit.coord
        codes = self.task.processes.gather(torch.tensor([code], device=self.model.device)).tolist()
        if max(codes) > done:
            raise Misfit(max(codes))
        if undefined in codes:
            error = refusal.error
            raise _Undefined(f"{type(error).__name__}: {error}" if error else "on another process")
        return result

    def _mesh(self, count: int) -> Mesh:
        return Mesh([span.axis(count, self.task.x0) for span in self.spans])

    def _cost(self, mesh: Mesh, draws: Draws, overhead: float = _OVERHEAD) -> float:
        size, lengths = math.prod(mesh.shape), dict(zip(mesh.coords, mesh.shape, strict=True))
        if size > _LARGEST_MESH:
            return math.inf
        moves, wide = self.model.moves, sum(not axis.exact for axis in mesh.axes)
        scanned = sum(math.prod(lengths[i] for i in move.coords) for move in moves)
        search = (0.03 * scanned + 2 * wide * len(moves)) * (1 + self.model.dim / 16)
        search *= _SPILLING if any(move.spills for move in moves) else 1
        means = 0 if draws.factors else size * draws.all_branches * 0.04 * (wide + self.model.dim)
        a_row = means + (size + draws.paths) * search
        return self.model.steps * (draws.rows * a_row + overhead * len(moves))

    def _charging(self, mesh: Mesh, draws: Draws) -> float:
        states = self.model.steps * draws.rows * math.prod(mesh.shape) * (draws.all_branches + 1)
        return states * draws.values.cost * draws.factors


def _require_few(wide: int) -> None:
    if wide > _MOST_WIDE:
        raise NoBound(f"impulses influence {wide} coordinates that take many values")


def _in_words(mesh: Mesh, rows: int, names: Names) -> str:
    axes = [
        f"all {len(axis.nodes)} values of {names.label(axis.coord)}"
        if axis.exact
        else f"{len(axis.nodes)} nodes of {names.label(axis.coord)} "
        f"from {float(axis.nodes[0]):.4g} to {float(axis.nodes[-1]):.4g}"
        for axis in mesh.axes
    ]
    return f"{rows:,} recursions with hindsight, over {' and '.join(axes)}"


def _first_draws(task: Task, factors: bool) -> Draws:
    """The noise of the branches raises the bound, so there are more where it is harder to tame."""
    rank, keys = task.values.noise.rank, (*task.keys, "hindsight")
    plenty = 2 ** round(math.log2(task.effort) / 2)
    if factors:
        branches = 16 if rank == 1 else 64 if rank == 2 else 256 if rank <= 8 else 512
        return Draws(task.values, task.x0, True, 32, 1, max(8, int(branches * plenty)), keys)
    if not rank:
        return Draws(task.values, task.x0, False, 2, 1, 1, keys)
    branches = 64 if rank == 1 and task.model.steps > _LONG else 128
    return Draws(task.values, task.x0, False, 4, 64, max(16, int(branches * plenty)), keys)


def _mean(by_path: Tensor) -> tuple[float, float]:
    """Few rows can agree by chance, but never give less noise than their paths would alone."""
    amount, stderr = mean_and_stderr(by_path.mean(1))
    return amount, max(stderr, mean_and_stderr(by_path.flatten())[1])
