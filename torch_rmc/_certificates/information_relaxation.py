"""The best that a controller could do who knew the noise in advance, and paid for the knowledge.

Each row is one draw of the noise and one backward recursion over the mesh. Its value at the start
is, in the mean, at least the optimum. That value is not reported itself. Along a policy's path it
splits into what the path earns, terms of mean zero, and the shortfall of each decision against
the best. So the optimum is at most the policy's value plus the mean shortfall, which has far less
noise, and in which most of the mesh's error cancels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._decision.control_variate import Values, branch
from .._model.calls import checks_deferred
from .._model.model import Model
from .._runtime.tensors import normal, stream, uniform
from .._simulation.importance_sampling import ImportanceSampler, rare_branches, with_rare
from .._simulation.noise import branch_noise, even_noise, widened
from .._simulation.paths import Action, Decider
from .maximum import Prospects
from .mesh import SAME, Mesh, Misfit, Tables
from .tracks import Tracks

_AT_ONCE = 2**17  # states
_CLIFF = 1e3  # times what the searches may miss
_SEARCHED = 8  # states at cliffs, for each node


@dataclass(frozen=True)
class Draws:
    """The noise of `rows` recursions, with `paths` to each.

    With random `factors` a row is one path of them, and is charged by `values` for its luck.
    Without, a row's world is one in which the noise can only be one of its `branches`.
    """

    values: Values
    x0: Tensor
    factors: bool
    rows: int
    paths: int
    branches: int
    keys: tuple[int | str, ...]

    @property
    def model(self) -> Model:
        return self.values.model

    @property
    def all_branches(self) -> int:
        return self.branches + rare_branches(self.model, self.branches)

    def branch_noise(self, k: int, y: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """And its weights. It is ranked for the states `y`, if they are given."""
        generator = stream(self.model.device, *self.keys, "branches", k)
        space, weights = self.values.noise, None
        if self.factors or not space.rank:
            noise = branch_noise(space, self.x0, generator, self.rows, 1, self.branches)[:, 0]
        else:  # a loss in a tail that few rows hold would show in no standard error
            half = even_noise(self.x0, generator, self.rows, self.branches // 2, space.rank)
            noise, weights = widened(torch.cat([half, -half], 1))
            noise, weights = space.complete(noise, generator), weights / weights.mean(1, True)
        noise = noise if y is None else self.values.ranked(k, y, noise)
        return with_rare(self.model, noise, generator, weights)

    @cached_property
    def path_noise(self) -> list[tuple[Tensor, Tensor]]:
        """At each step, with its factor for the paths' weights."""
        generator = stream(self.model.device, *self.keys, "events")
        importance = ImportanceSampler(
            self.model, generator, self.rows * self.paths, self.model.steps
        )
        return [
            (importance(self._plain_noise(k)), importance.ratio) for k in range(self.model.steps)
        ]

    def _plain_noise(self, k: int) -> Tensor:
        generator = stream(self.model.device, *self.keys, "paths", k)
        if self.factors:
            return normal(self.x0, generator, self.rows, self.model.noise_dim)
        noise, weights = (part[:, : self.branches] for part in self.branch_noise(k))
        running = weights.cumsum(1)
        spots = uniform(running, generator, self.rows, self.paths) * running[:, -1:]
        chosen = torch.searchsorted(running, spots).clamp(max=noise.shape[1] - 1)
        return noise.take_along_dim(chosen[..., None], 1).flatten(0, 1)

    def own_branch(self, k: int) -> tuple[Tensor, Tensor]:
        """Where a row is one path, its noise and weight as one branch."""
        noise, ratio = self.path_noise[k]
        return noise[:, None], ratio[:, None]

    def tracks(self, decide: Decider) -> Tracks:
        starts = self.x0.repeat(self.rows * self.paths, 1)
        return Tracks.of(self.model, decide, starts, self.path_noise)


class Charges:
    """What a row pays for its luck: the `values` of where it goes, less their mean over branches.

    Networks are slow, so they are asked on one coarse mesh. A linear reading keeps the mean zero.
    """

    def __init__(self, mesh: Mesh, draws: Draws) -> None:
        self.mesh, self.draws, self._known = mesh, draws, dict[int, Tables]()

    def __call__(self, k: int, y: Tensor) -> Tensor:
        if k not in self._known:
            draws, nodes = self.draws, self.mesh.states(y[:, 0])
            nodes = draws.model.inside(k, nodes)
            met = draws.values.expected(k, nodes, *draws.own_branch(k))
            due = draws.values.expected(k, nodes, *draws.branch_noise(k, nodes))
            self._known[k] = Tables(self.mesh, met - due, linear=True)
        return self._known[k](y)


@dataclass
class Relaxation:
    """`tracks` are those of one or more policies on the `draws`."""

    mesh: Mesh
    draws: Draws
    tracks: Sequence[Tracks]
    charges: Charges
    unresolved: float  # what the searches of all steps together may miss

    def shortfalls(self, tick: Callable[[], object], kept: list[Tensor] | None = None) -> Tensor:
        """Discounted, `(policies, steps, paths)`. Each step's continuation is put in `kept`."""
        model, count, shortfalls = self.draws.model, len(self.mesh), []
        later, ahead = self._nodes(model.steps), None
        best = model.terminal(later.flatten(0, 1)).view(-1, count)
        for k in reversed(range(model.steps)):
            with checks_deferred():
                nodes = self._nodes(k)
                continuation = model.discount * self._continuation(k, nodes, later, best)
                prospects = self._prospects(k, continuation, nodes)
                before, after, reward, weights = (self._by_row(part, k) for part in range(4))
                values = prospects.best(torch.cat([nodes, before], 1)).value
                left = prospects(after) - (self._overread(k, after, best, ahead) if ahead else 0)
                lost = weights * (values[:, count:] - reward - left).clamp(min=0)
            lost = lost.unflatten(1, (len(self.tracks), -1)).transpose(0, 1).flatten(1)
            shortfalls.append(model.discount**k * lost)
            later, best, ahead = nodes, values[:, :count], prospects
            if kept is not None:
                kept.insert(0, continuation)
            tick()
        return torch.stack(shortfalls[::-1], 1)

    def best_paths(self, kept: list[Tensor]) -> Tracks:
        """Where the controller with hindsight goes."""

        def decide(k: int, x: Tensor) -> Action:
            prospects = self._prospects(k, kept[k], self._nodes(k))
            z = prospects.best(x.unflatten(0, (self.draws.rows, -1))).z.flatten(0, 1)
            return Action(z, torch.zeros_like(x[:, 0]), None)

        return self.draws.tracks(decide)

    def _prospects(self, k: int, continuation: Tensor, nodes: Tensor) -> Prospects:
        model, tables = self.draws.model, Tables(self.mesh, continuation)
        return Prospects(model, k, tables, nodes, self.unresolved / model.steps)

    def _continuation(self, k: int, nodes: Tensor, later: Tensor, best: Tensor) -> Tensor:
        """From the `best` values at the next step's nodes, `later`."""
        mean = self._mean(k, nodes, *self._branches(k), later, best)
        return mean - self.charges(k, nodes) if self.draws.factors else mean

    def _branches(self, k: int) -> tuple[Tensor, Tensor]:
        return self.draws.own_branch(k) if self.draws.factors else self.draws.branch_noise(k)

    def _overread(self, k: int, y: Tensor, best: Tensor, ahead: Prospects) -> Tensor | float:
        """How much too high the mesh reads what follows the states `y`. It errs high at a cliff,
        which is safe for the best paths but would excuse a policy that falls off. So the states
        that land in such a cell are searched themselves."""
        model, (noise, weights) = self.draws.model, self._branches(k)
        following = branch(model, k, y, noise)[0].flatten(1, 2)
        places, tables = self.mesh.locate(following), Tables(self.mesh, best)
        jumps = tables.jumps(places)
        doubted = jumps > _CLIFF * self.unresolved
        if not (count := int(doubted.sum(1).max())):
            return 0
        # Beyond the budget, half a jump is what the reading errs by on average.
        excess = doubted * jumps / 2
        worst = jumps.topk(min(count, _SEARCHED * len(self.mesh))).indices
        exact = ahead.best(following.take_along_dim(worst[..., None], 1)).value
        excess.scatter_(1, worst, tables.read(places).gather(1, worst) - exact).mul_(doubted)
        return model.discount * (excess.view(*y.shape[:2], -1) * weights[:, None]).mean(2)

    def _mean(
        self, k: int, nodes: Tensor, noise: Tensor, weights: Tensor, later: Tensor, values: Tensor
    ) -> Tensor:
        model, means = self.draws.model, []
        tables, expected = Tables(self.mesh, values), later[:, :1, None, self._others]
        for part in nodes.split(max(1, _AT_ONCE // (len(nodes) * noise.shape[1])), 1):
            following, earned = branch(model, k, model.inside(k, part), noise)
            if self._others:
                apart = (following[..., self._others] - expected).abs()
                parted = (apart > SAME * expected.abs().amax(0)).flatten(0, 2).any(0)
                if parted.any():
                    raise Misfit(self._others[int(parted.nonzero()[0])])
            if k + 1 == model.steps:
                ends = model.terminal(following.flatten(0, 2)).view_as(earned)
            else:
                ends = tables(following)
            means.append((ends.add(earned, alpha=1 / model.discount) * weights[:, None]).mean(2))
        return torch.cat(means, 1)

    @cached_property
    def _others(self) -> list[int]:
        return [i for i in range(self.draws.model.dim) if i not in self.mesh.coords]

    def _nodes(self, k: int) -> Tensor:
        first = self.tracks[0]
        x = first.before[k] if k < len(first.before) else first.final
        return self.mesh.states(x[:: self.draws.paths])

    def _by_row(self, part: int, k: int) -> Tensor:
        tables = [track[part][k].unflatten(0, (self.draws.rows, -1)) for track in self.tracks]
        return torch.cat(tables, 1)
