"""Stock problems in which an order takes time, or in which all is known in advance."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

import torch_rmc as rmc

from ._demand import Demand
from ._parameters import count, named, positive


def lost_sales(
    *,
    lead_time: int = 2,
    penalty: float = 4,
    holding_cost: float = 1,
    mean_demand: float = 5,
    demand: str = "poisson",
    max_order: int | None = None,
    steps: int = 1000,
) -> rmc.Problem:
    """Zipkin's (2008) lost sales, with `"poisson"` or `"geometric"` demand and no discounting.

    The state is the stock on hand, the orders due in 1 … `lead_time − 1` periods, and a slot for
    today's order. Solve it with `stationary=True`.
    """
    lead = count("lead_time", lead_time, "periods of lead time")
    mean = positive("mean_demand", mean_demand)
    variances = {"poisson": None, "geometric": mean * (1 + mean)}
    if demand not in variances:
        raise ValueError(f"demand must be 'poisson' or 'geometric', got {demand!r}")
    sales = Demand.of_moments([mean], [variances[demand]], [holding_cost], [penalty])

    def step(t: float, x: Tensor, noise: Tensor) -> Tensor:
        left = sales.step(t, x[:, :1], noise).clamp(min=0)
        return torch.cat([left + x[:, 1:2], x[:, 2:], torch.zeros_like(left)], 1)

    most = None if max_order is None else count("max_order", max_order, "outcomes")
    return rmc.Problem(
        dynamics=rmc.Transition(step, noise_dim=1),
        impulses=[rmc.LinearImpulse("up", coords=[lead], bounds=(0, most), integer=True)],
        running_reward=lambda t, x: sales.reward(t, x[:, :1]),
        x0=[0] * (lead + 1),
        horizon=count("steps", steps, "steps"),
        steps=steps,
        names=named("stock", *(f"due_in_{i}" for i in range(1, lead)), "order"),
    )


def perishable(
    *,
    life: int = 2,
    mean_demand: float = 4,
    demand_shape: float = 4,
    max_order: int = 10,
    unit_cost: float = 3,
    penalty: float = 5,
    waste_cost: float = 7,
    holding_cost: float = 1,
    discount: float = 0.99,
    steps: int = 1500,
) -> rmc.Problem:
    """Goods that keep for `life` periods and sell oldest first (De Moor, Gijsbrechts and Boute).

    The state is the stock by age, oldest first, and a slot for today's order. Demand is a gamma
    law rounded to whole units. Solve it with `stationary=True`.
    """
    from scipy import stats

    life, shape = count("life", life), positive("demand_shape", demand_shape)
    if not 0 < discount <= 1:
        raise ValueError(f"discount must be above 0 and at most 1, got {discount}")
    law = stats.gamma(shape, scale=positive("mean_demand", mean_demand) / shape)
    exceeds = law.sf(np.arange(law.isf(1e-13) + 2) + 0.5)[None]
    whole_stock = Demand(exceeds, [holding_cost], [penalty])
    oldest = Demand(exceeds, [waste_cost - holding_cost], [0])

    def step(t: float, x: Tensor, noise: Tensor) -> Tensor:
        left = whole_stock.step(t, x[:, :life].cumsum(1), noise).clamp(min=0)
        return torch.cat([left.diff(dim=1), x[:, life:], torch.zeros_like(noise)], 1)

    def reward(t: float, x: Tensor) -> Tensor:
        return whole_stock.reward(t, x[:, :life].sum(1, keepdim=True)) + oldest.reward(t, x[:, :1])

    bounds = (0, count("max_order", max_order, "outcomes"))
    return rmc.Problem(
        dynamics=rmc.Transition(step, noise_dim=1),
        impulses=[
            rmc.LinearImpulse("up", 0, unit_cost, coords=[life], bounds=bounds, integer=True)
        ],
        running_reward=reward,
        x0=[0] * (life + 1),
        horizon=count("steps", steps, "steps"),
        steps=steps,
        discount_rate=-math.log(discount),
        names=named(*(f"keeps_{i + 1}" for i in range(life)), "order"),
    )


def lot_sizing(
    *,
    demands: Sequence[float] = (69, 29, 36, 61, 61, 26, 34, 67, 45, 67, 79, 56),
    order_costs: Sequence[float] = (85, 102, 102, 101, 98, 114, 105, 86, 119, 110, 98, 114),
    holding_cost: float = 1,
    backlog_cost: float = 50,
    x0: float = 0,
) -> rmc.Problem:
    """Wagner and Whitin's (1958) lot sizes, for demands and order costs that are known."""
    if np.ndim(demands) != 1 or np.shape(order_costs) != np.shape(demands):
        raise ValueError(
            f"demands and order_costs must each list one number a period, got {np.size(demands)} "
            f"and {np.size(order_costs)}"
        )

    def reward(t: float, x: Tensor) -> Tensor:
        left = x[:, 0] - demands[round(t)]
        return -torch.maximum(holding_cost * left, -backlog_cost * left)

    return rmc.Problem(
        dynamics=rmc.Transition(lambda t, x, noise: x - demands[round(t)], noise_dim=0),
        impulses=[rmc.GeneralImpulse(lambda t, x, z: -order_costs[round(t)], lower=0)],
        running_reward=reward,
        x0=[x0],
        horizon=len(demands),
        steps=len(demands),
        names=named("stock"),
    )
