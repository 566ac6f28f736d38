"""Whether a run that is due to end should go on, and how."""

import math
from dataclasses import replace

from torch import Tensor

from .._decision.rule import Rule
from .._runtime.errors import UnboundedError
from .evaluation.evaluator import Evaluator, Verdict
from .evaluation.nearby import LARGER
from .memory import require_space
from .recipe import Recipe
from .state import Iterate, Plan, State
from .sweep.sample import Sampler

_MOST_RETRIES = 2
_MOST_IMPROVING = 24  # outer iterations in all, of a run that keeps gaining
_MOST_DOUBLINGS = 10  # towards a tolerance or a time limit
_MOST_DROPPED = 3
_WORTH_ANOTHER = 1e-3  # a challenger's gain, as a share of the sums at stake
_GROSS = 0.01  # likewise
_MISLED, _CLEAR = 0.03, 3.5  # the error of V-hat at the start, likewise and in standard errors
_FAIR_EFFORT = 0.05  # with less a pilot fails for want of rounds, and sweeps would take far longer
_RUNAWAY = 100  # the growth of both the region and the reward that shows there is no bound


def reopened(recipe: Recipe, evaluator: Evaluator, state: State, sampler: Sampler) -> State:
    """A run that is due to end goes on if a sweep or more effort promises a gain."""
    if not state.plan.finished or recipe.settings.placement.fixed:
        return state
    further = _retried(recipe, evaluator, state, sampler)
    if state.plan.piloted and recipe.needs_a_sweep and not (further and further.piloted):
        assert state.best is not None
        # Where the pilot has missed nothing, a search would only climb the errors of Q-hat.
        keeps = recipe.settings.z_hat and not _failed(state.best)
        plan = further or replace(_swept(state, sampler), keeps_z_hat=keeps)
        return State(plan, latest=state.best)
    return replace(state, plan=replace(further, finished=False)) if further else state


def intensified(recipe: Recipe, plan: Plan, exact: bool) -> Plan | None:
    """A finished plan, to be taken up again at twice the effort if there is room for that."""
    harder = replace(plan, finished=False, retries=plan.retries + 1, damped_sweeps=0)
    spent = plan.retries >= _MOST_DOUBLINGS or plan.dropped >= _MOST_DROPPED
    return harder if not (exact or spent) and _fits(recipe, harder) else None


def _fits(recipe: Recipe, plan: Plan) -> bool:
    try:
        require_space(recipe, recipe.settings.effort * 2**plan.retries, plan.piloted)
    except ValueError:
        return False
    return True


def after_dropping(plan: Plan) -> Plan:
    """The same outer iteration again, on fresh numbers."""
    dropped = plan.dropped + 1
    return replace(plan, index=plan.index + 1, dropped=dropped, finished=dropped >= _MOST_DROPPED)


def _swept(piloted: State, sampler: Sampler) -> Plan:
    """The first sweep after a pilot, whose paths take the place of previews unless it failed."""
    assert piloted.best is not None
    plan = sampler.first_plan() if _failed(piloted.best) else sampler.guided_plan(sound=True)
    return replace(plan, index=piloted.plan.index, guide=piloted.plan.values[-1])


def _failed(pilot: Iterate) -> bool:
    return bool(pilot.valuation and pilot.valuation.simple_rule) or pilot.findings.settled is False


def _retried(recipe: Recipe, evaluator: Evaluator, state: State, sampler: Sampler) -> Plan | None:
    best = state.best
    assert best is not None
    verdict = evaluator.challenge(best.rules)
    if state.plan.piloted:
        earned, retried = _after_a_pilot(recipe, state.plan, best, verdict, _swept(state, sampler))
    else:
        earned, retried = _after_a_sweep(recipe, state.plan, best, verdict)
    if verdict.detour:
        retried.detour = list(verdict.detour)
    return retried if recipe.settings.processes.agree(earned and _fits(recipe, retried)) else None


def _after_a_pilot(
    recipe: Recipe, plan: Plan, best: Iterate, verdict: Verdict, swept: Plan
) -> tuple[bool, Plan]:
    """Whether another outer iteration is earned, and its plan. A sweep sees what slopes miss, such
    as a distant optimum or the best step of a cost, but is too rough to mend a small blemish."""
    rival, fair = verdict.challenger, recipe.settings.effort >= _FAIR_EFFORT
    gain = rival.gain if rival else 0
    if plan.strayed and fair:
        return True, replace(plan)
    if verdict.detour or fair and (_failed(best) or recipe.simple or not recipe.differentiable):
        return True, swept
    if not plan.retries:
        return fair and gain > _GROSS / 2 * verdict.stake, replace(plan, retries=1)
    unbounded = rival is not None and rival.name == LARGER and gain > _GROSS * verdict.stake
    return fair and unbounded, swept


def _after_a_sweep(
    recipe: Recipe, plan: Plan, best: Iterate, verdict: Verdict
) -> tuple[bool, Plan]:
    """Likewise, while the policy can be beaten, earns far from what V-hat says, or is still
    improving. The first such outer iterations double the effort. Later ones must be earned by a
    gain."""
    assert best.valuation is not None
    rivals = (rival for rival in (best.valuation.simple_rule, verdict.challenger) if rival)
    beaten = any(rival.gain > _WORTH_ANOTHER * verdict.stake for rival in rivals)
    gap = abs(verdict.residual) - _CLEAR * verdict.stderr
    misled = gap > _MISLED * verdict.stake and not (recipe.settings.stationary or recipe.workload)
    improving = recipe.sweep.still_improving(plan, verdict.stake)
    if plan.retries < _MOST_RETRIES:
        return beaten or misled or improving, replace(plan, retries=plan.retries + 1)
    return improving and plan.index < _MOST_IMPROVING, replace(plan)


def require_bounded(plan: Plan, sides: Tensor, rule: Rule) -> None:
    """The evidence is what simulated paths have earned, so a network's error cannot be taken for
    it."""
    if len(plan.values) < 4:
        return
    first, second, *_, before, last = plan.values
    runaway = plan.extents[-1] > plan.extents[0] + math.log(_RUNAWAY)
    if runaway and last > before and last - first > _RUNAWAY * abs(second - first):
        pressed = sides.nonzero().tolist()
        side, coordinate = pressed[0] if pressed else (1, 0)
        edge = float(rule.q.region.tensor()[side, coordinate])
        raise UnboundedError(
            f"the reward appears to be unbounded: ever larger impulses keep earning more. With "
            f"{rule.q.model.names.coordinate(coordinate)} taken to {edge:.3g}, the simulated "
            f"reward had grown from {first:.3g} to {last:.3g}. Give the impulse bounds or limits, "
            "or check the signs of its costs"
        )
