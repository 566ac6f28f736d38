"""The passes of a run: explore under the last policy, then go backward on what was found.

Cheap pilot passes repeat until the training regions hold the policy's own paths. One pass at
full effort follows. A stationary run's passes each carry on from the rule before.
"""

import math
from collections.abc import Callable

import torch

from .._control.rule import Rule
from .._errors import ModelError, UnboundedError
from .._model.model import Model
from .backward import Backward
from .coverage import Coverage, survey
from .exploration import Cloud, explore, rule_at
from .footprint import Footprint
from .pools import Pools
from .settings import Settings
from .settling import plan_stationary
from .state import MOST_PILOTS, Plan, State

_EAGER_PILOTS = 4  # these also widen the region for impulses that do not pay yet
_MOST_FULL_PASSES = 3
_PILOT_REACH, _USUAL_REACH, _REACH_IN_MANY = 0.5, 0.25, 0.1


def first_state(settings: Settings) -> State:
    model = settings.model
    reach = _REACH_IN_MANY if settings.cautious else _PILOT_REACH
    plan = Plan(reach=[[reach] * model.dim] * 2, pilot=not settings.design._placed)
    plan.length = min(model.steps, 16) if settings.stationary else model.steps
    return State(plan)


def run(settings: Settings, state: State, on_step: Callable[[State], None]) -> State:
    """`on_step` sees a new, consistent state after every step."""
    cloud = None
    while not state.plan.finished:
        plan = state.plan
        pools = None
        budget = settings.budget(plan.pilot, late=plan.damping > 0)
        if not settings.design._placed:
            cloud = cloud or _explore(settings, state.guide, plan.index, plan.iterations)
            reach = settings.model.x0.new_tensor(plan.reach)
            pools = Pools(Footprint(settings, cloud), reach, budget.sites, plan.index)
        backward = Backward(settings, budget, pools, plan.pilot, plan.index, plan.damping)
        while len(state.records) < plan.length:
            state = _step(backward, state)
            on_step(state)
        done = plan.iterations + plan.length
        cloud = _explore(settings, state.rules, plan.index + 1, done)
        state = _next_state(settings, state, cloud)
    return state


def _step(backward: Backward, state: State) -> State:
    settings, plan, count = backward.settings, state.plan, len(state.records)
    steps = settings.model.steps
    if settings.stationary:
        k, later, room = 0, state.rules or state.guide, min(steps, plan.iterations + count + 1)
    else:
        k, later, room = steps - 1 - count, state.rules, count + 1
    lookahead = room if settings.lookahead == "full" else min(settings.lookahead, room)
    # A wide network's units sit where its first data were, and a stationary run leaves those
    # states far behind. So it starts afresh now and then, until the region has been found.
    moving = plan.index % 2 == 0 if plan.pilot else plan.full_passes == 0
    afresh = settings.stationary and not settings.few_dimensions and count == 0 and moving
    rule, record = backward.step(k, count, later, 1 if plan.pilot else lookahead, afresh)
    if settings.team.size > 1:  # unlike machines may round differently
        mine = {name: tensor.cpu() for name, tensor in rule.tensors().items()}
        tensors, record = settings.team.agree((mine, record))
        rule = Rule.restore(settings.model, k, settings.surrogate, tensors)
    rules = [rule] if settings.stationary else [rule, *state.rules]
    return State(plan, state.guide, rules, [*state.records, record])


def _explore(settings: Settings, guide: list[Rule], index: int, iterations: int) -> Cloud:
    model, steps = settings.model, settings.model.steps
    if settings.stationary:
        steps = min(steps, max(32, 2 * iterations), 1024 if settings.few_dimensions else 128)
    per_site = 16 if settings.few_dimensions or not settings.stationary else 4
    paths = max(256 * min(model.dim, 2), per_site * settings.budget(False).sites // steps)
    paths = min(paths, max(256, 2**24 // (steps * model.dim)))
    cloud = explore(settings, guide, steps, paths, settings.own_stream("explore", index))
    if index == 0:
        _require_uncrossed(model, cloud)
    return cloud


def _require_uncrossed(model: Model, cloud: Cloud) -> None:
    for move in model.moves:
        if all(move.crossed(k, x.flatten(0, 1)).all() for k, x in enumerate(cloud.before)):
            raise ModelError(
                f"the limits of {move.name} are crossed in every state that was reached, such as "
                f"{model.x0.tolist()} at step 0: expected lower to be at most upper"
            )


def _next_state(settings: Settings, state: State, cloud: Cloud) -> State:
    old, coverage = state.plan, survey(state.rules, cloud)
    plan = Plan(
        index=old.index + 1,
        length=old.length,
        full_passes=old.full_passes + (not old.pilot),
        iterations=old.iterations + old.length,
        values=[*old.values, state.records[-1].value_at_x0],
        extents=[*old.extents, _extent(state.rules[0])],
        fastest=old.fastest,
        outside=coverage.outside,
        edge=coverage.edge_by_coordinate,
    )
    # While nothing pays at all, the target may be orders of magnitude away.
    tempted = coverage.tempted & (plan.index < _EAGER_PILOTS * (2 if cloud.idle else 1))
    held = coverage.edge < 0.02 and coverage.outside < 0.03
    ready = held and not tempted.any() and not _too_wide(settings, state.rules, cloud)
    if settings.cautious:  # among many coordinates, noise alone presses a few against the edge
        ready = bool(coverage.pressed.sum() < settings.model.controlled.sum() / 4)
    if settings.stationary:
        plan_stationary(settings, state, plan, cloud, ready)
    elif old.pilot:
        enough = plan.index >= (1 if settings.few_dimensions else 2)
        plan.pilot = not (ready and enough) and plan.index < MOST_PILOTS
    else:
        plan.pilot = False
        again = settings.few_dimensions and not settings.design._placed and not held
        plan.finished = not again or plan.full_passes >= _MOST_FULL_PASSES
    plan.reach = _reach(settings, old, plan.pilot, coverage.pressed | tempted)
    plan = settings.team.agree(plan)
    if plan.index >= MOST_PILOTS or (settings.stationary and plan.finished):
        _require_bounded(settings, plan, coverage, state.rules)
    return (
        State(plan, [], state.rules, state.records) if plan.finished else State(plan, state.rules)
    )


def _reach(settings: Settings, old: Plan, pilot: bool, pressed: torch.Tensor) -> list[list[float]]:
    """Impulses explore ever further on a side where the targets keep ending at the edge."""
    if settings.few_dimensions:
        # A stationary run has no first pass over the whole horizon to show it distant peaks.
        wide = _PILOT_REACH * (2 if settings.stationary else 1)
        usual, least, most = wide if pilot else _USUAL_REACH, wide, 1e6
    else:
        usual, least, most = _REACH_IN_MANY, 0.15 if settings.cautious else _PILOT_REACH, 2
    reach = settings.model.x0.new_tensor(old.reach)
    further = (reach * (1.5 if settings.cautious else reach.clamp(2, 4))).clamp(least, most)
    return torch.where(pressed, further, usual).tolist()


def _extent(rule: Rule) -> float:
    """The log of the region's volume, in the coordinates that impulses move."""
    region = rule.q.region
    widths = (region.high - region.low)[rule.q.model.controlled]
    return float(widths[widths > 0].log().sum())


def _too_wide(settings: Settings, rules: list[Rule], cloud: Cloud) -> bool:
    """Whether the policy was trained on so much more than its paths need that it is coarse."""
    middle = len(cloud.before) // 2
    region = rule_at(rules, middle).q.region
    needed = Footprint(settings, cloud).span(middle).width(region.warp)
    return bool(((region.width(region.warp) > 4 * needed) & (needed > 0)).any())


def _require_bounded(settings: Settings, plan: Plan, coverage: Coverage, rules: list[Rule]) -> None:
    if settings.design._placed or plan.edge < 0.02 / settings.model.dim or len(plan.values) < 4:
        return
    first, *_, before, last = plan.values
    runaway = plan.extents[-1] > plan.extents[0] + math.log(100)
    if runaway and last > before and last - first > 100 * abs(plan.values[1] - first):
        side, coordinate = (
            coverage.pressed.nonzero()[0].tolist() if coverage.pressed.any() else (1, 0)
        )
        edge = float(rules[0].q.region.tensor()[side, coordinate])
        raise UnboundedError(
            f"the reward appears to be unbounded: ever larger impulses keep earning more. With "
            f"coordinate {coordinate} taken to {edge:.3g}, the value at x0 had grown from "
            f"{first:.3g} to {last:.3g}. Give the impulse bounds or limits, or check the signs "
            "of its costs"
        )
