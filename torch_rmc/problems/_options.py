"""Bermudan options. The last coordinate is 1 until the option is exercised, and then 0."""

import math

import torch_rmc as rmc

from ._parameters import count, named, positive, several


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
    return rmc.stopping(
        rmc.GBM(discount_rate / n, volatility / math.sqrt(n)),
        lambda t, prices: (strike - prices.prod(1)).clamp(min=0),
        [positive("spot", spot) ** (1 / n)] * n,
        horizon,
        steps,
        discount_rate,
        names=named(*several("price", n)),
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
    return rmc.stopping(
        rmc.GBM(drift, volatility),
        lambda t, prices: (prices.amax(1) - strike).clamp(min=0),
        [positive("spot", spot)] * count("d", d),
        horizon,
        steps,
        discount_rate,
        names=named(*several("price", int(d))),
    )
