"""The passes of a run: explore, go backward on what was found, and let simulation judge it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from .._decision.proposal import Proposal
from .._runtime.errors import DivergedError
from .backward import Backward
from .judging.judge import Judge
from .memory import require_space
from .pilot import run as pilot
from .pilot.open_loop import Ticking
from .planning import after_dropping, reopened, warmed
from .recipe import Recipe
from .sample import Sampler
from .simulating.sampler import Simulating
from .state import Pass, Plan, State
from .summing.sampler import Summing

_DIVERGED = 10  # how many times all that is at stake V-hat must be off by


def _sampler(recipe: Recipe) -> Sampler:
    return Summing(recipe, recipe.workload) if recipe.workload else Simulating(recipe)


def first_state(recipe: Recipe) -> State:
    if recipe.tabular or recipe.apart:
        return State(Plan(preview=False))
    initial = list(recipe.settings.initial)
    plan = _sampler(recipe).first_plan()
    if recipe.piloted:
        plan = replace(plan, preview=False, piloted=True)
    return State(warmed(recipe, plan), latest=Pass(initial, [])) if initial else State(plan)


def steps_after(recipe: Recipe, plan: Plan) -> int:
    """How many are expected in the passes after this one."""
    if recipe.workload:
        return plan.length * max(0, 1 + recipe.settings.stationary - plan.calm_passes)
    return recipe.schedule.steps_after(plan)


def run(
    recipe: Recipe, judge: Judge, state: State, on_step: Callable[[State], None], ticking: Ticking
) -> State:
    """`on_step` sees a new, consistent state after every step. Its `best` is the policy."""
    sampler = _sampler(recipe)
    while not state.plan.finished:
        plan = state.plan
        try:
            if plan.piloted:
                state = pilot.piloted(recipe, state, on_step, ticking)
                state.best = state.best or _earlier(judge, state)
            else:
                sampler.begin(state)
                state = _backward(recipe, state, sampler, on_step)
            final = plan.piloted or sampler.may_end(plan) or recipe.may_suffice(state)
            price, priced = judge.price(state.rules, final)
            latest = Pass(state.rules, state.records, price)
            standings = State(plan, _better(recipe, judge, state.best, latest), latest)
        except DivergedError:
            if state.best is None and plan.piloted:
                require_space(recipe, recipe.settings.effort, piloted=False)
                state = State(replace(sampler.first_plan(), index=plan.index))
                continue
            if state.best is None:
                raise
            state = State(after_dropping(plan), state.best, state.best)
            continue
        review = partial(pilot.review, recipe) if plan.piloted else sampler.review
        standings.plan = review(state, standings, priced)
        state = reopened(recipe, judge, standings, sampler.first_plan())
    return state


def _earlier(judge: Judge, state: State) -> Pass | None:
    """The policy that the pilot started from, which it must beat, if another pilot made that."""
    rules = state.latest.rules if state.latest else []
    if len(rules) != len(state.rules) or not isinstance(rules[0].maximisers[0], Proposal):
        return None
    return Pass(rules, state.records, judge.price(rules, False)[0])


def _backward(
    recipe: Recipe, state: State, sampler: Sampler, on_step: Callable[[State], None]
) -> State:
    settings, schedule = recipe.settings, recipe.schedule
    backward = Backward(recipe, state.plan, recipe.budget(state.plan), sampler)
    while len(state.records) < state.plan.length:
        rule, record = settings.agreed(*backward.step(schedule.position(state), state.records))
        rules, records = schedule.joined(rule, state.rules), [*state.records, record]
        state = replace(state, rules=rules, records=records)
        on_step(state)
    return state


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
