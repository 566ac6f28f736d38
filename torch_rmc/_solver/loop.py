"""The outer iterations of a run: make a policy, by the pilot or a sweep, and keep the best."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from .._runtime.errors import DivergedError
from .evaluation.evaluator import Evaluator
from .memory import require_space
from .pilot import run as pilot
from .pilot.open_loop import Ticking
from .planning import after_dropping, reopened
from .recipe import Recipe
from .state import Iterate, Plan, State
from .sweep.backward import Backward
from .sweep.sample import Sampler
from .sweep.simulating.sampler import Simulating
from .sweep.summing.sampler import Summing

_DIVERGED = 10  # how many times all that is at stake V-hat must be off by


def _sampler(recipe: Recipe) -> Sampler:
    return Summing(recipe, recipe.workload) if recipe.workload else Simulating(recipe)


def first_state(recipe: Recipe) -> State:
    if recipe.tabular or recipe.apart:
        return State(Plan(preview=False))
    sampler, rules = _sampler(recipe), list(recipe.settings.initial)
    initial = Iterate(rules, []) if rules else None
    if recipe.piloted:
        return State(replace(sampler.first_plan(), preview=False, piloted=True), latest=initial)
    if initial is None:
        return State(sampler.first_plan())
    warm = not (recipe.workload or recipe.settings.stationary)
    return State(replace(sampler.guided_plan(sound=False), warm=warm), latest=initial)


def steps_after(recipe: Recipe, plan: Plan) -> int:
    """How many are expected in the outer iterations after this one."""
    if recipe.workload:
        return plan.length * max(0, 1 + recipe.settings.stationary - plan.calm_sweeps)
    return recipe.schedule.steps_after(plan)


def run(
    recipe: Recipe,
    evaluator: Evaluator,
    state: State,
    on_step: Callable[[State], None],
    ticking: Ticking,
) -> State:
    """`on_step` sees a new, consistent state after every step. Its `best` is the policy."""
    sampler = _sampler(recipe)
    while not state.plan.finished:
        try:
            if state.plan.piloted:
                state = pilot.piloted(recipe, state, on_step, ticking)
                state.best = state.best or _earlier(evaluator, state)
            else:
                state = _swept(recipe, state, sampler, on_step)
            standings = _reviewed(recipe, evaluator, state, sampler)
        except DivergedError:
            if state.best is None and not state.plan.piloted:
                raise
            state = _recovered(recipe, state, sampler)
        else:
            state = reopened(recipe, evaluator, standings, sampler)
    return state


def _swept(
    recipe: Recipe, state: State, sampler: Sampler, on_step: Callable[[State], None]
) -> State:
    """With the rules of a backward sweep."""
    settings, schedule = recipe.settings, recipe.schedule
    sampler.begin(state)
    kept = state.latest.rules if state.latest and state.plan.keeps_z_hat else []
    backward = Backward(recipe, state.plan, recipe.sweep.budget(state.plan), sampler, kept)
    while len(state.records) < state.plan.length:
        rule, record = settings.agreed(*backward.step(schedule.position(state), state.records))
        rules, records = schedule.joined(rule, state.rules), [*state.records, record]
        state = replace(state, rules=rules, records=records)
        on_step(state)
    return state


def _reviewed(recipe: Recipe, evaluator: Evaluator, ended: State, sampler: Sampler) -> State:
    """With the better of the new policy and the best so far, and the plan for what follows."""
    plan = ended.plan
    final = plan.piloted or sampler.may_end(plan) or recipe.sweep.may_suffice(ended)
    valuation, visited = evaluator.evaluate(ended.rules, final)
    latest = Iterate(ended.rules, ended.records, valuation)
    standings = State(plan, _better(recipe, evaluator, ended.best, latest), latest)
    review = partial(pilot.review, recipe) if plan.piloted else sampler.review
    return replace(standings, plan=review(ended, standings, visited))


def _recovered(recipe: Recipe, diverged: State, sampler: Sampler) -> State:
    """The best policy so far stays. If the first pilot has left none, sweeps take over."""
    if diverged.best is not None:
        return State(after_dropping(diverged.plan), diverged.best, diverged.best)
    require_space(recipe, recipe.settings.effort, piloted=False)
    return State(replace(sampler.first_plan(), index=diverged.plan.index))


def _earlier(evaluator: Evaluator, state: State) -> Iterate | None:
    """The policy that the pilot started from, which it must beat, if another pilot made that."""
    initial = state.latest
    if initial is None or len(initial.rules) != len(state.rules) or not initial.piloted:
        return None
    return Iterate(initial.rules, state.records, evaluator.evaluate(initial.rules, False)[0])


def _better(recipe: Recipe, evaluator: Evaluator, best: Iterate | None, latest: Iterate) -> Iterate:
    """The two were evaluated on the same noise."""
    if best is None or best.valuation is None or latest.valuation is None:
        return latest
    spread = max(record.spread for record in best.records)
    size = max(recipe.schedule.stake(best.valuation, latest.valuation), spread, best.valuation.miss)
    if not math.isfinite(latest.valuation.miss) or latest.valuation.miss > _DIVERGED * size > 0:
        raise DivergedError
    settled = best.findings.settled is not False
    # A sweep refines the one before, and so wins a near tie. Over a pilot, more must be earned.
    if best.piloted and settled:
        return latest if evaluator.ahead(latest.valuation, best.valuation) else best
    behind = evaluator.behind(latest.rules, latest.valuation, best.valuation, settled)
    return best if behind else latest
