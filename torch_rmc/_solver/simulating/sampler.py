"""Passes whose sites come from simulated paths, and whose targets are means of replicates."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._decision.inputs import Encoding
from ..._decision.maximisers import Maximiser
from ..._decision.q_function import QFunction
from ..._decision.rule import following
from ..._decision.steering import Steering
from ..._model.impulses.base import Move
from ..._runtime.errors import DivergedError, ModelError
from ..._simulation.detours import Detour, taking
from ..._simulation.paths import Decider
from ..designs import Design, Placement
from ..planning import first_plan, next_plan
from ..recipe import Recipe
from ..sample import Regression, Sampler, held_out_last
from ..schedules import Position
from ..state import Findings, Pass, Plan, State, StepRecord
from .ascent import Ascent, Ticking
from .candidates import CandidateSites
from .coverage import survey
from .drawing import Sites
from .explorer import explore, require_uncrossed
from .rollouts import Rollouts
from .targets import Targets

_VALUING = 32  # iterations, for the values of a stationary policy that is given


class Simulating(Sampler):
    def __init__(self, recipe: Recipe, ticking: Ticking) -> None:
        self.recipe, self.ticking = recipe, ticking
        self._ascent: Ascent | None = None
        self._ahead: tuple[int, Rollouts] | None = None  # of the pass with that index

    def first_plan(self) -> Plan:
        plan = first_plan(self.recipe)
        if not self.recipe.steered:
            return plan
        length = _VALUING if self.recipe.settings.stationary else plan.length
        return replace(plan, pilot=False, steered=True, length=length)

    def may_end(self, plan: Plan) -> bool:
        return plan.steered or self.recipe.schedule.may_end(plan)

    def begin(self, state: State) -> None:
        """A rough pilot leaves the user's design and look-ahead aside."""
        recipe, settings, plan, candidates = self.recipe, self.recipe.settings, state.plan, None
        self._ascent = None
        if plan.steered:  # the pass then only finds what that policy is worth
            effort, structure = settings.effort * 2**plan.retries, recipe.structure
            self._ascent = Ascent(settings, structure.simple, effort, structure.gated)
            try:
                self._ascent.run(self.ticking)
            except ModelError as error:  # if the model is at fault, an ordinary pass will say so
                raise DivergedError from error
            if not self._ascent.sees_everything():
                raise DivergedError
            self._ahead = (
                plan.index,
                _explored(recipe, [self._ascent.decider()], plan.index, plan.length),
            )
        elif self._ahead is None or self._ahead[0] != plan.index or plan.detour:
            self._ahead = plan.index, _explore(recipe, state, plan.index, plan.iterations)
        self.plan, self.budget, rough = plan, recipe.budget(plan), recipe.rough(plan)
        if not settings.placement.fixed:
            candidates = CandidateSites(
                recipe.footprint(self._ahead[1]),
                recipe.layout,
                recipe.model.x0.new_tensor(plan.reach),
                self.budget.sites,
                recipe.trusted,
                lambda start: settings.shared_stream("pool", plan.index, start),
            )
        placement = Placement(Design()) if rough else settings.placement
        self.sites = Sites(recipe.structure, placement, candidates, not plan.steered)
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
        return Regression(states, sites, targets, region, encoding, gradients, None, drift, rise)

    def maximiser(self, q: QFunction, move: Move) -> Maximiser | None:
        return Steering(q, move, self._ascent.network(q.k)) if self._ascent else None

    def review(self, ended: State, standings: State, priced: Tensor) -> Plan:
        """The paths that show how the policy fares also serve the next pass, if one is expected."""
        plan, latest = ended.plan, standings.latest
        assert latest is not None
        if self._ascent:
            if self.recipe.settings.stationary:
                latest.records = self._with_simulated_drift(latest)
            outside = survey(ended.rules, Rollouts.of_plain(priced)).outside
            settled = self._ascent.forgets if self.recipe.settings.stationary else None
            latest.findings = self.recipe.settings.processes.agree(
                Findings(outside, settled=settled)
            )
            return replace(
                plan.followed(latest.price.value if latest.price else math.nan, 0), finished=True
            )
        if self.may_end(plan):
            rollouts = Rollouts.of_plain(priced)
        else:
            done = plan.iterations + plan.length
            self._ahead = plan.index + 1, _explore(self.recipe, standings, plan.index + 1, done)
            rollouts = self._ahead[1].of_first_guide()
        return next_plan(self.recipe, ended, latest, standings.best is latest, rollouts)

    def _with_simulated_drift(self, whole: Pass) -> list[StepRecord]:
        """The few iterations give Q-hat its shape, and the paths tell what a period earns."""
        model, steps = self.recipe.model, len(self.recipe.schedule.priced())
        assert whole.price is not None
        beyond = whole.price.value - float(
            self.recipe.course("price").first_values(whole.rules).mean()
        )
        drift = whole.price.value / steps if model.discount == 1 else beyond * (1 - model.discount)
        return [replace(record, drift=drift, rise=0) for record in whole.records]

    def _targets(
        self, position: Position, count: int, sites: Tensor, encoding: Encoding
    ) -> tuple[Tensor, Tensor | None]:
        """`(sites, levels)`, and with gradient labels `(sites, levels, free inputs)`."""
        recipe, processes, (k, later, room, _) = (
            self.recipe,
            self.recipe.settings.processes,
            position,
        )
        levels, lookahead = (
            len(encoding.levels) if encoding.levels else 1,
            int(min(self.lookahead, room)),
        )
        noise = recipe.settings.private_stream("targets", self.plan.index, count)
        mine = recipe.model.inside(k, encoding.at_every_level(processes.mine(sites)))
        replicates = self.sites.replicates(k, self.budget.replicates)
        replicates = len(recipe.outcomes.chances) if recipe.outcomes else replicates
        targets = Targets(recipe, k, later, lookahead, levels, noise)
        if not recipe.gradient_labels:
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
    if latest and latest.price and latest.price.simple_rule:
        guides.append(recipe.structure.simple.named()[latest.price.simple_rule.name])
    if state.plan.detour and guides:
        guides.append(taking(recipe.model, guides[0], [Detour(*state.plan.detour)]))
    return _explored(recipe, guides, index, iterations)


def _explored(recipe: Recipe, guides: list[Decider], index: int, iterations: int) -> Rollouts:
    settings = recipe.settings
    times, generator = (
        recipe.schedule.explored(iterations),
        settings.private_stream("explore", index),
    )
    paths, layout = recipe.explored_paths(len(times)), recipe.layout
    rollouts = explore(recipe.model, guides, times, paths, layout, settings.processes, generator)
    if not guides:
        require_uncrossed(recipe.model, rollouts)
    return rollouts
