"""The diagnostics of a finished run."""

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import fmean, median

from .._decision.rule import following
from .._model.randomness import randomness_warnings
from .._simulation.twins import strain
from .evaluation.diagnostics import Diagnostics, doubts, time_warnings
from .evaluation.evaluator import Evaluator
from .recipe import Recipe
from .state import State
from .tabulated import diagnose_table

_ROUGH_VALUES = 0.2
_CLEAR = 4  # standard errors
_WORTH_A_WARNING = 2e-3  # a challenger's gain, as a share of the sums at stake


def diagnose(recipe: Recipe, evaluating: Callable[[], Evaluator], state: State) -> Diagnostics:
    settings, model, plan, best = recipe.settings, recipe.model, state.plan, state.best
    assert best is not None
    if best.findings.joined:
        return Diagnostics.restore(best.findings.joined)
    if best.findings.table_states:
        return diagnose_table(recipe, best)
    evaluator = evaluating()
    verdict = evaluator.challenge(best.rules)
    outside, edge, change, settled, *_ = best.findings
    drift = recipe.schedule.drift(best.records)
    offset, steps = recipe.schedule.offset(best.records), len(recipe.schedule.evaluated())
    start = float(evaluator.course.first_values(best.rules).mean())
    # A stationary rule's paths are closed by its own values, which so are checked.
    closing = offset * model.discount**steps if model.discount < 1 else -drift * steps
    diagnostics = Diagnostics(
        fit_error=math.sqrt(median(record.held_out_loss for record in best.records)),
        outside_share=outside,
        edge_share=edge,
        z_hat_shortfall=fmean(record.z_shortfall for record in best.records),
        network_value=start + offset,
        simulated_value=start + verdict.residual + closing,
        simulated_stderr=verdict.stderr,
        passes=plan.index,
        solve_seconds=0,
        settled=settled,
        last_change=change if change is not None and math.isfinite(change) else None,
        average_reward=drift / model.dt if settings.stationary and model.discount == 1 else None,
    )
    tolerances, placed = recipe.sweep.regime.tolerances, settings.placement.fixed
    if recipe.workload:  # the fit counts sites that no path nears, and the value gap shows enough
        tolerances = tolerances._replace(fit_error=math.inf)
    if best.piloted:  # its Q-hat is fitted for its slopes
        gap = math.inf if settings.stationary and model.discount == 1 else _ROUGH_VALUES
        tolerances = tolerances._replace(fit_error=math.inf, value_gap=gap)
    messages = randomness_warnings(model.random_parts) + doubts(
        diagnostics, tolerances, verdict.stake, model.dtype, placed
    )
    for rival in (best.valuation.simple_rule if best.valuation else None, verdict.challenger):
        if rival and rival.gain > _WORTH_A_WARNING * verdict.stake:
            messages.append(
                f"{rival.name} would earn {rival.gain:.3g} ± {rival.stderr:.2g} more than the "
                "policy, in simulation. Raise effort, or give a Design of your own"
            )
    if not plan.piloted and recipe.sweep.still_improving(plan, verdict.stake):
        messages.append(
            "the policy was still improving: its last sweep gained "
            f"{plan.last_gain / verdict.stake:.2%}. Raise effort"
        )
    if plan.guide is not None and best.valuation:
        gain = plan.guide - best.valuation.value
        if gain > _WORTH_A_WARNING * verdict.stake + _CLEAR * verdict.stderr:
            messages.append(
                f"the pilot's policy would earn {gain:.3g} more than this one, in simulation. It "
                "is kept if the surrogate, the design and the look-ahead are left as they are"
            )
    strained = strain(model, following(best.rules), model.x0, recipe.schedule.evaluated())
    if doubt := strained.doubt(0):
        messages.append(f"{doubt}. The policy takes no account of them either")
    if plan.dropped:
        messages.append(
            f"{plan.dropped} of the {plan.index} outer iterations diverged, and the best of the "
            "others was kept. Raise effort, or check the model for rewards that grow without "
            "limit"
        )
    if settled is False:
        messages.append(
            f"the stationary rule has not settled after {plan.iterations} iterations. "
            "Lengthen the horizon at the same dt, which allows more of them, or raise effort"
        )
    if settings.stationary:
        messages += time_warnings(best.rules[0], settings.shared_stream("time"))
    return settings.processes.agree(replace(diagnostics, warnings=tuple(messages)))
