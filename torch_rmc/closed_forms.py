"""The infinite-horizon, continuous-time solutions of the three case studies.

Keywords match those of `torch_rmc.problems`. A rule on a time grid differs from these by a term
of order `√dt`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from scipy import optimize

from ._model.portable import Portable

__all__ = ["ClosedForm", "capacity", "forest", "investment"]


@dataclass(frozen=True)
class ClosedForm:
    """Act at `trigger`, and move to `target`. `value` takes one state's coordinates."""

    trigger: float
    target: float
    value: Callable[..., float] = field(repr=False, compare=False)

    def __getstate__(self) -> dict[str, object]:
        return Portable(vars(self))


def investment(
    *,
    drift: float = -0.07,
    volatility: float = 0.25,
    exponent: float = 0.5,
    fixed_cost: float = 10,
    unit_cost: float = 1,
    discount_rate: float = 0.08,
) -> ClosedForm:
    """While waiting `v = B·x^m + C·x^γ/γ`, with `v' = unit_cost` at both trigger and target."""
    m = _powers(drift, volatility, discount_rate)[0]
    decay = discount_rate - drift * exponent + exponent * (1 - exponent) * volatility**2 / 2
    _require(min(decay, fixed_cost, unit_cost) > 0, "positive costs and a finite value")

    def rule(log_ratio: float) -> tuple[float, float, float]:
        """The trigger, target and B that give both slopes, for a ratio of target to trigger."""
        ratio = math.exp(log_ratio)
        share = (1 - ratio ** (m - 1)) / (ratio ** (exponent - 1) - ratio ** (m - 1))
        trigger = (unit_cost * share * decay) ** (1 / (exponent - 1))
        return trigger, trigger * ratio, unit_cost * (1 - share) * trigger ** (1 - m) / m

    def waiting(x: float, weight: float) -> float:
        return weight * x**m + x**exponent / (exponent * decay)

    def surplus(log_ratio: float) -> float:
        low, high, weight = rule(log_ratio)
        return waiting(high, weight) - waiting(low, weight) - unit_cost * (high - low) - fixed_cost

    _require(surplus(40) > 0, "a fixed cost low enough that investing ever pays")
    trigger, target, weight = rule(optimize.brentq(surplus, 1e-6, 40))

    def value(x: float) -> float:
        return waiting(max(x, trigger), weight) - unit_cost * max(trigger - x, 0)

    return ClosedForm(trigger, target, value)


def forest(
    *, drift: float = 0, volatility: float = 1, fixed_cost: float = 1, discount_rate: float = 0.5
) -> ClosedForm:
    """While waiting `v = A·e^(θx)`, and the threshold maximises `A = (x − cost)/(e^(θx) − 1)`."""
    rate = _powers(drift + volatility**2 / 2, volatility, discount_rate)[1]
    _require(fixed_cost > 0, "a positive fixed cost")
    trigger = optimize.brentq(
        lambda x: rate * (x - fixed_cost) + math.expm1(-rate * x), fixed_cost, fixed_cost + 2 / rate
    )
    at_zero = (trigger - fixed_cost) / math.expm1(rate * trigger)

    def value(x: float) -> float:
        return at_zero * math.exp(rate * x) if x < trigger else at_zero + x - fixed_cost

    return ClosedForm(trigger, 0, value)


def capacity(
    *,
    drift: float = 0,
    volatility: float = 0.08,
    decay: float = 0.1,
    profit_exponent: float = 0.5,
    cost_exponent: float = 0.95,
    discount_rate: float = 0.04,
) -> ClosedForm:
    """Trigger and target are in `y = p·c^(α−β)`, and `V(p, c) = c^β·(y/ρ + B·y^γ)` while waiting.

    An impulse multiplies capacity by `(trigger / target)^(1/(β−α))`.
    """
    alpha, beta = profit_exponent, cost_exponent
    rho = discount_rate - drift + alpha * decay
    _require(rho > 0 and 0 < alpha < beta < 1, "0 < profit_exponent < cost_exponent < 1")
    gamma = _powers(drift + (beta - alpha) * decay, volatility, discount_rate + beta * decay)[1]
    shrink = beta - (beta - alpha) * gamma
    _require(shrink < 0, "a finite value: raise the discount_rate")

    def rule(log_growth: float) -> tuple[float, float]:
        """The best trigger for a given growth of capacity, and the log of the B that results."""
        cost = math.expm1(log_growth) ** beta
        trigger = gamma / (gamma - 1) * cost * rho / math.expm1(alpha * log_growth)
        option = cost / (gamma - 1) / -math.expm1(shrink * log_growth)
        return trigger, math.log(option) - gamma * math.log(trigger)

    def best(objective: Callable[[float], float], most: float) -> optimize.OptimizeResult:
        return optimize.minimize_scalar(
            lambda g: -objective(g), bounds=(1e-6, most), method="bounded", options={"xatol": 1e-10}
        )

    growth = float(best(lambda g: rule(g)[1], 10).x)
    trigger, log_weight = rule(growth)

    def waiting(p: float, c: float) -> float:
        y = p * c ** (alpha - beta)
        return c**beta * (y / rho + math.exp(log_weight) * y**gamma)

    def value(p: float, c: float) -> float:
        least = (p / trigger) ** (1 / (beta - alpha))
        if c >= least:
            return waiting(p, c)
        return -best(
            lambda g: waiting(p, least * math.exp(g)) - (least * math.exp(g) - c) ** beta, 10
        ).fun

    return ClosedForm(trigger, trigger * math.exp((alpha - beta) * growth), value)


def _powers(drift: float, volatility: float, rate: float) -> tuple[float, float]:
    """The negative and positive `m` for which `x^m` grows at `rate` under that GBM."""
    _require(volatility > 0 and rate > 0, "a positive volatility and discount_rate")
    centre = 0.5 - drift / volatility**2
    radius = math.sqrt(centre**2 + 2 * rate / volatility**2)
    return centre - radius, centre + radius


def _require(condition: bool, need: str) -> None:
    if not condition:
        raise ValueError(f"this closed form needs {need}")
