"""Where a policy and its best rivals lead on a lattice. Those post-decision states are the sites.

Chances flow forward along the graph: the policy's own, and those of a rival that mostly follows it
and otherwise takes the next best options, waits, or takes any. Where there are too many states, a
priority sample stands for them all (Duffield, Lund and Thorup, 2007).
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ...._decision.q_function import QFunction
from ...._decision.rule import Rule, rule_at
from ...._exact.graph import Branches, Graph
from ...._model.keys import look_up, scrambled
from ...._runtime.tensors import sums_at, thin
from ...._simulation.outcomes import emphasised
from .options import Weighing, q_values
from .workload import BORROWING, Workload

_RANKED = (0.74, 0.11, 0.05, 0.03)  # the rival's chances of the best few options
_WAITING, _ANY = 0.04, 0.03
_SURVEYED = 0.15  # of the options that a backward step weighs
_LATER = 0.1  # the occupancy in a site of the next step, as a share of that there
_FAR = 0.02  # the weight of any option that ends beyond the box of the best random policy
_STRAYS, _STRAY_STATES, _STRAY_STEPS = 0.03, 192, 8  # states of random paths, which join it
_RESTART, _ITERATIONS = 0.15, 10  # of a stationary flow
_ANYWHERE = 0.1  # the share of the sites that are spread evenly
_UNSEEN, _RARE = 1e-9, 1e-6
_EVENTS = 0.03  # the rival's chance of a rare event
_HEADROOM = 2048


class Sites(NamedTuple):
    """Post-decision states in the order of their keys, and the chances that reach each."""

    states: Tensor
    occupancy: Tensor
    policy: Tensor


@dataclass
class Survey:
    """`unknown` is the share of all occupancy in states that the policy has not remembered, and
    `dropped` that in states that are no sites. The other figures are sums of the policy's own
    chances."""

    # (2, d): the impulses that end at each side of the box, and those that end near it
    pressed: Tensor
    near: Tensor
    sites: list[Sites] = field(default_factory=list)
    forced: list[Tensor] = field(default_factory=list)  # at each step, states that may not wait
    unknown: float = 0
    dropped: float = 0
    outside: float = 0
    acting: float = 0


def draws(graph: Graph, y: Tensor) -> Tensor:
    """A uniform number for each state that is always the same, so that samples overlap."""
    bits = (scrambled(scrambled(graph.lattice.keys(y))) >> 12) & (2**52 - 1)
    return (bits.double() + 0.5) / 2**52


@dataclass
class Surveyor:
    """`visited` are states of the policy's paths, from which a stationary flow starts.
    `detouring` has, for each step, states on the way to a distant optimum."""

    graph: Graph
    workload: Workload
    effort: float
    rules: list[Rule]
    visited: Tensor | None
    detouring: Tensor | None
    _rankings: Tensor | None = None

    def survey(self) -> Survey:
        lattice, survey, count = self.graph.lattice, self._blank(), 2 * _HEADROOM
        x = lattice.model.x0[None] if self.visited is None else self.visited
        start = x, mass = x, x.new_full((len(x), 2), 1 / len(x), dtype=torch.float64)
        for step in range(_ITERATIONS if lattice.stationary else lattice.model.steps):
            k = 0 if lattice.stationary else step
            if lattice.stationary:
                survey = self._blank()
                x, mass = torch.cat([x, start[0]]), torch.cat([mass, _RESTART * start[1]])
            if self.graph.forget_beyond(*self.workload.kept(self.effort)):
                self._rankings = None
            flows = self._decided(k, *self._with_strays(k, x, mass), survey)
            # Where states seldom recur, each site brings many that Q-hat must be asked about.
            share = self.workload.posts(self.effort) / int(flows[:, 1].count_nonzero())
            wanted = int(
                min(min(4, share) * count + _HEADROOM, self.workload.sites(k, self.effort))
            )
            occupancy = flows.sum(1)
            posts, flows, branches = self._sampled(k, flows, wanted)
            survey.dropped += 1 - float(occupancy[posts].sum() / occupancy.sum())
            count = len(posts)
            y = self.graph.posts.states[posts]
            order = lattice.keys(y).argsort()
            survey.sites.append(Sites(y[order], flows.sum(1)[order], flows[order, 0]))
            rivals = emphasised(lattice.model, self.graph.outcomes(k), _EVENTS)
            ways = zip((branches, branches._replace(chances=rivals)), flows.T, strict=True)
            mass = torch.stack([way.spread(part, len(self.graph.states)) for way, part in ways], 1)
            x, mass = self.graph.states.states[live := mass[:, 1] > 0], mass[live]
        for k in reversed(range(len(survey.sites) - 1)):
            survey.sites[k] = self._topped_up(k, *survey.sites[k : k + 2])
        survey.unknown /= len(survey.sites)
        survey.outside /= len(survey.sites)
        survey.dropped /= len(survey.sites)
        return survey

    def _blank(self) -> Survey:
        return Survey(*self.graph.box.new_zeros(2, *self.graph.box.shape))

    def _topped_up(self, k: int, sites: Sites, later: Sites) -> Sites:
        """Paths take time to spread, and a fit to the few sites of a first step would be wild. So
        a step gets as many as the next, from among those."""
        keys, model = self.graph.lattice.keys, self.graph.model
        new = ~look_up(keys(sites.states), keys(later.states))[1] & ~model.barred(k, later.states)
        count = min(int(new.sum()), len(later.states) - len(sites.states))
        if count <= 0:
            return sites
        occupancy, rows = (_LATER * later.occupancy * new).topk(count)
        joined = Sites(
            *map(torch.cat, zip(sites, (later.states[rows], occupancy, 0 * occupancy), strict=True))
        )
        order = keys(joined.states).argsort()
        return Sites(*(part[order] for part in joined))

    def _with_strays(self, k: int, x: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        """The numbers of the states, each once, and their chances. The strays let the policy serve
        other starts, and show it what lies several impulses away."""
        graph, before = self.graph, self.graph.lattice.random_policy.before
        first = max(0, min(k, len(before) - _STRAY_STEPS))
        strays = thin(before[first : first + _STRAY_STEPS].flatten(0, 1), _STRAY_STATES)
        if self.detouring is not None:
            way = self.detouring.flatten(0, 1) if graph.lattice.stationary else self.detouring[k]
            strays = torch.cat([strays, thin(way, _STRAY_STATES)])
        extra = mass.new_tensor([0, _STRAYS / len(strays)]).expand(len(strays), -1)
        states, places = graph.states.add(torch.cat([x, strays])).unique(return_inverse=True)
        mass = mass.new_zeros(len(states), 2).index_add_(0, places, torch.cat([mass, extra]))
        return states, mass / mass.sum(0).clamp(min=_UNSEEN)

    def _decided(self, k: int, states: Tensor, mass: Tensor, survey: Survey) -> Tensor:
        """`(posts, 2)`: the policy's and the rival's chances after the decision."""
        graph, q = self.graph, rule_at(self.rules, k).q if self.rules else None
        x = graph.states.states[states]
        rival = mass.mean(1)
        random_policy = graph.lattice.random_policy
        ranked = self._ranked(k, states, rival, q) if q else None
        waits = ~graph.model.barred(k, x)
        waiting = graph.add_posts(x[waits])
        survey.forced.append(x[~waits & (rival > _RARE)])
        rows, targets, _ = self._weighing(k, states, rival).at_random()
        y, pushed = graph.posts.states, graph.model.pushed
        far = (
            ((y < random_policy.box[0]) & pushed[0]) | ((y > random_policy.box[1]) & pushed[1])
        ).any(1)
        weights = rival.new_ones(len(y)).masked_fill_(far, _FAR).index_select(0, targets)
        each = rival * (_ANY if q else random_policy.rate) / sums_at(rows, weights, len(x))
        spread = sums_at(targets, weights.mul_(each.index_select(0, rows)), len(y))
        spread.index_add_(
            0, waiting, rival[waits], alpha=_WAITING + (0 if q else 1 - random_policy.rate)
        )
        if q is None or ranked is None:
            return torch.stack([spread, spread], 1)
        spread.index_add_(
            0, ranked.flatten(), torch.outer(rival, rival.new_tensor(_RANKED)).flatten()
        )
        flows = torch.stack([sums_at(ranked[:, 0], mass[:, 0], len(spread)), spread], 1)
        self._note(q, x, mass[:, 0], y[ranked[:, 0]], flows, survey)
        return flows

    def _weighing(self, k: int, states: Tensor, mass: Tensor) -> Weighing:
        return Weighing(self.graph, self.workload, _SURVEYED * self.effort, k, states, mass)

    def _ranked(self, k: int, states: Tensor, mass: Tensor, q: QFunction) -> Tensor:
        """Where each state's best few options lead. A stationary rule ranks a state once."""
        graph, kept = self.graph, self._rankings if self.graph.lattice.stationary else None
        table = states.new_full((len(graph.states), len(_RANKED)), -1)
        if kept is not None:
            table[: len(kept)] = kept
        if len(new := states[unranked := table[states, 0] < 0]):
            options = self._weighing(k, new, mass[unranked]).under(q, len(_RANKED))
            worth = options.worth(q_values(graph, q, options.targets))
            for rank in range(len(_RANKED)):
                best = options.best(worth, len(new))
                left = (worth[best] > -math.inf) | (rank == 0)
                table[new, rank] = options.targets[best].long().where(left, table[new, 0])
                worth[best] = -math.inf
        self._rankings = table
        return table[states]

    def _note(
        self, q: QFunction, x: Tensor, mass: Tensor, y: Tensor, flows: Tensor, survey: Survey
    ) -> None:
        graph = self.graph
        live = flows[:, 1].nonzero()[:, 0]
        known = q.remembered.holds(graph.posts.states[live]) if q.remembered else live < 0
        acts = (y != x).any(1)
        figures = (
            flows[live].mean(1) @ (~known).to(mass),
            mass @ q.outside(y).to(mass),
            mass @ acts.to(mass),
        )
        unknown, outside, acting = torch.stack(figures).tolist()
        survey.unknown, survey.outside = survey.unknown + unknown, survey.outside + outside
        survey.acting += acting
        (low, high), stride = graph.box, 0.999 * graph.lattice.strides
        inner = graph.box.lerp(graph.model.x0, 1 / 4)
        at = torch.stack([y - stride < low, y + stride > high], 1) & (y != x)[:, None]
        near = torch.stack([(y < inner[0]) & (y < x), (y > inner[1]) & (y > x)], 1)
        survey.pressed = survey.pressed + torch.tensordot(mass, at.to(mass), 1)
        survey.near = survey.near + torch.tensordot(mass, near.to(mass), 1)

    def _sampled(self, k: int, flows: Tensor, wanted: int) -> tuple[Tensor, Tensor, Branches]:
        """The sites, the chances that each stands for, and their branches."""
        graph, occupancy = self.graph, flows.sum(1)
        # A better plan may lead through states that no rival is likely to reach.
        inside = (graph.posts.states.clamp(*graph.box) == graph.posts.states).all(1)
        posts = (occupancy > _UNSEEN * ~inside[: len(occupancy)]).nonzero()[:, 0]
        occupancy, luck = occupancy[posts], draws(graph, graph.posts.states[posts])
        ranked = min(wanted + 1, len(posts))
        # Some lie anywhere, or the fit would raise false hopes in the corners that no path nears.
        least = (occupancy / luck).topk(ranked).values[-1] * _ANYWHERE * ranked / len(posts)
        occupancy = occupancy + least * inside[posts]
        priority, order = (occupancy / luck).topk(ranked)
        branches = graph.branches(k, posts := posts[order[:wanted]])
        count = self._affordable(k, branches)
        threshold = priority[count] if count < len(priority) else 0
        flows = flows[posts[:count]] * (threshold / occupancy[order[:count]]).clamp(min=1)[:, None]
        return posts[:count], flows, branches.first(count)

    def _affordable(self, k: int, branches: Branches) -> int:
        """How many of the sites, in their order, lead to states that can all be decided."""
        graph, count = self.graph, len(branches.earned)
        if k + 1 == graph.model.steps and not graph.lattice.stationary:
            return count
        states, later = branches.states(len(graph.states)), k + (not graph.lattice.stationary)
        cost = self.workload.cost(later, graph.states.states[states], graph.box)
        cost = cost.clamp(max=BORROWING)
        if cost.sum() <= (budget := self.workload.options(self.effort)):
            return count
        rows = torch.arange(count, device=cost.device).repeat_interleave(len(branches.chances))
        first = rows.new_full((len(graph.states),), count)
        first.scatter_reduce_(0, branches.following.flatten().long(), rows, "amin")
        return max(
            min(count, 16), int((sums_at(first[states], cost, count).cumsum(0) <= budget).sum())
        )
