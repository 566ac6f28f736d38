"""Sweeps whose sites come from simulated paths, and whose targets are means of replicates."""

import math

import torch
from torch import Tensor

from ...._decision.inputs import Encoding
from ...._decision.rule import following
from ...._simulation.detours import Detour, taking
from ...._simulation.paths import Decider
from ...designs import Design, Placement
from ...recipe import Recipe
from ...schedules import Position
from ...state import Plan, State
from ..sample import Regression, Sampler, held_out_last
from .candidates import CandidateSites
from .drawing import Sites
from .explorer import explore, require_uncrossed
from .growth import first_plan, guided_plan, next_plan
from .rollouts import Rollouts
from .targets import Targets


class Simulating(Sampler):
    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self._ahead: tuple[int, Rollouts] | None = None  # of the sweep with that index

    def first_plan(self) -> Plan:
        return first_plan(self.recipe)

    def guided_plan(self, sound: bool) -> Plan:
        return guided_plan(self.recipe, sound)

    def may_end(self, plan: Plan) -> bool:
        return self.recipe.schedule.may_end(plan)

    def rollouts(self, state: State) -> Rollouts:
        """The paths around which the sweep of `state.plan` trains."""
        plan = state.plan
        if self._ahead is None or self._ahead[0] != plan.index or plan.detour:
            self._ahead = plan.index, _explore(self.recipe, state, plan.index, plan.iterations)
        return self._ahead[1]

    def begin(self, state: State) -> None:
        """A rough preview leaves the user's design and look-ahead aside."""
        recipe, settings, plan, candidates = self.recipe, self.recipe.settings, state.plan, None
        rollouts = self.rollouts(state)
        self.plan, self.budget, rough = plan, recipe.sweep.budget(plan), recipe.sweep.rough(plan)
        if not settings.placement.fixed:
            candidates = CandidateSites(
                recipe.sweep.footprint(rollouts),
                recipe.sweep.regime.layout,
                recipe.model.x0.new_tensor(plan.reach),
                self.budget.sites,
                lambda start: settings.shared_stream("pool", plan.index, start),
            )
        placement = Placement(Design()) if rough else settings.placement
        self.sites = Sites(recipe.structure, placement, candidates)
        self.absorbing = self.sites.absorbing
        ahead = math.inf if settings.lookahead == "full" else settings.lookahead
        self.lookahead = 1 if rough else ahead

    def regression(self, position: Position, count: int, generator: torch.Generator) -> Regression:
        states, region, encoding = self.sites.at(position.k, self.budget.sites, generator)
        # Q-hat is needed only where a decision may end.
        sites = self.recipe.model.inside(position.k, states)
        sites = sites.index_select(0, held_out_last(len(states), states.device))
        targets, gradients = self._targets(position, count, sites, encoding)
        targets, drift, rise = self._relative(position, sites, encoding, targets)
        data = Regression(states, sites, targets, region, encoding, gradients, None, drift, rise)
        return data._replace(paths=targets.numel() * self._replicates(position.k))

    def review(self, ended: State, standings: State, visited: Tensor) -> Plan:
        """The paths that show how the policy fares also serve the next sweep, if one is
        expected."""
        plan, latest = ended.plan, standings.latest
        assert latest is not None
        if self.may_end(plan):
            rollouts = Rollouts.of_plain(visited)
        else:
            done = plan.iterations + plan.length
            self._ahead = plan.index + 1, _explore(self.recipe, standings, plan.index + 1, done)
            rollouts = self._ahead[1].of_first_guide()
        return next_plan(self.recipe, ended, latest, standings.best is latest, rollouts)

    def _replicates(self, k: int) -> int:
        outcomes = self.recipe.sweep.outcomes
        return (
            len(outcomes.chances) if outcomes else self.sites.replicates(k, self.budget.replicates)
        )

    def _targets(
        self, position: Position, count: int, sites: Tensor, encoding: Encoding
    ) -> tuple[Tensor, Tensor | None]:
        """`(sites, levels)`, and with gradient labels `(sites, levels, free inputs)`."""
        recipe = self.recipe
        processes = self.recipe.settings.processes
        k, later, room = position
        levels = len(encoding.levels) if encoding.levels else 1
        lookahead = int(min(self.lookahead, room))
        noise = recipe.settings.private_stream("targets", self.plan.index, count)
        mine = recipe.model.inside(k, encoding.at_every_level(processes.mine(sites)))
        replicates = self._replicates(k)
        targets = Targets(recipe, k, later, lookahead, levels, noise)
        if not recipe.sweep.gradient_labels:
            return processes.gather(targets.at(mine, replicates).view(-1, levels)), None
        labels = targets.with_gradients(mine, replicates, encoding).unflatten(0, (-1, levels))
        labels = processes.gather(labels)
        return labels[..., 0], labels[..., 1:]

    def _relative(
        self, position: Position, sites: Tensor, encoding: Encoding, targets: Tensor
    ) -> tuple[Tensor, float, float]:
        """The targets to fit, and what the schedule has taken out of them and left in."""
        recipe, later = self.recipe, position.later
        lookahead = int(min(self.lookahead, position.room))
        if not later:
            return targets, 0, 0

        def old() -> Tensor:
            states = encoding.at_every_level(sites)
            return recipe.settings.processes.mapped(later[0].q.continuation, states).view_as(
                targets
            )

        logged = later[0].q.region.warp.bends
        targets, drift, rise = recipe.schedule.relative(targets, old, logged, self.plan.damping)
        return targets, drift / sum(recipe.model.discount**i for i in range(lookahead)), rise


def _explore(recipe: Recipe, state: State, index: int, iterations: int) -> Rollouts:
    """The latest policy steers, together with any policy or simple rule that is ahead of it."""
    latest = state.latest
    guides = [following(latest.rules)] if latest else []
    if state.best and state.best is not latest:
        guides.append(following(state.best.rules))
    if latest and latest.valuation and latest.valuation.simple_rule:
        guides.append(recipe.structure.simple.named()[latest.valuation.simple_rule.name])
    if state.plan.detour and guides:
        guides.append(taking(recipe.model, guides[0], [Detour(*state.plan.detour)]))
    return explored(recipe, guides, index, iterations)


def explored(recipe: Recipe, guides: list[Decider], index: int, iterations: int) -> Rollouts:
    settings = recipe.settings
    times = recipe.schedule.explored(iterations)
    generator = settings.private_stream("explore", index)
    paths, layout = recipe.sweep.explored_paths(len(times)), recipe.sweep.regime.layout
    rollouts = explore(recipe.model, guides, times, paths, layout, settings.processes, generator)
    if not guides:
        require_uncrossed(recipe.model, rollouts)
    return rollouts
