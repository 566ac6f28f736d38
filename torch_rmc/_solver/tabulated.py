"""An exact table as an ordinary policy."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from .._decision.inputs import Encoding
from .._decision.listing import Listing
from .._decision.q_function import QFunction
from .._decision.region import Region
from .._decision.remembered import Remembered
from .._decision.rule import Rule
from .._exact.graph import TooLarge
from .._exact.recursion import Tick
from .._exact.table import NEGLIGIBLE, ExactTable, exact_table
from .._simulation.distant_optima import scan
from .._simulation.lattice import NoLattice
from .._surrogates.base import Sample
from .._surrogates.tabular import Table
from .._surrogates.warp import Warp
from .evaluation.diagnostics import Diagnostics, time_warnings
from .recipe import Recipe, no_table
from .state import Findings, Iterate, Plan, State, StepRecord

_WORTH_A_WARNING = 1e3 * NEGLIGIBLE
_MODEST_STATES, _MODEST_WORK = 300_000, 10_000_000  # the second counts each state at each step


def tabulated(recipe: Recipe, ticking: Callable[[int], Tick]) -> State | None:
    """A finished run of one outer iteration. `None` if no table was asked for, or "auto" finds none
    that is modest and exact."""
    settings, model, workload = recipe.settings, recipe.model, recipe.workload
    if not workload or not (recipe.tabular or settings.auto):
        return None
    modest = min(_MODEST_STATES, _MODEST_WORK // (1 if settings.stationary else model.steps))
    surrogate = settings.surrogate if isinstance(settings.surrogate, Table) else Table(modest)
    scanned, table = scan(model, model.x0, stationary=settings.stationary), None
    try:
        table = exact_table(workload.lattice, model.x0, scanned, surrogate.max_states, ticking)
    except (NoLattice, TooLarge) as reason:
        if recipe.tabular:
            raise no_table(reason) from None
    if table is None or not (recipe.tabular or table.confirmed):
        workload.lattice.see(model.x0[None][:0])  # as a resumed run finds it
        return None
    solution, rules = table.solution, _rules(table, surrogate)
    records = [
        StepRecord(k, 0, 0, 0, 0, 0, 0, float(stage.values[0]), math.nan, solution.gain, 0)
        for k, stage in reversed(list(enumerate(solution.stages)))
    ]
    edge, states = float(table.pressed.max()), len(solution.graph.posts)
    findings = Findings(0, edge, None, solution.settled, states, table.box.tolist(), table.missed)
    whole = Iterate(rules, records, None, findings)
    return State(Plan(1, False, len(records), iterations=len(records), finished=True), whole, whole)


def _rules(table: ExactTable, surrogate: Table) -> list[Rule]:
    graph, rules, last = table.solution.graph, [], None
    model, keys = graph.model, graph.lattice.keys
    encoding = Encoding(model, fence=table.box if table.cut.any() else None)
    for k, (layer, _, _, continuation) in enumerate(table.solution.stages):
        if layer is not last:
            last, x, y = layer, graph.states.states[layer.states], graph.posts.states[layer.posts]
            sites, order = keys(y).sort()
            region = Region.around(torch.cat([y, x[model.barred(k, x)]]), Warp.straight(y[0]))
        targets = continuation[order].to(y)
        guess = surrogate.fit(Sample(y[order], targets, torch.Generator(y.device)), None)
        q = QFunction(
            model, k, guess, region, encoding, Remembered(keys, sites, targets, y.new_zeros(2))
        )
        rules.append(Rule(q, [Listing(q, move, graph.box, math.inf) for move in model.moves]))
    return rules


def diagnose_table(recipe: Recipe, whole: Iterate) -> Diagnostics:
    """Nothing is fitted or simulated, so both values are the table's own."""
    model, settings, findings = recipe.model, recipe.settings, whole.findings
    value = whole.records[-1].value_at_x0 + recipe.schedule.offset(whole.records)
    forever, messages = settings.stationary and model.discount == 1, []
    if findings.edge > _WORTH_A_WARNING * model.rare.rarity:
        messages.append(
            f"the table was cut off where the policy is in up to {100 * findings.edge:.2g}% of the "
            "periods, so it is not exact. Raise Table(max_states=...). If ever larger impulses "
            "pay, the reward is unbounded: add bounds"
        )
    if findings.missed_optimum:
        messages.append(
            "rewards rise again beyond where the table was cut off, so it may not be exact. Raise "
            "Table(max_states=...), or add bounds"
        )
    if findings.settled is False:
        messages.append("the table's values have not settled. Check that the rewards have a limit")
    if settings.stationary:
        messages += time_warnings(whole.rules[0], settings.shared_stream("time"))
    assert findings.cut_off is not None
    low, high = ([None if math.isinf(end) else end for end in side] for side in findings.cut_off)
    return replace(
        Diagnostics(0, 0, findings.edge, 0, value, value, 0, 1, 0, findings.settled),
        average_reward=whole.records[-1].drift / model.dt if forever else None,
        warnings=tuple(messages),
        table_states=findings.table_states,
        cut_off=tuple(zip(low, high, strict=True))
        if any(end is not None for end in low + high)
        else None,
    )
