"""The decisions that a step weighs in its states, as far as it can afford them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...._decision.listing import Listing
from ...._decision.q_function import QFunction
from ...._exact.graph import Graph, Options
from ...._model.impulses.base import Move
from ...._model.impulses.listing import Choices, allowed_moves
from ...._runtime.tensors import stream, thin, uniform
from .workload import BORROWING, Workload

_DRAWN = 4  # moves at random, where they are too many to list
_LENDERS, _NEAREST = 1024, 3

Sizes = Callable[[Move, Tensor, Choices], Tensor]  # `(n, c, m)`, for states with those choices


@dataclass
class Weighing:
    """The likeliest `states` have all their moves listed or searched. If that leaves others, they
    borrow the moves of the nearest of those."""

    graph: Graph
    workload: Workload
    effort: float
    k: int
    states: Tensor
    mass: Tensor

    def under(self, q: QFunction, count: int = 1) -> Options:
        """A search gives its best `count` moves."""

        def searched(move: Move, x: Tensor, choices: Choices) -> Tensor:
            return Listing(q, move, self.graph.box, 0).searched(x, count)[0]

        full, rest = self._rows
        options = self._full(full, searched)
        if not len(rest):
            return options
        best = options.best(
            options.worth(q_values(self.graph, q, options.targets)), len(self.states)
        )
        lenders = thin(full, _LENDERS)
        borrowed = self._borrowed(
            rest, self._x[lenders], self.graph.posts.states[options.targets[best[lenders]]]
        )
        stuck = rest[borrowed.rows.bincount(minlength=len(self.states))[rest] == 0]
        return Options.joined(
            [options, borrowed, *([self._full(stuck, searched)] if len(stuck) else [])]
        )

    def at_random(self) -> Options:
        """Of the likeliest states alone, with a few moves at random in place of a search."""

        def drawn(move: Move, x: Tensor, choices: Choices) -> Tensor:
            shares = uniform(x, stream(x.device, "options", self.k), len(x), _DRAWN, move.size)
            return choices.sizes((shares * (choices.count + choices.apart)[:, None]).floor())

        return self._full(self._rows[0], drawn)

    @cached_property
    def _x(self) -> Tensor:
        return self.graph.states.states[self.states]

    @cached_property
    def _rows(self) -> tuple[Tensor, Tensor]:
        cost = self.workload.cost(self.k, self._x, self.graph.box)
        rows = torch.arange(len(self._x), device=self._x.device)
        if cost.sum() <= (budget := self.workload.options(self.effort)):
            return rows, rows[:0]
        order = self.mass.argsort(descending=True, stable=True)
        beyond = (cost[order] - BORROWING).clamp(min=0)
        rest = (beyond.cumsum(0) > (budget / 2 + beyond[0])) & (beyond > 0)
        return order[~rest], order[rest]

    def _full(self, rows: Tensor, sizes: Sizes) -> Options:
        graph, x = self.graph, self._x[rows]
        parts = [graph.options(self.k, self.states[rows])]
        for move in graph.model.moves:
            choices = Choices.of(move, self.k, x, (graph.box[0], graph.box[1]))
            if len(many := (choices.total > graph.most_listed).nonzero()[:, 0]):
                z = sizes(move, x[many], choices.rows(many))
                parts.append(self._options(move, many, x[many], z, z[..., 0].isfinite()))
        options = Options.joined(parts) if len(parts) > 1 else parts[0]
        return (
            options
            if len(rows) == len(self.states) and not len(self._rows[1])
            else options._replace(rows=rows[options.rows])
        )

    def _borrowed(self, rows: Tensor, before: Tensor, after: Tensor) -> Options:
        """Waiting, and the sizes and the targets of the moves from `before` to `after`."""
        graph, x = self.graph, self._x[rows]
        scale = before.std(0, correction=0).maximum(graph.lattice.strides)
        here, there = ((x - before[0]) / scale).float(), ((before - before[0]) / scale).float()
        distances = (
            torch.addmm(there.square().sum(1), part, there.T, alpha=-2) for part in here.split(1024)
        )
        nearest = torch.cat(
            [part.topk(min(_NEAREST, len(there)), 1, largest=False).indices for part in distances]
        )
        wanted = torch.cat([(after - before)[nearest], after[nearest] - x[:, None]], 1)
        waits = ~graph.model.barred(self.k, x)
        parts = [
            Options(rows[waits], graph.add_posts(x[waits]), self.mass.new_zeros(len(x))[waits])
        ]
        for move in graph.model.moves:
            choices = Choices.of(move, self.k, x, (graph.box[0], graph.box[1]))
            offered = (choices.total > 0)[:, None].expand(wanted.shape[:2])
            parts.append(self._options(move, rows, x, choices.nearest(move.part(wanted)), offered))
        return Options.joined(parts)

    def _options(self, move: Move, rows: Tensor, x: Tensor, z: Tensor, wanted: Tensor) -> Options:
        allowed, y, rewards = allowed_moves(self.graph.model, move, self.k, x, z, wanted)
        kept = (rewards > -math.inf).nonzero()[:, 0]
        starts = rows[allowed.index[kept] // z.shape[1]]
        return Options(starts, self.graph.add_posts(y[kept]), rewards[kept].double())


def q_values(graph: Graph, q: QFunction, *posts: Tensor) -> Tensor:
    """Q-hat by number, for each of these once."""
    values = graph.box.new_zeros(len(graph.posts), dtype=torch.float64)
    asked = torch.stack([part.bincount(minlength=len(values)) for part in posts])
    numbers = asked.any(0).nonzero()[:, 0]
    return values.index_put_((numbers,), q.anew(graph.posts.states[numbers]).double())
