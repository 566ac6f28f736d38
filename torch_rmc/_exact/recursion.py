"""The optimum over every state of a graph that can be reached."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .bellman import backward
from .graph import Branches, Graph, Options, TooLarge

PACE = 0.8  # of a stationary iteration: below one, a periodic system settles too
_BACKUPS = 12  # under each policy, which cost far less than choosing it
_MOST_POLICIES = 2000
_PRECISION = 1e-9
_FOLLOWED = 512  # steps of a stationary policy, to see where it goes
_UNSEEN = 1e-14  # a chance

Tick = Callable[[float], object]  # is told the value at the start so far


class Layer(NamedTuple):
    """The numbers of a step's states, and of its post-decision states."""

    states: Tensor
    posts: Tensor


class Stage(NamedTuple):
    """A layer, solved. `continuation` is Q less the running reward."""

    layer: Layer
    values: Tensor
    q: Tensor
    continuation: Tensor


@dataclass
class Solution:
    """A stationary one has one stage, whose values lack what its `gain` a period adds up to."""

    graph: Graph
    stages: list[Stage]
    gain: float = 0
    settled: bool | None = None

    @property
    def offset(self) -> float:
        discount = self.graph.model.discount
        return self.gain / (1 - discount) if discount < 1 else 0

    @property
    def worth(self) -> float:
        """What is maximised. The start is the first state of the first layer."""
        forever = self.graph.lattice.stationary and self.graph.model.discount == 1
        return self.gain if forever else float(self.stages[0].values[0]) + self.offset

    def q(self, k: int) -> Tensor:
        """By number."""
        stage = self.stages[k]
        return stage.q.new_zeros(len(self.graph.posts)).index_put_((stage.layer.posts,), stage.q)

    def visits(self) -> Iterator[tuple[int, Tensor, Tensor, Tensor]]:
        """Each step, the states that the policy is in, where it takes them, and their chances."""
        graph, stationary = self.graph, self.graph.lattice.stationary
        mass = self.stages[0].values.new_zeros(len(graph.states))
        mass[0] = 1
        for step in range(_FOLLOWED if stationary else len(self.stages)):
            k = 0 if stationary else step
            states, before = (mass > _UNSEEN * graph.model.rare.rarity).nonzero()[:, 0], mass
            options, q = graph.options(k, states), self.q(k)
            posts = options.targets[options.best(options.worth(q), len(states))]
            yield k, states, posts, mass[states]
            posts, places = posts.unique(return_inverse=True)
            landed = mass.new_zeros(len(posts)).index_add_(0, places, mass[states])
            mass = graph.branches(k, posts).spread(landed, len(mass))
            if stationary and (mass := before.lerp(mass, PACE)).sub(before).abs().sum() < 1e-3:
                break


def reachable(graph: Graph, x0: Tensor, most_states: float) -> list[Layer]:
    """Where nothing depends on time, each layer holds those before it, and all that are met in the
    end if the search comes to one. The policy then serves any of them at any step."""
    lattice, layers = graph.lattice, list[Layer]()
    steady = lattice.steady_dynamics and lattice.steady_impulses
    states, steps = graph.states.add(x0[None]), 1 if lattice.stationary else graph.model.steps
    while lattice.stationary or len(layers) < steps:
        k, known = 0 if lattice.stationary else len(layers), len(graph.posts)
        if steady:
            graph.expand(k, states)
        else:
            targets = graph.options(k, states).targets
        if len(graph.posts) > most_states:
            raise TooLarge(f"it can reach over {most_states:,.0f} states")
        posts = (
            _between(known, len(graph.posts), states) if steady else _met(targets, len(graph.posts))
        )
        known = len(graph.states)
        following = graph.branches(k, posts).following if len(posts) else posts
        if not steady:
            layers.append(Layer(states, posts))
            states = _met(following, len(graph.states))
            continue
        layers.append(Layer(_between(0, known, posts), _between(0, len(graph.posts), posts)))
        if not len(states := _between(known, len(graph.states), posts)):
            return layers[-1:] * steps
    return layers


def solved(graph: Graph, layers: list[Layer], tick: Tick) -> Solution:
    if graph.lattice.stationary:
        return _iterated(graph, layers[0], tick)
    model, x = graph.model, graph.states.states
    values = x.new_zeros(len(x), dtype=torch.float64)
    q, edges = values.new_zeros(len(graph.posts)), _Edges(graph, layers)
    last = edges.at(model.steps - 1)[1].states(len(x))
    values[last] = model.terminal(x[last]).double()

    def ahead(k: int, values: Tensor) -> tuple[Tensor, Tensor]:
        branches = edges.at(k)[1]
        return branches.earned, branches.mean(values)

    def decide(k: int, continuation: Tensor) -> tuple[Stage, Tensor]:
        states, posts = layers[k]
        q[posts] = model.running(k, graph.posts.states[posts]) + continuation
        values[states] = worth = edges.at(k)[0].values(q, len(states))
        tick(float(values[0]))
        return Stage(layers[k], worth, q[posts], continuation), values

    return Solution(graph, backward(model, values, ahead, decide))


@dataclass
class _Edges:
    """Those of the layer in hand, which many steps may share."""

    graph: Graph
    layers: list[Layer]
    _held: tuple[Layer, Options, Branches] | None = None

    def at(self, k: int) -> tuple[Options, Branches]:
        graph, layer = self.graph, self.layers[k]
        if self._held is None or self._held[0] is not layer:
            self._held = layer, graph.options(k, layer.states), graph.branches(k, layer.posts)
        return self._held[1:]


def backed_up(
    q: Tensor,
    posts: Tensor,
    known: Tensor,
    branches: Branches,
    policy: Options,
    discount: float,
    weights: Tensor,
    backups: int = _BACKUPS,
) -> Tensor:
    """Q after some iterations under a `policy`, which has one option for each state. It changes at
    `posts` alone, where the period's reward is `known`, and its mean by `weights` stays."""
    for _ in range(backups):
        change = known + discount * branches.mean(policy.worth(q)) - q[posts]
        q = q.index_add(0, posts, change - weights @ change, alpha=PACE)
    return q


def _iterated(graph: Graph, layer: Layer, tick: Tick) -> Solution:
    """Modified policy iteration on relative values."""
    model, (states, posts) = graph.model, layer
    options, branches = graph.options(0, states), graph.branches(0, posts)
    running = model.running(0, graph.posts.states).double()
    q = known = running + branches.earned
    change, weights = torch.full_like(q, math.inf), (posts == 0).to(q)
    for _ in range(_MOST_POLICIES):
        policy = options.at(options.best(options.worth(q), len(states)))
        values, before = policy.worth(q), change
        change = known + model.discount * branches.mean(values) - q
        tick(gain := float(change[policy.targets[0]]))
        # Where some states never meet, each group has a gain of its own.
        error = float((change - gain).abs().max().minimum(1e3 * (change - before).abs().max()))
        if settled := error <= _PRECISION * abs(gain) + 1e-13 * float(q.abs().max()):
            break
        q = backed_up(q, posts, known, branches, policy, model.discount, weights)
    return Solution(graph, [Stage(layer, values, q, q - running)], gain, settled)


def _between(start: int, stop: int, like: Tensor) -> Tensor:
    return torch.arange(start, stop, device=like.device)


def _met(numbers: Tensor, count: int) -> Tensor:
    """Each once, in order."""
    return numbers.flatten().bincount(minlength=count).nonzero()[:, 0]
