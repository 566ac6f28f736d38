"""The passes of a run: explore, go backward on what was found, and let simulation judge it."""

import math
from collections.abc import Callable
from dataclasses import replace

from .._decision.rule import Rule, following
from .._runtime.errors import DivergedError
from .backward import Backward
from .judging.judge import Judge
from .judging.tuning import tuned
from .planning import after_dropping, first_plan, next_plan, reopened
from .recipe import Recipe
from .sites.candidates import CandidateSites
from .sites.designs import Design, Placement
from .sites.drawing import Sites
from .sites.explorer import explore, require_uncrossed
from .sites.rollouts import Rollouts
from .state import Pass, Plan, State

_TUNING_PATHS = 8  # for each path that prices a pass
_DIVERGED = 10  # how many times all that is at stake V-hat must be off by


def first_state(recipe: Recipe) -> State:
    return State(first_plan(recipe))


def run(recipe: Recipe, judge: Judge, state: State, on_step: Callable[[State], None]) -> State:
    """`on_step` sees a new, consistent state after every step. Its `best` is the policy."""
    rollouts = None
    while not state.plan.finished:
        plan, final = state.plan, recipe.schedule.may_end(state.plan)
        rollouts = rollouts or _explore(recipe, state, plan.index, plan.iterations)
        try:
            state = _backward(recipe, state, rollouts, on_step)
            if final and recipe.tunes_target:
                course = recipe.course("tune", _TUNING_PATHS)
                state = replace(state, rules=[tuned(state.rules[0], course)])
            price, priced = judge.price(state.rules, final or recipe.may_suffice(state))
            latest = Pass(state.rules, state.records, price)
            standings = State(plan, _better(recipe, judge, state.best, latest), latest)
        except DivergedError:
            if state.best is None:
                raise
            state, rollouts = State(after_dropping(plan), state.best, state.best), None
            continue
        # The paths that show how the policy fares also serve the next pass, if one is expected.
        done = plan.iterations + plan.length
        rollouts = None if final else _explore(recipe, standings, plan.index + 1, done)
        own = rollouts.of_first_guide() if rollouts else Rollouts.of_plain(priced)
        standings.plan = next_plan(recipe, state, latest, standings.best is latest, own)
        state = reopened(recipe, judge, standings)
    return state


def _explore(recipe: Recipe, state: State, index: int, iterations: int) -> Rollouts:
    """The latest policy steers, together with any policy or simple rule that is ahead of it."""
    settings, latest = recipe.settings, state.latest
    guides = [following(latest.rules)] if latest else []
    if state.best and state.best is not latest:
        guides.append(following(state.best.rules))
    if latest and latest.price and latest.price.simple_rule:
        guides.append(recipe.structure.simple.named()[latest.price.simple_rule.name])
    times, generator = recipe.schedule.explored(iterations), settings.own_stream("explore", index)
    paths, layout = recipe.explored_paths(len(times)), recipe.style.layout
    rollouts = explore(recipe.model, guides, times, paths, layout, settings.processes, generator)
    if not guides:
        require_uncrossed(recipe.model, rollouts)
    return rollouts


def _backward(
    recipe: Recipe, state: State, rollouts: Rollouts, on_step: Callable[[State], None]
) -> State:
    settings, schedule, backward = (
        recipe.settings,
        recipe.schedule,
        _pass(recipe, state.plan, rollouts),
    )
    while len(state.records) < state.plan.length:
        rule, record = backward.step(schedule.position(state), state.records)
        if settings.processes.size > 1:  # unlike machines may round differently
            mine = {name: tensor.cpu() for name, tensor in rule.tensors().items()}
            tensors, record = settings.processes.agree((mine, record))
            rule = Rule.restore(settings.model, record.k, settings.surrogate, tensors)
        rules, records = schedule.joined(rule, state.rules), [*state.records, record]
        state = replace(state, rules=rules, records=records)
        on_step(state)
    return state


def _pass(recipe: Recipe, plan: Plan, rollouts: Rollouts) -> Backward:
    """A rough pilot leaves the user's design and look-ahead aside, and stops its fits early."""
    settings, budget, candidate_sites = recipe.settings, recipe.budget(plan), None
    if not settings.placement.fixed:
        candidate_sites = CandidateSites(
            recipe.footprint(rollouts),
            recipe.style.layout,
            recipe.model.x0.new_tensor(plan.reach),
            budget.sites,
            recipe.trusted,
            lambda start: settings.shared_stream("pool", plan.index, start),
        )
    if recipe.rough(plan):
        sites = Sites(recipe.structure, Placement(Design()), candidate_sites)
        return Backward(recipe, plan, budget, sites, 1, recipe.pilot_loss, rough=True)
    sites = Sites(recipe.structure, settings.placement, candidate_sites)
    lookahead = math.inf if settings.lookahead == "full" else settings.lookahead
    return Backward(recipe, plan, budget, sites, lookahead, good_enough=0, rough=False)


def _better(recipe: Recipe, judge: Judge, best: Pass | None, latest: Pass) -> Pass:
    """The two were priced on the same noise."""
    if best is None or best.price is None or latest.price is None:
        return latest
    spread = max(record.spread for record in best.records)
    size = max(recipe.schedule.stake(best.price, latest.price), spread, best.price.miss)
    if not math.isfinite(latest.price.miss) or latest.price.miss > _DIVERGED * size > 0:
        raise DivergedError
    settled = best.findings.settled is not False
    return best if judge.behind(latest.rules, latest.price, best.price, settled) else latest
