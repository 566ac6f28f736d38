"""Parameters that the best policy must follow: a limit that binds, and a whole number.

A policy knows nothing beyond the limits that it was trained within, so at such a limit it would
show the loss on one side and no gain on the other. The model is solved again on both sides.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from .._decision.rule import Rule, rule_at
from .._decision.visits import visits
from .._model.model import Model
from .._policies.deciders import values_of
from .._policies.evaluation import Estimate
from .._policies.policy import Policy, rules_of, surrogate_of
from .._runs.solve import solve
from .._runtime.tensors import thin
from .._surrogates.tabular import Table
from .differences import Side, slope

_TRIED_STEPS, _TRIED_PATHS = 64, 256


def binds(rules: list[Rule], stationary: bool, others: Iterable[Model]) -> bool:
    """Whether any of the other models forbids a decision that the policy makes."""
    states = visits(rules, stationary, _TRIED_PATHS).x
    for k in thin(torch.arange(len(states), device="cpu"), _TRIED_STEPS).tolist():
        rule, x = rule_at(rules, k), states[k]
        amounts = rule(x)
        if not all(_allows(other, rule.q.k, x, amounts).all() for other in others):
            return True
    return False


def _allows(model: Model, k: int, x: Tensor, amounts: Tensor) -> Tensor:
    y = x + model.decision.change(k, x, amounts)
    return model.decision.nearest(k, x, amounts)[1] & ~model.barred(k, y)


def between_optima(policy: Policy, base: Model, *widths: dict[float, Model]) -> Estimate:
    """The slope across the first of the `widths`, each of which has its models by shift. How far
    another's differs shows the error of the solves, and of any bend."""
    centre = _side(0, base, policy)
    first, *others = (
        slope([_side(shift, m, _solved(policy, m)) for shift, m in models.items()], centre)
        for models in widths
    )
    apart = max((abs(other.value - first.value) for other in others), default=0)
    return Estimate(first.value, math.hypot(first.stderr, apart))


def _solved(policy: Policy, model: Model) -> Policy:
    surrogate = surrogate_of(policy)
    return solve(
        model.problem,
        surrogate="auto" if isinstance(surrogate, Table) else surrogate,
        effort=policy.diagnostics.effort,
        stationary=policy.stationary,
        device=model.device,
        dtype=model.dtype,
        progress=False,
    )


def _side(shift: float, model: Model, policy: Policy) -> Side:
    return Side(shift, model, rules_of(policy), model.x0, values_of(model, policy).noise)
