"""When a stationary run moves from pilots to full passes, and when it stops."""

import math

from .._runtime import thin
from .exploration import PLAIN, Cloud
from .settings import Settings
from .state import MOST_PILOTS, Plan, State

_STATIONARY_HORIZONS = 4
_FEWEST_TO_SHOW_A_TREND = 24  # iterations
_DAMPING, _DAMPING_IN_MANY = [0.5], [0.5] * 4 + [0.75] * 5


def plan_stationary(
    settings: Settings, state: State, plan: Plan, cloud: Cloud, ready: bool
) -> None:
    """Pilots run until Q-hat's shape is nearly still. Full passes go on until it is settled, and
    the last are damped, which averages out noise and the cycles of a periodic system."""
    old, steps, few = state.plan, settings.model.steps, settings.few_dimensions
    plan.change = change = _change(state, cloud) * (1.5 if old.damping else 1)
    tolerance, pace = 0.03 if few else 0.1, change / old.length
    # With a short time step all changes are small, so they must also have died down.
    slowed = pace < old.fastest / 3 and plan.iterations >= _FEWEST_TO_SHOW_A_TREND
    died_down = slowed or settings.model.discount**plan.iterations < 0.05
    plan.settled = change < tolerance and (died_down or change < 1e-6)
    plan.fastest = max(old.fastest, pace if state.guide else 0)
    left = _STATIONARY_HORIZONS * steps - plan.iterations
    # In many dimensions the sites follow the policy closely, so they are renewed often.
    plan.length = min(
        steps, plan.iterations, (256, 128, 128)[settings.model.dim - 1] if few else 16
    )
    if old.pilot:
        calm = ready and change < 3 * tolerance and plan.index >= 3
        plan.pilot = not calm and left > 2 * plan.length and plan.index < MOST_PILOTS
        return
    plan.pilot, spent = False, left < 2 * plan.length
    # Once the change stops falling, what is left of it is noise or a cycle. But a pass that is
    # twice as long as the last may show as much change while the rule is still on its way.
    noise = 10 * math.sqrt(state.records[-1].held_out_loss)
    comparable = old.length < old.iterations or change < noise
    at_floor = change < tolerance / 3 or (comparable and change > 0.7 * (old.change or 0))
    still = plan.settled and at_floor and (ready or settings.design._placed)
    least, most = (1, 12) if few else (5, 12)
    if old.damping or spent or plan.full_passes >= (least if still else most):
        schedule = _DAMPING if few else _DAMPING_IN_MANY
        plan.damped_passes = old.damped_passes + (old.damping > 0)
        plan.finished = plan.damped_passes >= (1 if spent else len(schedule))
        plan.damping = schedule[min(plan.damped_passes, len(schedule) - 1)]
        plan.length = min(plan.length, 64)


def _change(state: State, cloud: Cloud) -> float:
    """How far Q-hat's shape moved over the pass, on the policy's states, relative to its spread."""
    if not state.guide:
        return math.inf
    states = thin(cloud.after[:, :PLAIN].flatten(0, 2), 4096)
    new, old = (rules[0].q.continuation(states) for rules in (state.rules, state.guide))
    return float(((new - old).std() / new.std()).nan_to_num(0))
