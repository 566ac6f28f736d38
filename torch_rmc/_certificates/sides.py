"""Both sides of a certificate. The upper is a policy's simulated value, plus its duality gap."""

import math
from typing import Literal

import torch

from .._simulation.detours import best_detour
from .._simulation.estimation import EvaluatedPolicy, default_paths, estimate, mean_and_stderr
from .._simulation.twins import strain
from .bound import NoBound, bound
from .certificate import Certificate
from .look_ahead import look_ahead
from .tabulated import by_table
from .task import DualityGap, Task
from .tracks import Breakdown

# The evaluation at an effort of one, in rough microseconds of one core. An estimate is too rough to
# be worth much of it.
_BUDGETS = {"bound": 3e7, "estimate": 4e6}
_SMALL_NOISE = 0.05  # as a share of the gap
_NEGLIGIBLE = 8e-5  # as a share of the value
_FIRST_SHARE = 8  # of the default paths, for a first look
_WHOLE_GROUPS = 2**18  # paths
_GROWTH = 1.2  # of the paths against the error, which stratified noise cuts faster than by the root

_Value = tuple[float, float]  # with its standard error


def certificate(task: Task) -> Certificate:
    model, processes = task.model, task.processes
    if exact := processes.agree(by_table(task)):
        return exact
    few = max(256, int(default_paths(model) * min(task.effort, 1)) // _FIRST_SHARE)
    first = _values(task, few)
    size = max(abs(value) for value, _ in first)
    kind: Literal["bound", "estimate"]
    try:
        kind, base, duality_gap = "bound", 0, bound(task, size)
    except NoBound as reason:
        base = 0 if first[0][0] >= first[-1][0] else -1
        kind, duality_gap = "estimate", look_ahead(task, base, str(reason))
    duality_gap = duality_gap._replace(
        method=f"{duality_gap.method}; {task.scanned.in_words(model)}"
    )
    optima, steps = task.scanned.optima, range(model.steps)
    gain = processes.agree(best_detour(model, task.deciders[base], optima, task.x0, steps))
    if gain and gain.amount - 3 * gain.stderr > duality_gap.amount + 3 * duality_gap.stderr:
        method = (
            f"{gain.detour.in_words(model)}, which gains more than was seen by {duality_gap.method}"
        )
        kind = "estimate"
        duality_gap = DualityGap(gain.amount, gain.stderr, duality_gap.losses, method)
    gap = first[base][0] + duality_gap.amount - first[-1][0]
    aim = max(_SMALL_NOISE * gap, _NEGLIGIBLE * size) / math.sqrt(task.effort)
    values = _sharpened(task, few, first, processes.agree(aim), _BUDGETS[kind])
    (lower, lower_stderr), (value, stderr) = values[-1], values[base]
    strains = processes.agree([strain(model, decide, task.x0, steps) for decide in task.deciders])
    method = duality_gap.method
    if doubt := strains[-1].doubt(lower_stderr) or strains[base].doubt(stderr):
        kind, method = "estimate", f"{method}. But {doubt}"
    checks = {
        "rare events": model.rare.sought,
        "distant optima": task.scanned.points,
        "runs of extreme noise": all(each.sought for each in strains),
    }
    if skipped := [name for name, made in checks.items() if not made]:
        kind = "estimate"
        method = f"{method}. The model fails where {' and '.join(skipped)} are sought"
    lower_stderr = strains[-1].widened(lower_stderr, lower)
    stderr = strains[base].widened(stderr, value)
    # Sums of many rewards differ by rounding, which a model without noise has no error to cover.
    rounding = torch.finfo(model.dtype).eps * model.steps * abs(value)
    result = Certificate(
        lower,
        lower_stderr,
        max(lower, value + duality_gap.amount + rounding),
        math.hypot(stderr, duality_gap.stderr),
        kind,
        method,
        duality_gap.grid_error,
        Breakdown.of(duality_gap.losses, model),
        duality_gap.least_chance if kind == "bound" else None,
    )
    return processes.agree(result)


def _values(task: Task, paths: int) -> list[_Value]:
    """Each policy is evaluated alone, as the control variate may suit one and not the other."""
    tick, values = task.progress(f"evaluating on {paths:,} paths", len(task.deciders)), []
    for decide in task.deciders:
        policies, keys = [EvaluatedPolicy(decide, task.values)], (*task.keys, "price", paths)
        evaluated = estimate(task.model, policies, task.x0, paths, keys, task.processes)
        values.append(mean_and_stderr(evaluated.value[:, 0]))
        tick()
    return task.processes.agree(values)


def _sharpened(
    task: Task, paths: int, values: list[_Value], aim: float, budget: float
) -> list[_Value]:
    """Evaluate again on more paths, until the standard errors meet `aim` or the budget is spent."""
    left = budget * task.effort / task.model.steps / task.values.cost
    while (stderr := max(error for _, error in values)) > aim > 0:
        wanted = 2 ** math.ceil(math.log2(paths * (stderr / aim) ** _GROWTH))
        if wanted > left / 4:  # nothing worth having would be left
            whole_groups = int(left) // _WHOLE_GROUPS * _WHOLE_GROUPS
            wanted = min(2 * wanted, whole_groups or 2 ** int(math.log2(max(left, 1))))
        if wanted <= paths:
            break
        paths, left, values = wanted, left - wanted, _values(task, wanted)
    return values
