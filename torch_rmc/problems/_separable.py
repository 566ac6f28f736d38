"""The test problems of Abbas Turki, Grenard, Kharroubi, Li and Ocello.

Their coordinates are independent, so the optimum is `d` times that of one. The solver is not told.
"""

import math

import torch
from torch import Tensor

import torch_rmc as rmc

from ._parameters import count, named, positive, several


def harvesting(
    *,
    d: int = 6,
    drift: float = 0.25,
    volatility: float = 0.25,
    ideal: float = 1,
    item_cost: float = 0.05,
    unit_cost: float = 0.7,
    discount_rate: float = 0.2,
    x0: float = 1,
    horizon: float = 10,
    steps: int = 10,
) -> rmc.Problem:
    """Hold `d` growing stocks near `ideal`. Straying costs `(X − ideal)²` all through a period."""
    from scipy.integrate import quad

    dt = positive("horizon", horizon) / count("steps", steps, "steps")
    flat, linear, square = (
        quad(lambda s, n=n: s**n * math.exp(-discount_rate * s), 0, dt)[0] / dt for n in range(3)
    )

    def running_reward(t: float, x: Tensor) -> Tensor:
        gap = x - ideal
        constant = drift**2 * square + volatility**2 * linear
        return -(gap * (flat * gap + 2 * drift * linear) + constant).sum(1)

    return rmc.Problem(
        dynamics=rmc.BrownianMotion(drift, volatility),
        impulses=[rmc.LinearImpulse("down", unit_cost=unit_cost, item_cost=item_cost)],
        running_reward=running_reward,
        x0=[x0] * count("d", d),
        horizon=horizon,
        steps=steps,
        discount_rate=discount_rate,
        names=named(*several("stock", int(d))),
    )


def dividends(
    *,
    d: int = 6,
    drift: float = 0.5,
    volatility: float = 0.3,
    fee: float = 0.05,
    tax: float = 0.2,
    discount_rate: float = 0.2,
    x0: float = 1,
    horizon: float = 10,
    steps: int = 10,
) -> rmc.Problem:
    """Pay dividends from `d` firms, each ruined for good when its surplus touches zero."""
    d, dt = count("d", d), positive("horizon", horizon) / count("steps", steps, "steps")
    variance, kept = positive("volatility", volatility) ** 2 * dt, 1 / (1 + tax)

    def step(t: float, x: Tensor, noise: Tensor) -> Tensor:
        end = (x + drift * dt + math.sqrt(variance) * noise[:, :d]).clamp(min=0)
        touched = (-2 * x * end / variance).exp()  # the chance for a Brownian bridge
        return end * (torch.special.ndtr(noise[:, d:]) > touched)

    return rmc.Problem(
        dynamics=rmc.Transition(step, noise_dim=2 * d),
        impulses=[
            rmc.LinearImpulse("down", unit_cost=-kept, item_cost=fee * kept, bounds=(0, None))
        ],
        terminal_reward=lambda x: kept * (x - fee).clamp(min=0).sum(1),
        x0=[x0] * d,
        horizon=horizon,
        steps=steps,
        discount_rate=discount_rate,
        names=named(*several("surplus", d)),
    )
