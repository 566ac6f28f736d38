"""How the region of simulated sweeps grows, and when they end."""

import math
from dataclasses import replace

import torch

from ...._decision.rule import Rule, rule_at
from ...planning import require_bounded
from ...recipe import Recipe
from ...schedules import MOST_PREVIEWS, Progress
from ...state import Findings, Iterate, Plan, State, StepRecord
from .coverage import survey
from .merging import merged_sides
from .rollouts import Rollouts

_EAGER_PREVIEWS = 4  # these also widen the region for impulses that do not pay yet
_HELD_EDGE, _HELD_OUTSIDE = 0.02, 0.03  # the shares below which a region holds its policy
_MERGED_REACH = 1.25  # widths: one holds any two impulses in one, but only at its very edge
_SIMILAR = 0.3
_WORTH_REFINING = 0.01  # the rms of the missed detail, as a share of the targets' spread
_CLEAR_OF_NOISE = 0.25  # its share of the whole loss, as a table of misses would follow the noise


def first_plan(recipe: Recipe) -> Plan:
    return replace(
        recipe.schedule.first_plan(), reach=_all_round(recipe, recipe.sweep.regime.reaching.first)
    )


def guided_plan(recipe: Recipe, sound: bool) -> Plan:
    """With no previews."""
    reach = _all_round(recipe, recipe.sweep.regime.reaching.usual)
    plan = replace(recipe.schedule.first_plan(), preview=False, reach=reach)
    if not recipe.settings.stationary:
        return plan
    # As if it had made the sweeps that a rule needs to settle.
    plan = replace(plan, full_sweeps=8, iterations=2 * plan.length, fastest=1)
    damping = recipe.sweep.regime.settling.dampings[0]
    return replace(plan, damping=damping, settled=True) if sound else plan


def _all_round(recipe: Recipe, reach: float) -> list[list[float]]:
    return [[reach] * recipe.model.dim] * 2


def next_plan(
    recipe: Recipe, state: State, latest: Iterate, leads: bool, rollouts: Rollouts
) -> Plan:
    """After the sweep that `state` has completed. Its findings are noted in `latest`.

    The region grows only for a policy that `leads`: the edges that a worse one presses against
    show its errors.
    """
    old = state.plan
    coverage = survey(state.rules, rollouts)
    reaching = recipe.sweep.regime.reaching
    plan = old.followed(
        latest.valuation.value if latest.valuation else math.nan, _extent(state.rules[0])
    )
    # While nothing pays at all, the target may be orders of magnitude away.
    tempted = coverage.tempted & (plan.index < _EAGER_PREVIEWS * (2 if rollouts.idle else 1))
    merged = torch.zeros_like(tempted)
    if recipe.sweep.tries_merging and leads:
        merged = merged_sides(state.rules, rollouts)
    held = coverage.edge < _HELD_EDGE and coverage.outside < _HELD_OUTSIDE and not merged.any()
    ready = held and not tempted.any() and not _too_wide(recipe, state.rules, rollouts)
    recipe.schedule.advance(state, plan, Progress(rollouts, held, ready))
    if old.warm:
        plan.warm, plan.finished = False, held and _alike(recipe, state.rules)
        plan.preview, plan.full_sweeps = not plan.finished, int(plan.finished)
    reach = recipe.model.x0.new_tensor(old.reach)
    pressed, unsure = (coverage.pressed | tempted) & leads, coverage.touched | plan.preview
    reach = reaching.after(reach, pressed, unsure, rollouts.idle)
    plan.reach = reach.where(~merged, reach.clamp(min=_MERGED_REACH)).tolist()
    if (
        ready
        and leads
        and recipe.sweep.may_suffice(state)
        and _nothing_new(recipe, state, rollouts, plan)
    ):
        plan.preview, plan.finished, plan.full_sweeps = False, True, 1
    if recipe.sweep.may_refine(old) and _too_coarse(state.records):
        plan.fine, plan.preview, plan.finished, plan.full_sweeps = True, True, False, 0
    findings = Findings(coverage.outside, coverage.edge_by_coordinate, plan.change, plan.settled)
    plan, latest.findings = recipe.settings.processes.agree((plan, findings))
    ended = (plan.index >= MOST_PREVIEWS or plan.finished) and not recipe.settings.placement.fixed
    if ended and coverage.edge_by_coordinate >= _HELD_EDGE / recipe.model.dim:
        require_bounded(plan, coverage.pressed, state.rules[0])
    return plan


def _too_coarse(records: list[StepRecord]) -> bool:
    """Steps count by the variance of their targets, as those of a flat one are mere noise."""
    variance = sum(record.spread**2 for record in records)
    missed = sum(record.spread**2 * record.missed_detail for record in records)
    loss = sum(record.spread**2 * record.q_loss for record in records)
    return missed > max(_WORTH_REFINING**2 * variance, _CLEAR_OF_NOISE * loss)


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
    return recipe.sweep.footprint(rollouts).too_wide(middle, rule_at(rules, middle).q.region)


def _nothing_new(recipe: Recipe, state: State, rollouts: Rollouts, plan: Plan) -> bool:
    """Whether this sweep held the paths of the next, and half their margin. The ends of so few
    paths vary by about the other half."""
    regions, reach = [rule.q.region for rule in state.rules], recipe.model.x0.new_tensor(plan.reach)
    return recipe.sweep.footprint(rollouts).lies_within(regions, reach / 2)
