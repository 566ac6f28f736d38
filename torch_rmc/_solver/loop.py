"""The passes of a run: explore, go backward on what was found, and let simulation judge it."""

import math
from collections.abc import Callable
from dataclasses import replace

from .._decision.rule import Rule
from .._runtime.errors import DivergedError
from .ascending.ascent import Ticking
from .ascending.sampler import Ascending
from .backward import Backward
from .judging.judge import Judge
from .planning import after_dropping, reopened, unsteered, warmed
from .recipe import Recipe
from .sample import Sampler
from .simulating.sampler import Simulating
from .state import Pass, Plan, State
from .summing.sampler import Summing

_DIVERGED = 10  # how many times all that is at stake V-hat must be off by


def _samplers(recipe: Recipe, ticking: Ticking) -> dict[bool, Sampler]:
    """By whether a pass is steered."""
    usual = Summing(recipe, recipe.workload) if recipe.workload else Simulating(recipe)
    return {False: usual, True: Ascending(recipe, ticking)}


def first_state(recipe: Recipe) -> State:
    if recipe.tabular:
        return State(Plan(pilot=False))
    plan = _samplers(recipe, lambda ticks: lambda value: None)[recipe.steered].first_plan()
    initial = list(recipe.settings.initial)
    return State(warmed(recipe, plan), latest=Pass(initial, [])) if initial else State(plan)


def steps_after(recipe: Recipe, plan: Plan) -> int:
    """How many are expected in the passes after this one."""
    if recipe.workload:
        return plan.length * max(0, 1 + recipe.settings.stationary - plan.calm_passes)
    return plan.length * recipe.scouts if plan.steered else recipe.schedule.steps_after(plan)


def run(
    recipe: Recipe, judge: Judge, state: State, on_step: Callable[[State], None], ticking: Ticking
) -> State:
    """`on_step` sees a new, consistent state after every step. Its `best` is the policy."""
    samplers = _samplers(recipe, ticking)
    while not state.plan.finished:
        plan, sampler = state.plan, samplers[state.plan.steered]
        final = sampler.may_end(plan)
        try:
            sampler.begin(state)
            state = _backward(recipe, state, sampler, on_step)
            price, priced = judge.price(state.rules, final or recipe.may_suffice(state))
            latest = Pass(state.rules, state.records, price)
            standings = State(plan, _better(recipe, judge, state.best, latest), latest)
        except DivergedError:
            if state.best is None and plan.steered:
                state = State(unsteered(recipe, plan))
                continue
            if state.best is None:
                raise
            state = State(after_dropping(plan), state.best, state.best)
            continue
        standings.plan = sampler.review(state, standings, priced)
        state = reopened(recipe, judge, standings)
    return state


def _backward(
    recipe: Recipe, state: State, sampler: Sampler, on_step: Callable[[State], None]
) -> State:
    settings, schedule = recipe.settings, recipe.schedule
    backward = Backward(recipe, state.plan, recipe.budget(state.plan), sampler)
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
