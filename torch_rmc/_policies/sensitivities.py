"""How the optimal value changes with the parameters and the start.

The policy is the best, so to first order it need not change (the envelope theorem). What autograd
cannot give along paths is priced on either side with common noise, as V-hat plus the residuals. A
path whose decision jumps then changes little, as both decisions were worth the same.
"""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._decision.rule import Rule, rule_at
from .._model.display import html_table
from .._model.model import Model
from .._model.problem import Problem
from .._model.result import Result
from .._runtime.crowding import sharing_cores
from .._runtime.modes import plain_modes
from .._runtime.processes import Processes
from .._runtime.tensors import stream
from .._simulation.estimation import mean_and_stderr
from .._simulation.noise import NoiseSpace
from .._solver.judging.pricing import Course, discounted
from .deciders import model_for, values_of
from .evaluation import Estimate
from .pathwise import Shifted, pathwise
from .policy import Policy, rules_on

_SMALL_SHIFT, _SHIFT = 0.002, 0.02  # of a parameter, or of a coordinate's scale
_DECISIONS, _FEWEST_PATHS, _MOST_PATHS = 2**15, 128, 2048
_PRECISION, _ROUGH, _MOST_ROUNDS = 0.005, 0.025, 6

_Side = tuple[float, Model, list[Rule], Tensor]  # the shift, and what is priced from where


@dataclass(frozen=True)
class Sensitivities(Result):
    """Derivatives of the optimal value."""

    parameters: dict[str, Estimate]
    x0: tuple[Estimate, ...]

    def __str__(self) -> str:
        return "; ".join(f"{name}: {figure}" for name, figure in self._rows().items())

    def _repr_html_(self) -> str:
        return html_table("Sensitivities", self._rows())

    def _rows(self) -> dict[str, Estimate]:
        return self.parameters | {f"x0[{i}]": figure for i, figure in enumerate(self.x0)}


@plain_modes
@sharing_cores()
def sensitivities(
    model: Problem | Callable[..., Problem], policy: Policy, **parameters: Any
) -> Sensitivities:
    """The derivative of the optimal value in each of the `parameters` that is a number, and in each
    coordinate of `x0`. For a coordinate that moves by whole units it is the change for one.

    `model(**parameters)` gives the problem that `policy` solves. A `Problem` serves if there are
    none.
    """
    if not isinstance(policy, Policy):
        raise TypeError(f"policy must be the Policy that solves the model, got {policy!r}")
    if parameters and not callable(model):
        raise TypeError("parameters need a model that is a function of them, and this is a Problem")
    base = model_for(model(**parameters) if callable(model) else model, [policy], None)
    noise, steps = values_of(base, policy).noise, 1 if policy.stationary else base.steps
    rules = rules_on("the policy", policy, base, steps)

    def shifted(name: str, shift: float) -> Model:
        assert callable(model)
        other = Model(
            model(**parameters | {name: parameters[name] + shift}), base.device, base.dtype
        )
        if (other.steps, other.noise_dim) != (base.steps, base.noise_dim):
            raise ValueError("it changes the steps or the number of noises")
        return other

    def sides(name: str, share: float) -> dict[float, Model]:
        return _sides(name, partial(shifted, name), share * (abs(float(parameters[name])) or 0.1))

    def priced(models: dict[float, Model], hopeless: float = math.inf) -> Estimate:
        found = [(s, m, rules_on("the policy", policy, m, steps), m.x0) for s, m in models.items()]
        return _slope(found, started(0, 0), noise, hopeless)

    def started(i: int, shift: float) -> _Side:
        x0 = base.x0.clone()
        x0[i] += shift
        return shift, base, rules, x0

    def in_parameter(name: str) -> Estimate:
        """A small shift misleads the policy least. Jumps in the model need a larger one."""
        if smooth and name in smooth.parameters:
            lower, upper, size = both[name]
            moved = (upper.x0 - lower.x0).double() / (2 * size)
            slopes = smooth.parameters[name] + smooth.x0 @ moved
            # One that has changed nothing may yet cause a jump that no path has met.
            if slopes.any() and not moved[stepwise].any():
                return Estimate(*mean_and_stderr(slopes))
        if (found := priced(near[name], _ROUGH)).stderr < _ROUGH * abs(found.value):
            return found
        wide = priced(sides(name, _SHIFT))
        return found if 0 < 2 * found.stderr < 3 * wide.stderr else wide

    def in_coordinate(i: int) -> Estimate:
        if smooth and not stepwise[i]:
            return Estimate(*mean_and_stderr(smooth.x0[:, i]))
        return _slope([started(i, s) for s in _shifts(base, rules, i)], started(0, 0), noise)

    near = {
        name: sides(name, _SMALL_SHIFT)
        for name, value in parameters.items()
        if isinstance(value, numbers.Real) and not isinstance(value, bool)
    }
    both = {
        name: Shifted(models[min(models)], models[max(models)], max(models))
        for name, models in near.items()
        if len(models) == 2 and all(_same_periods(other, base) for other in models.values())
    }
    smooth, stepwise = pathwise(base, rules, both), _stepwise(base, rules[0])
    by_name = {name: in_parameter(name) for name in near}
    return Sensitivities(by_name, tuple(map(in_coordinate, range(base.dim))))


def _same_periods(first: Model, second: Model) -> bool:
    return (first.dt, first.discount) == (second.dt, second.discount)


def _stepwise(model: Model, rule: Rule) -> Tensor:
    """A mask of the coordinates that keep to separate values, or whose moves do."""
    levels = rule.q.encoding.levels
    return model.whole.index_fill(0, levels.coords, True) if levels else model.whole


def _sides(name: str, shifted: Callable[[float], Model], size: float) -> dict[float, Model]:
    """By shift. One alone at the end of what the model allows, as for a cost of zero."""
    sides, failure = {}, None
    for shift in (-size, size):
        try:
            sides[shift] = shifted(shift)
        except (ValueError, TypeError) as error:
            failure = error
    if not sides:
        raise ValueError(
            f"{name} cannot be changed a little ({failure}). Fix it in the model, as with "
            "functools.partial"
        )
    return sides


def _shifts(model: Model, rules: list[Rule], i: int) -> list[float]:
    """Those that stay where the policy was trained, if any does."""
    region, q = rule_at(rules, model.steps // 2).q.region, rules[0].q
    x0, width = float(model.x0[i]), float(region.high[i] - region.low[i])
    size = _SHIFT * (
        min(filter(None, (abs(x0), width / 2)), default=1)
        if model.positive[i]
        else width / 4 or abs(x0) or 1
    )
    if q.remembered:
        size = float(q.remembered.keys.gaps[i])
    if (levels := q.encoding.levels) and not levels.blended and i in levels.coords:
        values = levels.values[:, levels.coords.tolist().index(i)].unique() - x0
        return [*values[values < 0][-1:].tolist(), *values[values > 0][:1].tolist()]
    size = max(size, float(model.whole[i]))
    inside = [s for s in (-size, size) if region.low[i] <= x0 + s <= region.high[i]]
    return (
        inside
        if len(inside) == 1 and (q.remembered or model.controlled[i] and model.hard)
        else [-size, size]
    )


def _slope(
    sides: list[_Side], centre: _Side, noise: NoiseSpace, hopeless: float = math.inf
) -> Estimate:
    """More paths are added until it is precise, unless its relative error is `hopeless`."""
    first, second = sides if len(sides) == 2 else (sides[0], centre)
    slopes = []
    for turn in range(_MOST_ROUNDS):
        apart = _priced(second, noise, turn) - _priced(first, noise, turn)
        slopes.append(apart / (second[0] - first[0]))
        value, stderr = mean_and_stderr(torch.cat(slopes))
        if not _PRECISION * abs(value) < stderr < hopeless * abs(value):
            break
    return Estimate(value, stderr)


def _priced(side: _Side, noise: NoiseSpace, turn: int) -> Tensor:
    _, model, rules, x0 = side
    paths = min(_MOST_PATHS, max(_FEWEST_PATHS, _DECISIONS // model.steps))
    course = Course(
        *(model, range(model.steps), lambda _, x: model.terminal(x), paths, noise, Processes(None)),
        partial(stream, model.device, "sensitivities", turn),
        x0,
    )
    return course.first_values(rules) + discounted(
        course.run(rules).residuals[:, 0], model.discount
    )
