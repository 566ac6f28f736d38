"""Energy assets. The log price is the sum of mean-reverting factors, and the last coordinate is a
level that only impulses move."""

import math
from collections.abc import Sequence

from torch import Tensor

import torch_rmc as rmc

from ._parameters import count, named, positive, several


def swing(
    *,
    price: float = 20,
    strike: float = 20,
    rate: float = 4,
    volatility: float = 0.7,
    daily_limit: float = 1,
    total_limit: float = 10,
    integer: bool = True,
    discount_rate: float = 0,
    steps: int = 30,
    factors: int = 1,
) -> rmc.Problem:
    """Buy at the strike on each of `steps` days. The level is what has been bought so far.

    `integer=False` allows fractions of a unit.
    """
    n, most = count("factors", factors), positive("daily_limit", daily_limit)
    purchase = rmc.GeneralImpulse(
        lambda t, x, z: z[:, 0] * (price * _multiplier(x) - strike),
        lower=0,
        upper=lambda t, x: (total_limit - x[:, n]).clamp(0, most),
        coords=[n],
        integer=integer,
    )
    return rmc.Problem(
        dynamics=_factors(n, rate, volatility),
        impulses=[purchase],
        x0=[0] * (n + 1),
        horizon=count("steps", steps, "steps") / 365,
        steps=steps,
        discount_rate=discount_rate,
        names=named(*several("factor", n), "bought"),
    )


def storage(
    *,
    price: float = 3,
    seasonality: float = 0.15,
    rate: float = 6,
    volatility: float = 0.6,
    capacity: int = 12,
    injection: int = 2,
    withdrawal: int = 3,
    unit_cost: float = 0.05,
    fixed_cost: float = 0.3,
    salvage: float = 0.8,
    level: int = 4,
    discount_rate: float = 0.05,
    horizon: float = 1,
    steps: int = 52,
    factors: int = 1,
) -> rmc.Problem:
    """Buy, store and sell whole units. What is left at the horizon sells at a share `salvage`."""
    n = count("factors", factors)
    if not 0 <= level <= count("capacity", capacity, "outcomes"):
        raise ValueError(f"level must lie between 0 and the capacity of {capacity}, got {level}")

    def spot(t: float, x: Tensor) -> Tensor:
        return price * (1 + seasonality * math.cos(2 * math.pi * t)) * _multiplier(x)

    trade = rmc.GeneralImpulse(
        lambda t, x, z: -z[:, 0] * spot(t, x) - unit_cost * z[:, 0].abs() - fixed_cost,
        lower=lambda t, x: (-x[:, n]).clamp(min=-withdrawal),
        upper=lambda t, x: (capacity - x[:, n]).clamp(max=injection),
        coords=[n],
        integer=True,
    )
    return rmc.Problem(
        dynamics=_factors(n, rate, volatility),
        impulses=[trade],
        terminal_reward=lambda x: salvage * spot(horizon, x) * x[:, n],
        x0=[0] * n + [level],
        horizon=horizon,
        steps=steps,
        discount_rate=discount_rate,
        names=named(*several("factor", n), "stored"),
    )


def switching(
    *,
    price: float = 10,
    rate: float = 2,
    volatility: float = 0.8,
    fuel: Sequence[float] = (0, 9, 21),
    unit_cost: float = 0.3,
    discount_rate: float = 0.03,
    horizon: float = 1,
    steps: int = 60,
    factors: int = 1,
) -> rmc.Problem:
    """A plant whose output is 0, 1, …, each at its cost of `fuel`. A change costs by the unit."""
    n = count("factors", factors)
    if not isinstance(fuel, Sequence) or len(fuel) < 2:
        raise ValueError(f"fuel must list the costs of two outputs or more, got {fuel}")
    top = len(fuel) - 1

    def profit(t: float, x: Tensor) -> Tensor:
        output = x[:, n]
        burnt = x.new_tensor(fuel)[output.detach().round().long().clamp(0, top)]
        return output * price * _multiplier(x) - burnt

    return rmc.Problem(
        dynamics=_factors(n, rate, volatility),
        impulses=[
            rmc.LinearImpulse("up", 0, unit_cost, coords=[n], bounds=(0, top), integer=True),
            rmc.LinearImpulse("down", 0, unit_cost, coords=[n], bounds=(0, top), integer=True),
        ],
        running_reward=profit,
        x0=[0] * (n + 1),
        horizon=horizon,
        steps=steps,
        discount_rate=discount_rate,
        names=named(*several("factor", n), "output"),
    )


def _factors(n: int, rate: float, volatility: float) -> rmc.OrnsteinUhlenbeck:
    return rmc.OrnsteinUhlenbeck([rate] * n + [0], 0, [volatility / math.sqrt(n)] * n + [0])


def _multiplier(x: Tensor) -> Tensor:
    return x[:, :-1].sum(1).exp()
