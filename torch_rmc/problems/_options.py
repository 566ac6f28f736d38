"""Bermudan options. The last coordinate is 1 until the option is exercised, and then 0."""

import math
from collections.abc import Callable

from torch import Tensor

import torch_rmc as rmc

from ._parameters import count, positive


def put(
    *,
    spot: float = 36,
    strike: float = 40,
    volatility: float = 0.2,
    discount_rate: float = 0.06,
    horizon: float = 1,
    steps: int = 50,
    factors: int = 1,
) -> rmc.Problem:
    """A put on a price that drifts at the discount rate. The price is the `factors`' product."""
    n = count("factors", factors)
    return _option(
        lambda prices: (strike - prices.prod(1)).clamp(min=0),
        [positive("spot", spot) ** (1 / n)] * n,
        discount_rate / n,
        volatility / math.sqrt(n),
        horizon=horizon,
        steps=steps,
        discount_rate=discount_rate,
    )


def max_call(
    *,
    d: int = 5,
    spot: float = 100,
    strike: float = 100,
    drift: float = -0.05,
    volatility: float = 0.2,
    discount_rate: float = 0.05,
    horizon: float = 3,
    steps: int = 9,
) -> rmc.Problem:
    """A call on the dearest of `d` independent assets."""
    return _option(
        lambda prices: (prices.amax(1) - strike).clamp(min=0),
        [positive("spot", spot)] * count("d", d),
        drift,
        volatility,
        horizon=horizon,
        steps=steps,
        discount_rate=discount_rate,
    )


def _option(
    payoff: Callable[[Tensor], Tensor],
    spots: list[float],
    drift: float,
    volatility: float,
    *,
    horizon: float,
    steps: int,
    discount_rate: float,
) -> rmc.Problem:
    n = len(spots)

    def exercise(x: Tensor) -> Tensor:
        return payoff(x[:, :n]) * x[:, n]

    return rmc.Problem(
        dynamics=rmc.GBM([drift] * n + [0], [volatility] * n + [0]),
        impulses=[rmc.ResetImpulse(0, lambda t, x: exercise(x), coords=[n])],
        terminal_reward=exercise,
        x0=[*spots, 1],
        horizon=horizon,
        steps=steps,
        discount_rate=discount_rate,
    )
