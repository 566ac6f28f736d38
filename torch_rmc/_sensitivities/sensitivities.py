"""`sensitivities`. As a rule the best policy need not change to first order (the envelope theorem),
so the one at hand serves: by autograd along paths, or else on common noise. Where it must change,
the model is solved again."""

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
from .._policies.deciders import model_for, values_of
from .._policies.evaluation import Estimate
from .._policies.policy import Policy, rules_on
from .._runtime.modes import plain_modes
from .._simulation.estimation import mean_and_stderr
from .differences import Side, is_kinked, slope
from .pathwise import Shifted, pathwise
from .solving_again import between_optima, binds

_SMALL_SHIFT, _SHIFT, _WIDE_SHIFT = 0.002, 0.02, 0.04  # of a parameter, or of a coordinate's scale
_ROUGH = 0.025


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
def sensitivities(
    model: Problem | Callable[..., Problem], policy: Policy, **parameters: Any
) -> Sensitivities:
    """The derivative of the optimal value in each of the `parameters` that is a number, and in each
    coordinate of `x0`. For a limit that is its shadow price. For what comes in whole units it is
    the change for one: the mean of those for one more and one fewer.

    `model(**parameters)` gives the problem that `policy` solves. A `Problem` serves if there are
    none. A limit that binds takes four more solves, and a whole number two.
    """
    if not isinstance(policy, Policy):
        raise TypeError(f"policy must be the Policy that solves the model, got {policy!r}")
    if parameters and not callable(model):
        raise TypeError("parameters need a model that is a function of them, and this is a Problem")
    base = model_for(model(**parameters) if callable(model) else model, [policy], None)
    noise, steps = values_of(base, policy).noise, 1 if policy.stationary else base.steps
    rules = rules_on("the policy", policy, base, steps)
    varied = {
        name: _Parameter(name, value, partial(_made, model, parameters, name), base)
        for name, value in parameters.items()
        if isinstance(value, numbers.Real) and not isinstance(value, bool)
    }
    near = {name: parameter.shifted(_SMALL_SHIFT) for name, parameter in varied.items()}
    both = {
        name: Shifted(models[min(models)], models[max(models)], max(models))
        for name, models in near.items()
        if len(models) == 2 and all(_same_periods(other, base) for other in models.values())
    }
    smooth, stepwise = pathwise(base, rules, both), _stepwise(base, rules[0])
    centre = Side(0, base, rules, base.x0, noise)

    def sides(models: dict[float, Model]) -> list[Side]:
        moved = {s: rules_on("the policy", policy, m, steps) for s, m in models.items()}
        return [Side(s, m, moved[s], m.x0, noise) for s, m in models.items()]

    def solved_again(parameter: _Parameter) -> Estimate:
        if parameter.is_whole and (not near[parameter.name] or base.grain.any()):
            return between_optima(policy, base, parameter.by_one())
        return between_optima(policy, base, *map(parameter.unlike, (_WIDE_SHIFT, _SHIFT)))

    def in_parameter(parameter: _Parameter) -> Estimate:
        """A small shift misleads the policy least. Jumps in the model need a larger one."""
        name, wider = parameter.name, parameter.shifted(_SHIFT)
        if not near[name] or binds(rules, policy.stationary, wider.values()):
            return solved_again(parameter)
        if smooth and name in smooth.parameters:
            lower, upper, size = both[name]
            moved = (upper.x0 - lower.x0).double() / (2 * size)
            slopes = smooth.parameters[name] + smooth.x0 @ moved
            # One that has changed nothing may yet cause a jump that no path has met.
            if slopes.any() and not moved[stepwise].any():
                return Estimate(*mean_and_stderr(slopes))
        if is_kinked(sides(near[name]), centre):
            return solved_again(parameter)
        if (found := slope(sides(near[name]), centre, _ROUGH)).stderr < _ROUGH * abs(found.value):
            return found
        wide = slope(sides(wider), centre) if wider else found
        return found if 0 < 2 * found.stderr < 3 * wide.stderr else wide

    def in_coordinate(i: int) -> Estimate:
        if smooth and not stepwise[i]:
            return Estimate(*mean_and_stderr(smooth.x0[:, i]))
        unit = torch.arange(base.dim, device=base.device) == i
        starts = {shift: base.x0 + shift * unit.to(base.x0) for shift in _shifts(base, rules, i)}
        return slope([centre._replace(shift=s, x0=x0) for s, x0 in starts.items()], centre)

    by_name = {name: in_parameter(parameter) for name, parameter in varied.items()}
    return Sensitivities(by_name, tuple(map(in_coordinate, range(base.dim))))


def _made(model: Any, parameters: dict[str, Any], name: str, value: float) -> Problem:
    return model(**parameters | {name: value})


@dataclass
class _Parameter:
    """Its models are by shift. There is one alone at the end of what is allowed, as at zero."""

    name: str
    value: Any
    make: Callable[[float], Problem]
    base: Model
    failure: Exception | None = None

    @property
    def is_whole(self) -> bool:
        return float(self.value).is_integer()

    def shifted(self, share: float) -> dict[float, Model]:
        """Those that the same policy can serve."""
        models = self._models(share * (abs(float(self.value)) or 0.1))
        return {shift: m for shift, m in models.items() if _shape(m) == _shape(self.base)}

    def unlike(self, share: float) -> dict[float, Model]:
        return self._some(self._models(share * (abs(float(self.value)) or 0.1)))

    def by_one(self) -> dict[float, Model]:
        return self._some(self._models(1))

    def _models(self, size: float) -> dict[float, Model]:
        models = {}
        for shift in (-size, size):
            try:
                models[shift] = Model(
                    self.make(self.value + shift), self.base.device, self.base.dtype
                )
            except (ValueError, TypeError, IndexError) as error:
                self.failure = error
        return models

    def _some(self, models: dict[float, Model]) -> dict[float, Model]:
        if not models:
            raise ValueError(
                f"{self.name} cannot be changed a little ({self.failure}). Fix it in the model, as "
                "with functools.partial"
            )
        return models


def _shape(model: Model) -> tuple[Any, ...]:
    return model.steps, model.dim, model.noise_dim, model.grain.tolist()


def _same_periods(first: Model, second: Model) -> bool:
    return (first.dt, first.discount) == (second.dt, second.discount)


def _stepwise(model: Model, rule: Rule) -> Tensor:
    """A mask of the coordinates that keep to separate values, or whose moves do."""
    levels = rule.q.encoding.levels
    return model.whole.index_fill(0, levels.coords, True) if levels else model.whole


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
