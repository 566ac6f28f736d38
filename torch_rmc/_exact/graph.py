"""The states of a lattice that have been met, and the edges between them.

Decisions lead from states to post-decision states, and the noise leads back. Edges are worked out
when they are first asked for, and only once if the model does not read the time.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.calls import checks_deferred
from .._model.forcing import fine, forced
from .._model.impulses.base import Move
from .._model.impulses.listing import Choices, allowed_moves
from .._model.keys import GrowingRows, StateIndex
from .._model.model import chunk_rows
from .._simulation.lattice import Lattice
from .._simulation.outcomes import Outcomes

_CHUNKS = 16  # of rows at once: most of the work here is on narrow tables
_CACHED = 2**16


class TooLarge(Exception):
    """The message says what there is too much of."""


class Options(NamedTuple):
    """Decisions in some states. Each has the row of its state, the number of the post-decision
    state that it leads to, and its reward."""

    rows: Tensor
    targets: Tensor
    rewards: Tensor

    @staticmethod
    def joined(parts: list["Options"]) -> "Options":
        return Options(*map(torch.cat, zip(*parts, strict=True)))

    def at(self, edges: Tensor) -> "Options":
        return Options(*(part.index_select(0, edges) for part in self))

    def worth(self, q: Tensor) -> Tensor:
        """Of each option, given Q for every number."""
        return q.index_select(0, self.targets).add_(self.rewards)

    def most(self, worth: Tensor, states: int) -> Tensor:
        return worth.new_full((states,), -math.inf).scatter_reduce_(0, self.rows, worth, "amax")

    def values(self, q: Tensor, states: int) -> Tensor:
        """`most` of `worth`, in parts that stay in a CPU's cache."""
        values, size = q.new_full((states,), -math.inf), _CACHED if q.is_cpu else len(self.rows)
        for rows, targets, rewards in zip(*(part.split(size) for part in self), strict=True):
            values.scatter_reduce_(0, rows, q.index_select(0, targets).add_(rewards), "amax")
        return values

    def best(self, worth: Tensor, states: int) -> Tensor:
        """Each state's best edge. The first wins a tie, and waiting comes first."""
        tops = (worth >= self.most(worth, states).index_select(0, self.rows)).nonzero()[:, 0]
        first = tops.new_full((states,), len(worth) - 1)
        return first.scatter_reduce_(0, self.rows[tops], tops, "amin")


class Branches(NamedTuple):
    """What the noise makes of some post-decision states: the number of the state after each
    outcome, `(n, outcomes)`, the outcomes' chances, and the mean of the step's own reward."""

    following: Tensor
    chances: Tensor
    earned: Tensor

    def mean(self, values: Tensor) -> Tensor:
        """Given a value for every number."""
        return (
            values.index_select(0, self.following.flatten()).view_as(self.following) @ self.chances
        )

    def states(self, count: int) -> Tensor:
        """The numbers that follow, each once, among `count` in all."""
        return self.following.flatten().bincount(minlength=count).nonzero()[:, 0]

    def first(self, count: int) -> "Branches":
        return Branches(self.following[:count], self.chances, self.earned[:count])

    def spread(self, mass: Tensor, states: int) -> Tensor:
        """Where the chances `mass` of being in each of these states go."""
        flows = torch.outer(mass, self.chances).flatten()
        return mass.new_zeros(states).index_add_(0, self.following.flatten(), flows)


class Graph:
    """Moves end in `box`, and are listed in the states that have `most_listed` or fewer. With
    `cuts`, a post-decision state outside the box stands for the nearest one within."""

    def __init__(
        self,
        lattice: Lattice,
        outcomes: Callable[[int], Outcomes],
        box: Tensor,
        most_listed: float = math.inf,
        cuts: bool = False,
        most_edges: float = math.inf,
    ) -> None:
        self.lattice, self.model, self.outcomes, self.box = lattice, lattice.model, outcomes, box
        self.most_listed, self.cuts, self.most_edges = most_listed, cuts, most_edges
        self._begin()

    def forget_beyond(self, edges: float, posts: float) -> bool:
        """Whether it does forget, and all numbers lose their meaning."""
        if forgets := self.edges > edges or len(self.posts) > posts:
            self._begin()
        return forgets

    def _begin(self) -> None:
        keys, none = self.lattice.keys, self.lattice.keys.multipliers[:0]
        self.states, self.posts = StateIndex(keys), StateIndex(keys)
        self._following, self._earned, self._targets, self._rewards = (
            GrowingRows() for _ in range(4)
        )
        # By number: the row of a state's branches, and the start and count of its options.
        self._branch_rows = self._starts = self._counts = none
        self._last: tuple[Tensor, Options] | None = None

    @property
    def edges(self) -> int:
        """Those that are kept."""
        return self._targets.numbers + self._following.numbers

    def branches(self, k: int, posts: Tensor) -> Branches:
        if not self.lattice.steady_dynamics:
            return self._follow(k, posts)
        self._branch_rows = _padded(self._branch_rows, len(self.posts))
        if len(new := posts[self._branch_rows[posts] < 0]):
            following, _, earned = self._follow(k, new)
            self._branch_rows[new] = _count_from(len(self._earned), new)
            self._following.add(following)
            self._earned.add(earned)
        rows = self._branch_rows[posts]
        return Branches(self._following[rows], self.outcomes(k).chances, self._earned[rows])

    def options(self, k: int, states: Tensor) -> Options:
        """Every state has one at least: at a dead end it is forced, and fined."""
        if not self.lattice.steady_impulses:
            return self._list(k, states)
        if self._last and torch.equal(self._last[0], states):
            return self._last[1]
        self.expand(k, states)
        counts = self._counts[states]
        rows = torch.repeat_interleave(counts)
        edges = (self._starts[states] - counts.cumsum(0) + counts).int().index_select(0, rows)
        edges += torch.arange(len(edges), device=edges.device, dtype=edges.dtype)
        options = Options(rows, self._targets[edges], self._rewards[edges])
        self._last = states, options
        return options

    def expand(self, k: int, states: Tensor) -> None:
        """Work out the options of any of these that have none yet, to be kept."""
        self._starts = _padded(self._starts, len(self.states))
        self._counts = _padded(self._counts, len(self.states))
        if len(new := states[self._starts[states] < 0]):
            rows, targets, rewards = self._list(k, new)
            self._counts[new] = counts = rows.bincount(minlength=len(new))
            self._starts[new] = len(self._targets) + counts.cumsum(0) - counts
            order = rows.int().argsort(stable=True)
            self._targets.add(targets.index_select(0, order))
            self._rewards.add(rewards.index_select(0, order))

    def add_posts(self, y: Tensor) -> Tensor:
        return self.posts.add(y.clamp(*self.box) if self.cuts else y).int()

    @checks_deferred()
    def _follow(self, k: int, posts: Tensor) -> Branches:
        (noise, chances), following, earned = self.outcomes(k), [], []
        self._require_edges(len(posts) * len(noise))
        for y in self.posts.states[posts].split(max(1, self._rows // len(noise))):
            starts = y.repeat_interleave(len(noise), 0)
            x, reward = self.model.transition(k, starts, noise.repeat(len(y), 1))
            following.append(self.states.add(x).view(len(y), -1).int())
            earned.append(reward.double().view(len(y), -1) @ chances)
        return Branches(torch.cat(following), chances, torch.cat(earned))

    @checks_deferred()
    def _list(self, k: int, states: Tensor) -> Options:
        model, x = self.model, self.states.states[states]
        waits = (~model.barred(k, x)).nonzero()[:, 0]
        parts = [Options(waits, self.add_posts(x[waits]), x.new_zeros(len(waits)).double())]
        for move in model.moves:
            parts += self._moves(k, x, move)
        options = Options.joined(parts)
        if model.safe is None or not len(
            stuck := (options.rows.bincount(minlength=len(x)) == 0).nonzero()[:, 0]
        ):
            return options
        z, reward = forced(model, k, x := x[stuck])
        reward = (reward - fine(model, k, x, x + z)).double()
        return Options.joined(
            [options, Options(stuck, self.add_posts(model.inside(k, x + z)), reward)]
        )

    def _moves(self, k: int, x: Tensor, move: Move) -> Iterator[Options]:
        """States with about as many moves go together, so that little of a table is padding."""
        choices = Choices.of(move, k, x, (self.box[0], self.box[1]))
        totals, order = choices.total.where(choices.total <= self.most_listed, 0).sort(
            descending=True
        )
        self._require_edges(float(totals.sum()) / 2)  # as some are not allowed
        counts, done = totals.long().tolist(), 0
        while done < len(counts) and (count := counts[done]):
            rows = order[done : done + max(1, self._rows // count)]
            for first in range(0, count, self._rows):  # one state may have millions
                z, wanted = choices.rows(rows).listed(first, min(count, first + self._rows))
                wanted &= totals[done : done + len(rows), None] > 0
                allowed, y, rewards = allowed_moves(self.model, move, k, x[rows], z, wanted)
                kept = (rewards > -math.inf).nonzero()[:, 0]
                starts = rows[allowed.index[kept] // z.shape[1]]
                yield Options(starts, self.add_posts(y[kept]), rewards[kept].double())
            done += len(rows)

    @property
    def _rows(self) -> int:
        return _CHUNKS * chunk_rows(self.model)

    def _require_edges(self, more: float) -> None:
        if self.edges + more > self.most_edges:
            raise TooLarge(f"its states have over {self.most_edges:,.0f} moves and outcomes")


def _padded(table: Tensor, length: int) -> Tensor:
    return torch.nn.functional.pad(table, (0, length - len(table)), value=-1)


def _count_from(start: int, like: Tensor) -> Tensor:
    return torch.arange(start, start + len(like), device=like.device)
