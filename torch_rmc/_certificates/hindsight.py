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
from .._runtime.tensors import normal, stream
from .._simulation.noise import branch_noise
from .._simulation.paths import Decider, Decision
from .._simulation.tilt import Tilt, rare_branches, with_rare
from .maximum import Prospects
from .mesh import SAME, Mesh, Misfit, Tables
from .tracks import Tracks

_AT_ONCE = 2**17  # states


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
        return self.branches + rare_branches(self.model)

    def branch_noise(self, k: int, y: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """And its weights. It is ranked for the states `y`, if they are given."""
        generator = stream(self.model.device, *self.keys, "branches", k)
        shape = self.rows, 1, self.branches
        noise = branch_noise(self.values.noise, self.x0, generator, *shape)[:, 0]
        return with_rare(
            self.model, noise if y is None else self.values.ranked(k, y, noise), generator
        )

    @cached_property
    def path_noise(self) -> list[tuple[Tensor, Tensor]]:
        """At each step, with its factor for the paths' weights."""
        generator = stream(self.model.device, *self.keys, "events")
        tilt = Tilt(self.model, generator, self.rows * self.paths, self.model.steps)
        return [(tilt(self._plain_noise(k)), tilt.ratio) for k in range(self.model.steps)]

    def _plain_noise(self, k: int) -> Tensor:
        generator = stream(self.model.device, *self.keys, "paths", k)
        if self.factors:
            return normal(self.x0, generator, self.rows, self.model.noise_dim)
        noise = self.branch_noise(k)[0][:, : self.branches]
        shape = self.rows, self.paths, 1
        chosen = torch.randint(noise.shape[1], shape, generator=generator, device=noise.device)
        return noise.take_along_dim(chosen, 1).flatten(0, 1)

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
class Hindsight:
    """`tracks` are those of one or more policies on the `draws`."""

    mesh: Mesh
    draws: Draws
    tracks: Sequence[Tracks]
    charges: Charges
    unresolved: float  # what the searches of all steps together may miss

    def shortfalls(self, tick: Callable[[], object], kept: list[Tensor] | None = None) -> Tensor:
        """Discounted, `(policies, steps, paths)`. Each step's continuation is put in `kept`."""
        model, count, shortfalls = self.draws.model, len(self.mesh), []
        later = self._nodes(model.steps)
        best = model.terminal(later.flatten(0, 1)).view(-1, count)
        for k in reversed(range(model.steps)):
            with checks_deferred():
                nodes = self._nodes(k)
                continuation = model.discount * self._continuation(k, nodes, later, best)
                prospects = self._prospects(k, continuation, nodes)
                before, after, reward, weights = (self._by_row(part, k) for part in range(4))
                values = prospects.best(torch.cat([nodes, before], 1)).value
                lost = weights * (values[:, count:] - reward - prospects(after)).clamp(min=0)
            lost = lost.unflatten(1, (len(self.tracks), -1)).transpose(0, 1).flatten(1)
            shortfalls.append(model.discount**k * lost)
            later, best = nodes, values[:, :count]
            if kept is not None:
                kept.insert(0, continuation)
            tick()
        return torch.stack(shortfalls[::-1], 1)

    def best_paths(self, kept: list[Tensor]) -> Tracks:
        """Where the controller with hindsight goes."""

        def decide(k: int, x: Tensor) -> Decision:
            prospects = self._prospects(k, kept[k], self._nodes(k))
            z = prospects.best(x.unflatten(0, (self.draws.rows, -1))).z.flatten(0, 1)
            return Decision(z, torch.zeros_like(x[:, 0]), None)

        return self.draws.tracks(decide)

    def _prospects(self, k: int, continuation: Tensor, nodes: Tensor) -> Prospects:
        model, tables = self.draws.model, Tables(self.mesh, continuation)
        return Prospects(model, k, tables, nodes, self.unresolved / model.steps)

    def _continuation(self, k: int, nodes: Tensor, later: Tensor, best: Tensor) -> Tensor:
        """From the `best` values at the next step's nodes, `later`."""
        if not self.draws.factors:
            return self._mean(k, nodes, *self.draws.branch_noise(k), later, best)
        return self._mean(k, nodes, *self.draws.own_branch(k), later, best) - self.charges(k, nodes)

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
