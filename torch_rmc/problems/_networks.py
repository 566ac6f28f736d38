"""Several decisions in one period: a steered rate, and supply networks."""

from collections.abc import Sequence

import torch
from torch import Tensor

import torch_rmc as rmc

from ._parameters import count, named


def steering(
    *,
    volatility: float = 0.3,
    pull: float = 0.25,
    most: float = 0.07,
    control_cost: float = 3,
    fixed_cost: float = 0.1,
    unit_cost: float = 1,
    discount_rate: float = 0.02,
    horizon: float = 10,
    steps: int = 50,
) -> rmc.Problem:
    """A bank keeps an exchange rate near its aim, by an interest differential and by interventions
    either way (the example of QuantPDE)."""

    def drift(t: float, x: Tensor) -> Tensor:
        return torch.stack([-pull * x[:, 1], torch.zeros_like(x[:, 1])], 1)

    return rmc.Problem(
        dynamics=rmc.SDE(drift, lambda t, x: x.new_tensor([[[volatility], [0]]])),
        impulses=[
            rmc.LinearImpulse("both", fixed_cost, unit_cost, coords=[0]),
            rmc.Control([1], -most, most),
        ],
        running_reward=lambda t, x: -x[:, 0].square() - control_cost * x[:, 1].square(),
        x0=[0, 0],
        horizon=horizon,
        steps=steps,
        discount_rate=discount_rate,
        names=named("rate", "differential"),
    )


def serial(
    *,
    lead_times: Sequence[int] = (1, 3, 4, 2),
    holding_costs: Sequence[float] = (1, 0.5, 0.2, 0.1),
    shortage: float = 4,
    mean_demand: float = 5,
    deviation: float = 2,
    steps: int = 200,
) -> rmc.Problem:
    """Stages in a row, from the shop upwards (Alvo, Russo and Kanoria). Solve it with
    `stationary=True`."""
    from scipy import stats

    if len(lead_times) != len(holding_costs):
        raise ValueError("lead_times and holding_costs must each list one number a stage")
    names = ["shop", *(f"stage_{i}" for i in range(1, len(lead_times)))]
    stocks = {n: rmc.Stock(mean_demand, cost) for n, cost in zip(names, holding_costs, strict=True)}
    demand = stats.norm(mean_demand, deviation)
    stocks["shop"] = rmc.Stock(mean_demand, holding_costs[0], demand, shortage)
    routes = map(rmc.Route, [*names[1:], None], names, lead_times)
    return rmc.supply_chain(stocks, list(routes), steps)


def dual_sourcing(
    *,
    lead_time: int = 2,
    express_cost: float = 20,
    shortage: float = 495,
    holding_cost: float = 5,
    most_demand: int = 4,
    steps: int = 200,
) -> rmc.Problem:
    """A free supplier with a lead time, and a dear one with none (Böttcher, Asikis and Fragkos).
    Solve it with `stationary=True`."""
    demand = list(range(count("most_demand", most_demand, "outcomes") + 1))
    return rmc.supply_chain(
        {"stock": rmc.Stock(most_demand, holding_cost, demand, shortage)},
        [rmc.Route(None, "stock", unit_cost=express_cost), rmc.Route(None, "stock", lead_time)],
        steps,
    )


def depot(
    *,
    shops: int = 3,
    lead_time: int = 2,
    order_cost: float = 6,
    trip_cost: float = 2,
    steps: int = 52,
) -> rmc.Problem:
    """A depot, and shops that lose unmet sales. Every other shop is a period away. The order cost
    and the depot's first stock grow with the shops."""
    from scipy import stats

    stocks = {"depot": rmc.Stock(6 * count("shops", shops), holding=0.25)}
    routes = [rmc.Route(None, "depot", lead_time, order_cost * shops)]
    for i in range(shops):
        demand = stats.poisson((2, 1.5, 3, 1, 2.5)[i % 5])
        stocks[f"shop_{i}"] = rmc.Stock(4, 0.6, demand, (9, 14, 11)[i % 3], lost=True)
        routes.append(rmc.Route("depot", f"shop_{i}", 1 - i % 2, trip_cost))
    return rmc.supply_chain(stocks, routes, steps)
