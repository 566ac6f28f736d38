"""Small problems and their grid solutions, shared by the tests."""

import warnings
from functools import cache

import numpy as np
import torch

import torch_rmc as rmc


def level(impulses=None, **changes):
    """Keep a drifting level near zero."""
    parts = {
        "dynamics": rmc.BrownianMotion(-0.4, 0.5),
        "impulses": impulses or [rmc.LinearImpulse("up", 0.5, 0.2)],
        "running_reward": lambda t, x: -(x[:, 0] ** 2),
        "x0": [0.0],
        "horizon": 3,
        "steps": 6,
        "discount_rate": 0.1,
    }
    return rmc.Problem(**parts | changes)


def concave_cost(t, x, z):
    return -0.4 - 0.3 * z[:, 0].abs() ** 0.8


def pair(impulses, **changes):
    """Two such levels."""
    both = {"x0": [0.0, 0.0], "running_reward": lambda t, x: -x.square().sum(1), "steps": 4}
    return level(impulses, **both | changes)


SMALL = {
    "linear": level,
    "reset": lambda: level([rmc.ResetImpulse(0.3, lambda t, x: -0.5 - 0.1 * x[:, 0].abs())]),
    "general": lambda: level([rmc.GeneralImpulse(concave_cost)]),
    "vector": lambda: pair([rmc.LinearImpulse("up", 0.3, 0.2, item_cost=0.2)]),
}
KINDS = ["linear", "reset", "general"]


@cache
def small(kind):
    problem = SMALL[kind]()
    return problem, rmc.solve_grid(problem, points=401 if problem.dim == 1 else 51)


@cache
def small_policy(kind):
    return rmc.solve(small(kind)[0])


@cache
def case(name):
    """A ready-made problem, on a grid that is wide enough for a poor policy too."""
    axes = {
        "investment": [np.geomspace(0.5, 2e4, 1301)],
        "forest": [np.linspace(-12, 6, 1801)],
        "cash": [np.linspace(-4, 4, 1201)],
        "capacity": [np.geomspace(0.1, 10, 81), np.geomspace(0.3, 2e4, 141)],
    }[name]
    problem = getattr(rmc.problems, name)()
    return problem, rmc.solve_grid(problem, axes=axes)


def random_states(problem, count=200, spread=2.0):
    noise = torch.randn(count, problem.dim, generator=torch.Generator().manual_seed(1))
    return torch.tensor(problem.x0, dtype=torch.float64) + spread * noise


def assert_same_actions(first, second, states=None):
    states = random_states(first.problem) if states is None else states
    with warnings.catch_warnings(action="ignore"):  # of states far from the trained ones
        for k in range(1 if first.stationary else first.problem.steps):
            assert torch.equal(first.action(k, states), second.action(k, states))
            assert torch.equal(first.value(k, states), second.value(k, states))


MODEL = """
import torch_rmc as rmc

def make(volatility=1.0):
    return rmc.problems.forest(volatility=volatility, horizon=1, steps=4)

problem = make()

def crashing():
    return rmc.Problem(**vars(problem) | {"running_reward": lambda t, x: x[:, 3]})

def misshapen():
    return rmc.Problem(**vars(problem) | {"running_reward": lambda t, x: x @ x.T})
"""
QUICK = "--no-tensorboard --no-figures --paths 512"
