"""What the next pass is to be, or that there is none."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._decision.rule import Rule, rule_at
from .._runtime.errors import UnboundedError
from .judging.judge import Judge, Verdict
from .judging.nearby import LARGER
from .memory import require_space
from .recipe import Recipe
from .schedules import MOST_PREVIEWS, Progress
from .simulating.coverage import survey
from .simulating.merging import merged_sides
from .simulating.rollouts import Rollouts
from .state import Findings, Pass, Plan, State, StepRecord

_EAGER_PREVIEWS = 4  # these also widen the region for impulses that do not pay yet
_HELD_EDGE, _HELD_OUTSIDE = 0.02, 0.03  # the shares below which a region holds its policy
_MERGED_REACH = 1.25  # widths: one holds any two impulses in one, but only at its very edge
_MOST_RETRIES = 2
_MOST_IMPROVING = 24  # passes in all, of a run that keeps gaining
_MOST_DOUBLINGS = 10  # towards a tolerance or a time limit
_MOST_DROPPED = 3
_WORTH_A_PASS = 1e-3  # a challenger's gain, as a share of the sums at stake
_GROSS = 0.01  # likewise
_MISLED, _CLEAR = 0.03, 3.5  # the error of V-hat at the start, likewise and in standard errors
_FAIR_EFFORT = 0.05  # with less a pilot fails for want of rounds, and sweeps would take far longer
_WORTH_REFINING = 0.01  # the rms of the missed detail, as a share of the targets' spread
_CLEAR_OF_NOISE = 0.05  # its share of the whole loss
_KINKS = 0.25  # likewise, for a table, which unlike a network would follow the noise
_SIMILAR = 0.3
_RUNAWAY = 100  # the growth of both the region and the reward that shows there is no bound


def first_plan(recipe: Recipe) -> Plan:
    return replace(recipe.schedule.first_plan(), reach=_all_round(recipe, recipe.reaching.first))


def _all_round(recipe: Recipe, reach: float) -> list[list[float]]:
    return [[reach] * recipe.model.dim] * 2


def warmed(recipe: Recipe, plan: Plan) -> Plan:
    """The first plan, for a run that has the policy of a similar problem in place of previews."""
    if recipe.workload or plan.piloted:
        return plan
    reach = _all_round(recipe, recipe.reaching.usual)
    if not recipe.settings.stationary:
        return replace(plan, preview=False, warm=True, reach=reach)
    # As if it had made the passes that a rule needs to settle.
    return replace(
        plan, preview=False, reach=reach, full_passes=8, iterations=2 * plan.length, fastest=1
    )


def next_plan(recipe: Recipe, state: State, latest: Pass, leads: bool, rollouts: Rollouts) -> Plan:
    """After the pass that `state` has completed. Its findings are noted in `latest`.

    The region grows only for a policy that `leads`: the edges that a worse one presses against
    show its errors.
    """
    old, coverage, reaching = state.plan, survey(state.rules, rollouts), recipe.reaching
    plan = old.followed(latest.price.value if latest.price else math.nan, _extent(state.rules[0]))
    # While nothing pays at all, the target may be orders of magnitude away.
    tempted = coverage.tempted & (plan.index < _EAGER_PREVIEWS * (2 if rollouts.idle else 1))
    merged = torch.zeros_like(tempted)
    if recipe.tries_merging and leads:
        merged = merged_sides(state.rules, rollouts)
    held = coverage.edge < _HELD_EDGE and coverage.outside < _HELD_OUTSIDE and not merged.any()
    if reaching.pressed_share:
        share = coverage.pressed.sum() / recipe.model.controlled.sum()
        ready = bool(share < reaching.pressed_share)
    else:
        ready = held and not tempted.any() and not _too_wide(recipe, state.rules, rollouts)
    ready = ready and not (rollouts.idle and tempted.any())
    recipe.schedule.advance(state, plan, Progress(rollouts, held, ready))
    if old.warm:
        plan.warm, plan.finished = False, held and _alike(recipe, state.rules)
        plan.preview, plan.full_passes = not plan.finished, int(plan.finished)
    reach = recipe.model.x0.new_tensor(old.reach)
    pressed, unsure = (coverage.pressed | tempted) & leads, coverage.touched | plan.preview
    reach = reaching.after(reach, pressed, unsure, rollouts.idle)
    plan.reach = reach.where(~merged, reach.clamp(min=_MERGED_REACH)).tolist()
    if (
        ready
        and leads
        and recipe.may_suffice(state)
        and _nothing_new(recipe, state, rollouts, plan)
    ):
        plan.preview, plan.finished, plan.full_passes = False, True, 1
    if recipe.one_noisy_input and recipe.may_refine(old) and _too_coarse(state.records, _KINKS):
        plan.fine, plan.preview, plan.finished, plan.full_passes = True, True, False, 0
    findings = Findings(coverage.outside, coverage.edge_by_coordinate, plan.change, plan.settled)
    plan, latest.findings = recipe.settings.processes.agree((plan, findings))
    ended = (plan.index >= MOST_PREVIEWS or plan.finished) and not recipe.settings.placement.fixed
    if ended and coverage.edge_by_coordinate >= _HELD_EDGE / recipe.model.dim:
        require_bounded(plan, coverage.pressed, state.rules[0])
    return plan


def reopened(recipe: Recipe, judge: Judge, state: State, sweep: Plan) -> State:
    """A run that is due to end goes on if finer networks or further passes promise a gain.
    `sweep` is the plan of a first backward sweep."""
    if not state.plan.finished or recipe.settings.placement.fixed:
        return state
    further = _finer(recipe, state) or _retried(recipe, judge, state, sweep)
    return replace(state, plan=replace(further, finished=False)) if further else state


def intensified(recipe: Recipe, plan: Plan, exact: bool) -> Plan | None:
    """A finished plan, to be taken up again at twice the effort if there is room for that."""
    harder = replace(plan, finished=False, retries=plan.retries + 1, damped_passes=0)
    spent = plan.retries >= _MOST_DOUBLINGS or plan.dropped >= _MOST_DROPPED
    return harder if not (exact or spent) and _fits(recipe, harder) else None


def _fits(recipe: Recipe, plan: Plan) -> bool:
    try:
        require_space(recipe, recipe.settings.effort * 2**plan.retries, plan.piloted)
    except ValueError:
        return False
    return True


def after_dropping(plan: Plan) -> Plan:
    """The same pass again, on fresh numbers."""
    dropped = plan.dropped + 1
    return replace(plan, index=plan.index + 1, dropped=dropped, finished=dropped >= _MOST_DROPPED)


def _finer(recipe: Recipe, state: State) -> Plan | None:
    """Networks that were too coarse get one pass with finer ones, even if that pass is dropped."""
    last = state.latest or state.best
    assert last is not None
    wanted = (
        recipe.hints.wide
        and not state.plan.fine
        and recipe.settings.processes.agree(_too_coarse(last.records))
    )
    return replace(state.plan, fine=True) if wanted else None


def _retried(recipe: Recipe, judge: Judge, state: State, sweep: Plan) -> Plan | None:
    best = state.best
    assert best is not None
    verdict = judge.challenge(best.rules)
    if state.plan.piloted:
        earned, retried = _after_a_pilot(recipe, state.plan, best, verdict, sweep)
    else:
        earned, retried = _after_a_sweep(recipe, state.plan, best, verdict)
    if verdict.detour:
        retried.detour = list(verdict.detour)
    return retried if recipe.settings.processes.agree(earned and _fits(recipe, retried)) else None


def _after_a_pilot(
    recipe: Recipe, plan: Plan, best: Pass, verdict: Verdict, sweep: Plan
) -> tuple[bool, Plan]:
    """Whether another pass is earned, and its plan. A sweep sees what slopes miss, such as a far
    prize or the best step of a cost, but is too rough to mend a small blemish."""
    rival, fair = verdict.challenger, recipe.settings.effort >= _FAIR_EFFORT
    gain, swept = rival.gain if rival else 0, replace(sweep, index=plan.index)
    failed = (best.price and best.price.simple_rule) or best.findings.settled is False
    if verdict.detour or fair and (failed or not recipe.differentiable):
        return True, swept
    if not plan.retries:
        return fair and gain > _GROSS / 2 * verdict.stake, replace(plan, retries=1)
    unbounded = rival is not None and rival.name == LARGER and gain > _GROSS * verdict.stake
    return fair and unbounded, swept


def _after_a_sweep(recipe: Recipe, plan: Plan, best: Pass, verdict: Verdict) -> tuple[bool, Plan]:
    """Likewise, while the policy can be beaten, earns far from what V-hat says, or is still
    improving. The first such passes double the effort. Later ones must be earned by a gain."""
    assert best.price is not None
    rivals = (rival for rival in (best.price.simple_rule, verdict.challenger) if rival)
    beaten = any(rival.gain > _WORTH_A_PASS * verdict.stake for rival in rivals)
    gap = abs(verdict.residual) - _CLEAR * verdict.stderr
    misled = gap > _MISLED * verdict.stake and not (recipe.settings.stationary or recipe.workload)
    improving = recipe.still_improving(plan, verdict.stake)
    doubles = plan.retries < _MOST_RETRIES
    earned = (
        (beaten or misled or improving) if doubles else (improving and plan.index < _MOST_IMPROVING)
    )
    return earned, replace(plan, retries=plan.retries + doubles)


def _too_coarse(records: list[StepRecord], share: float = _CLEAR_OF_NOISE) -> bool:
    """Steps count by the variance of their targets, as those of a flat one are mere noise."""
    variance = sum(record.spread**2 for record in records)
    missed = sum(record.spread**2 * record.missed_detail for record in records)
    loss = sum(record.spread**2 * record.q_loss for record in records)
    return missed > max(_WORTH_REFINING**2 * variance, share * loss)


def _alike(recipe: Recipe, rules: list[Rule]) -> bool:
    """Whether the initial policy's values had about the shape of these. Else little work on them
    will not do."""
    k = len(rules) // 2
    states = rules[k].q.region.diagonal(65)
    new, old = (rule.q.continuation(states) for rule in (rules[k], recipe.settings.initial[k]))
    return bool((new - old).std() <= _SIMILAR * new.std())


def _extent(rule: Rule) -> float:
    """The log of the region's volume, in the coordinates that impulses move."""
    region = rule.q.region
    widths = (region.high - region.low)[rule.q.model.controlled]
    return float(widths[widths > 0].log().sum())


def _too_wide(recipe: Recipe, rules: list[Rule], rollouts: Rollouts) -> bool:
    middle = len(rollouts.before) // 2
    return recipe.footprint(rollouts).too_wide(middle, rule_at(rules, middle).q.region)


def _nothing_new(recipe: Recipe, state: State, rollouts: Rollouts, plan: Plan) -> bool:
    """Whether this pass held the paths of the next, and half their margin. The ends of so few paths
    vary by about the other half."""
    regions, reach = [rule.q.region for rule in state.rules], recipe.model.x0.new_tensor(plan.reach)
    return recipe.footprint(rollouts).lies_within(regions, reach / 2)


def require_bounded(plan: Plan, sides: Tensor, rule: Rule) -> None:
    """The evidence is what simulated paths have earned, so a network's error cannot pass for it."""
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
