"""Stock problems in whole units. Solve them with `stationary=True`."""

import difflib
from collections.abc import Sequence
from typing import Any

import numpy as np

import torch_rmc as rmc

from ._demand import Demand
from ._parameters import count, named, positive, several

_TWO = {"yearly_demand": [40, 20], "unit_cost": [0.1, 0.4], "holding_cost": 2}
_TWELVE = {
    "yearly_demand": [40, 35, 40, 40, 40, 20, 20, 20, 28, 20, 20, 20],
    "unit_cost": [0.1, 0.1, 0.2, 0.2, 0.4, 0.2, 0.4, 0.4, 0.6, 0.6, 0.8, 0.8],
    "holding_cost": 2,
}
_FIFTY = {
    "yearly_demand": [50] * 15 + [25] * 15 + [12.5] * 20,
    "unit_cost": [0.1] * 15 + [0.2] * 15 + [0.4] * 20,
    "holding_cost": [1] * 15 + [2] * 15 + [4] * 20,
    "backlog_cost": [25] * 15 + [50] * 15 + [100] * 20,
}
# From Ata, van Eekelen and Zhong, github.com/wvaneeke/DeepSJRP at b0e0cd9.
_INSTANCES: dict[str, dict[str, Any]] = {
    "2D_CaseLMM": {**_TWO, "demand_cv": 0, "fixed_cost": 50, "backlog_cost": 50},
    "2D_CaseMMM": {**_TWO, "demand_cv": 0.5, "fixed_cost": 50, "backlog_cost": 50},
    "2D_CaseHMM": {**_TWO, "demand_cv": 1, "fixed_cost": 50, "backlog_cost": 50},
    "12D_CaseLLL": {**_TWELVE, "demand_cv": 0, "fixed_cost": 20, "backlog_cost": 10},
    "12D_CaseMMM": {**_TWELVE, "demand_cv": 0.5, "fixed_cost": 100, "backlog_cost": 50},
    "12D_CaseHHH": {**_TWELVE, "demand_cv": 1, "fixed_cost": 200, "backlog_cost": 100},
    "50D_CaseMM": {**_FIFTY, "demand_cv": 0.5, "fixed_cost": 150},
}
_WEEKS = 52


def inventory(
    *,
    mean_demand: float = 10,
    fixed_cost: float = 64,
    holding_cost: float = 1,
    backlog_cost: float = 9,
    x0: float = 0,
    steps: int = 500,
) -> rmc.Problem:
    """One item with Poisson demand and no discounting, as in Zheng and Federgruen (1991)."""
    mean = positive("mean_demand", mean_demand)
    demand = Demand.of_moments([mean], [None], [holding_cost], [backlog_cost])
    return rmc.Problem(
        dynamics=rmc.Transition(demand.step, noise_dim=1),
        impulses=[rmc.LinearImpulse("up", fixed_cost, integer=True)],
        running_reward=demand.reward,
        x0=[x0],
        horizon=count("steps", steps, "steps"),
        steps=steps,
        names=named("stock"),
    )


def replenishment(
    instance: str = "12D_CaseMMM",
    *,
    yearly_demand: Sequence[float] | None = None,
    demand_cv: float | None = None,
    fixed_cost: float | None = None,
    unit_cost: float | Sequence[float] | None = None,
    holding_cost: float | Sequence[float] | None = None,
    backlog_cost: float | Sequence[float] | None = None,
    discount_rate: float = 0.05,
    steps: int = 10_000,
) -> rmc.Problem:
    """Items that share one fixed cost for any order, in weekly steps with time in years.

    What is left `None` comes from the published `instance`. Holding and backlog costs are for a
    unit and a year. Demand is Poisson for `demand_cv=0`, and negative binomial otherwise.
    """
    if instance not in _INSTANCES:
        nearest = difflib.get_close_matches(str(instance), _INSTANCES, n=1, cutoff=0)[0]
        raise ValueError(
            f"unknown instance {instance!r}; did you mean {nearest!r}? "
            f"Choose from: {', '.join(_INSTANCES)}"
        )

    def chosen(name: str, given: Any) -> Any:
        return _INSTANCES[instance][name] if given is None else given

    yearly = [
        positive("yearly_demand", d) for d in np.ravel(chosen("yearly_demand", yearly_demand))
    ]

    def by_item(name: str, given: Any) -> list[float]:
        values = np.ravel(chosen(name, given))
        if len(values) not in (1, len(yearly)):
            raise ValueError(f"{name} has {len(values)} entries, expected 1 or {len(yearly)}")
        return np.broadcast_to(values, len(yearly)).tolist()

    variation = chosen("demand_cv", demand_cv)
    demand = Demand.of_moments(
        [mean / _WEEKS for mean in yearly],
        [(variation * mean) ** 2 / _WEEKS if variation else None for mean in yearly],
        by_item("holding_cost", holding_cost),
        by_item("backlog_cost", backlog_cost),
    )
    costs = chosen("fixed_cost", fixed_cost), by_item("unit_cost", unit_cost)
    return rmc.Problem(
        dynamics=rmc.Transition(demand.step, noise_dim=len(yearly)),
        impulses=[rmc.LinearImpulse("up", *costs, integer=True)],
        running_reward=demand.reward,
        x0=[0] * len(yearly),
        horizon=count("steps", steps, "steps") / _WEEKS,
        steps=steps,
        discount_rate=discount_rate,
        names=named(*several("stock", len(yearly))),
    )
