"""The three case studies of Ludkovski (2022), and two-sided cash management."""

import math

from torch import Tensor

import torch_rmc as rmc

from ._parameters import count, named, several


def investment(
    *,
    drift: float = -0.07,
    volatility: float = 0.25,
    exponent: float = 0.5,
    fixed_cost: float = 10,
    unit_cost: float = 1,
    discount_rate: float = 0.08,
    x0: float = 50,
    horizon: float = 20,
    steps: int = 100,
) -> rmc.Problem:
    """Irreversible investment in a capacity that earns `x^exponent / exponent`.

    The terminal reward is what the capacity would earn for ever if left alone.
    """
    decay = discount_rate - drift * exponent + exponent * (1 - exponent) * volatility**2 / 2
    if decay <= 0 or not 0 < exponent < 1:
        raise ValueError(
            "the reward is unbounded or undefined: investment needs an exponent between 0 and 1, "
            f"and a discount_rate above the profit's growth rate of {discount_rate - decay:.3g}"
        )
    return rmc.Problem(
        dynamics=rmc.GBM(drift, volatility),
        impulses=[rmc.LinearImpulse("up", fixed_cost, unit_cost)],
        running_reward=lambda t, x: x[:, 0] ** exponent / exponent,
        terminal_reward=lambda x: x[:, 0] ** exponent / (exponent * decay),
        x0=[x0],
        horizon=horizon,
        steps=steps,
        discount_rate=discount_rate,
        names=named("capacity"),
    )


def forest(
    *,
    drift: float = 0,
    volatility: float = 1,
    fixed_cost: float = 1,
    discount_rate: float = 0.5,
    x0: float = 0,
    horizon: float = 5,
    steps: int = 50,
) -> rmc.Problem:
    """Faustmann's forest rotation: felling a stand of value `x` pays `x − fixed_cost`."""
    return rmc.Problem(
        dynamics=rmc.BrownianMotion(drift, volatility),
        impulses=[rmc.ResetImpulse(0, lambda t, x: x[:, 0] - fixed_cost)],
        x0=[x0],
        horizon=horizon,
        steps=steps,
        discount_rate=discount_rate,
        names=named("stand"),
    )


def capacity(
    *,
    drift: float = 0,
    volatility: float = 0.08,
    decay: float = 0.1,
    profit_exponent: float = 0.5,
    cost_exponent: float = 0.95,
    discount_rate: float = 0.04,
    x0: tuple[float, float] = (1, 15),
    horizon: float = 25,
    steps: int = 50,
    factors: int = 1,
    terminal_decay: bool = True,
) -> rmc.Problem:
    """Capacity expansion at a concave cost, with the state `(price, capacity)`.

    With several `factors` the price is their product, and capacity is the last coordinate.
    `terminal_decay=False` gives the paper's terminal reward, which ignores the decay.
    """
    factors = count("factors", factors)
    rate = discount_rate - drift + profit_exponent * decay * terminal_decay
    if rate <= 0:
        raise ValueError("the reward is unbounded: the profit grows faster than the discount_rate")
    if not isinstance(x0, tuple | list) or len(x0) != 2 or min(x0) <= 0:
        raise ValueError(f"x0 must be a positive price and a positive capacity, got {x0}")

    def profit(x: Tensor) -> Tensor:
        return x[:, :-1].prod(1) * x[:, -1] ** profit_exponent

    return rmc.Problem(
        dynamics=rmc.GBM(
            [drift / factors] * factors + [-decay],
            [volatility / math.sqrt(factors)] * factors + [0],
        ),
        impulses=[
            rmc.GeneralImpulse(
                lambda t, x, z: -(z[:, 0] ** cost_exponent), lower=0, coords=[factors]
            )
        ],
        running_reward=lambda t, x: profit(x),
        terminal_reward=lambda x: profit(x) / rate,
        x0=[x0[0] ** (1 / factors)] * factors + [x0[1]],
        horizon=horizon,
        steps=steps,
        discount_rate=discount_rate,
        names=named(*several("price", factors), "capacity"),
    )


def cash(
    *,
    drift: float = 0.03,
    volatility: float = 0.2,
    holding_cost: float = 1,
    fixed_cost: float = 2,
    unit_cost: float = 0.5,
    discount_rate: float = 0.1,
    x0: float = 0,
    horizon: float = 30,
    steps: int = 150,
) -> rmc.Problem:
    """Keep a cash balance near zero, by transfers either way."""
    return rmc.Problem(
        dynamics=rmc.BrownianMotion(drift, volatility),
        impulses=[
            rmc.LinearImpulse("up", fixed_cost, unit_cost),
            rmc.LinearImpulse("down", fixed_cost, unit_cost),
        ],
        running_reward=lambda t, x: -holding_cost * x[:, 0].abs(),
        x0=[x0],
        horizon=horizon,
        steps=steps,
        discount_rate=discount_rate,
        names=named("cash"),
    )
