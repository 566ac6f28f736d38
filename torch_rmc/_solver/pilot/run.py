"""The pilot as one outer iteration of a run."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ..._runtime.errors import DivergedError, ModelError
from ..recipe import Recipe
from ..state import Findings, Plan, Round, State
from ..sweep.simulating.coverage import survey
from ..sweep.simulating.rollouts import Rollouts
from .finish import finished
from .open_loop import Ticking
from .training import Pilot

_STRAYING = 0.1  # a share of the states beyond the region: such a stationary rule has not settled


def piloted(
    recipe: Recipe, state: State, on_step: Callable[[State], None], ticking: Ticking
) -> State:
    """With the pilot's rules. `on_step` sees a state after every round, from which it can go on."""
    settings, started = recipe.settings, time.perf_counter()
    earlier, effort = state.best or state.latest, settings.effort * 2**state.plan.retries
    held = state.plan.strayed  # which starts from the plan again
    rules = earlier.rules if earlier and not held else []
    try:
        pilot = Pilot(recipe, effort, rules, f"pilot {state.plan.index}", held)
        if state.unfinished:
            pilot.restore(state.unfinished)
        pilot.plan(ticking)
        while pilot.done < pilot.tuning.rounds:
            figures, paths = pilot.round(), len(pilot.x) * settings.processes.size
            progress = Round(pilot.done, pilot.tuning.rounds, paths, figures)
            on_step(state := replace(state, unfinished=pilot.tensors(), round=progress))
        rules, records = finished(pilot, time.perf_counter() - started)
    except ModelError as error:  # if the model is at fault, a backward sweep will say so
        raise DivergedError from error
    agreed = [settings.agreed(*pair) for pair in zip(rules, reversed(records), strict=True)]
    rules, records = [rule for rule, _ in agreed], [record for _, record in reversed(agreed)]
    strayed = not held and settings.processes.agree(pilot.strayed())
    plan = replace(state.plan, length=len(records), strayed=strayed)
    return State(plan, state.best, state.latest, rules, records)


def review(recipe: Recipe, ended: State, standings: State, visited: Tensor) -> Plan:
    """As a `Sampler`'s. Of a stationary rule, the paths that evaluated it tell what a period
    earns."""
    latest, settings, settled = standings.latest, recipe.settings, None
    assert latest is not None and latest.valuation is not None
    outside, value = survey(ended.rules, Rollouts.of_plain(visited)).outside, latest.valuation.value
    if settings.stationary:
        discount, drift = recipe.model.discount, value / len(recipe.schedule.evaluated())
        if discount != 1:
            fitted = float(recipe.course().first_values(latest.rules).mean())
            drift = (value - fitted) * (1 - discount)
        latest.records = [replace(record, drift=drift) for record in latest.records]
        settled = outside < _STRAYING and math.isfinite(value)
    latest.findings = settings.processes.agree(Findings(outside, settled=settled))
    return replace(ended.plan.followed(value, 0), finished=True)
