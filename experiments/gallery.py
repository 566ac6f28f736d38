"""The gallery's problems and their references.

Where the problem has a twin of two dimensions, regret is summed along the policy's paths from the
twin's exact values, which leaves almost no sampling noise.
"""

import ast
import warnings
from functools import cache, partial

import numpy as np
import torch
from coupled.others import Case
from exact import long_run_cost, perishable_regret, regret_along_paths

import torch_rmc as rmc

# Zipkin (2008), by lead time from 1.
LOST_SALES = {
    ("poisson", 4): [4.04, 4.40, 4.60, 4.73],
    ("poisson", 9): [5.44, 6.09, 6.53, 6.84],
    ("poisson", 39): [7.84, 9.11, 10.04, 10.79],
    ("geometric", 4): [9.82, 10.24, 10.47, 10.61],
}
# The best networks in github.com/tarkantemizoz/DynaPlex at 7a59182, by penalty and lead time.
LONG_LEADS = {4: {6: 4.872, 8: 4.949, 10: 4.992}, 9: {6: 7.229, 8: 7.480, 10: 7.646}}
AXES = {
    "put": [np.geomspace(8, 160, 1201), [0, 1]],
    "swing": [np.linspace(-1.4, 1.4, 801), range(11)],
    "storage": [np.linspace(-1.3, 1.3, 601), range(13)],
    "switching": [np.linspace(-2.8, 2.8, 801), range(3)],
    "capacity": [np.geomspace(0.1, 10, 81), np.geomspace(0.3, 2e4, 141)],
}
CASES = [
    *("put:steps=50", "put:steps=12,factors=10", "swing", "swing:integer=False,factors=10"),
    *("storage:factors=10", "switching:factors=20", "perishable:life=3", "lot_sizing"),
]


def parse(case):
    name, _, settings = case.partition(":")
    pairs = (setting.split("=") for setting in settings.split(",") if setting)
    return name, {key: ast.literal_eval(value) for key, value in pairs}


@cache
def twin(name, **parameters):
    with warnings.catch_warnings(action="ignore"):
        return rmc.solve_grid(getattr(rmc.problems, name)(**parameters), axes=AXES[name])


class BetweenLevels:
    """Fractions of a swing gain nothing, and its values are linear between whole levels."""

    def __init__(self, grid):
        self.value, self.q = (partial(self.blend, method) for method in (grid.value, grid.q))

    @staticmethod
    def blend(method, k, x):
        below, above = (torch.stack([x[:, 0], f(x[:, 1])], 1) for f in (torch.floor, torch.ceil))
        return method(k, below).lerp(method(k, above), x[:, 1].frac())


def on_random_factors(policy, k, x):
    """The policy's action when the price `x[:, 0]` is split among its factors at random."""
    count = policy.problem.dim - 1
    logs = torch.randn(len(x), count, generator=torch.Generator().manual_seed(k)).to(x)
    logs *= 0.08 * (k * policy.problem.dt / count) ** 0.5  # as far as the factors have spread
    logs += (x[:, :1].log() - logs.sum(1, keepdim=True)) / count
    return policy.action(k, torch.cat([logs.exp(), x[:, 1:]], 1))[:, -2:]


def regret_of(name, parameters, policy):
    problem = policy.problem
    if name == "lot_sizing":
        return -rmc.evaluate(problem, policy, paths=2).value / 864 - 1
    if name == "perishable":
        return perishable_regret(policy)[0]
    if name == "lost_sales":
        law, penalty = parameters.get("demand", "poisson"), parameters.get("penalty", 4)
        lead = problem.dim - 1
        known = LOST_SALES[law, penalty][lead - 1] if lead <= 4 else LONG_LEADS[penalty][lead]
        return long_run_cost(policy)[0] / known - 1
    grid = twin(name, **{k: v for k, v in parameters.items() if k not in ("factors", "integer")})
    if name == "capacity":
        return grid.regret(partial(on_random_factors, policy))
    combine = torch.prod if name == "put" else torch.sum

    def reduce(x):
        return torch.stack([combine(x[:, :-1], 1), x[:, -1]], 1)

    exact = grid if parameters.get("integer", True) else BetweenLevels(grid)
    return regret_along_paths(policy, exact, reduce)[0] / grid.optimum


def case_of(words):
    """From words such as `swing:factors=10,integer=False`."""
    name, parameters = parse(words)
    problem = getattr(rmc.problems, name)(**parameters)
    stationary = name in ("lost_sales", "perishable")
    return Case(problem, partial(regret_of, name, parameters), stationary)
