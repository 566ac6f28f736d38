"""What the caller has switched on in torch changes no result."""

from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import pytest
import torch
from models import SMALL, level

import torch_rmc as rmc


@contextmanager
def switched(switch, on, off):
    switch(on)
    try:
        yield
    finally:
        switch(off)


STATES = {
    "inference": torch.inference_mode,
    "no_grad": torch.no_grad,
    "autocast": lambda: torch.autocast("cpu"),
    "float64": lambda: switched(torch.set_default_dtype, torch.float64, torch.float32),
    "deterministic": lambda: switched(torch.use_deterministic_algorithms, True, False),
}


def with_a_constant():
    weight = torch.tensor([1.0], dtype=torch.float64)
    return level(running_reward=lambda t, x: -(x**2) @ weight, steps=2)


PROBLEMS = [
    with_a_constant,
    lambda: replace(SMALL["vector"](), steps=1),
    lambda: rmc.problems.max_call(steps=2),
]


def results(make):
    problem = make()
    policy = rmc.solve(problem, effort=0.02)
    x = rmc.simulate(problem, policy, paths=4).states[:, -1]
    found = [own(0, x).tolist() for own in (policy.action, policy.value, policy.q_gradient)]
    if problem.dim == 1:
        found += [
            rmc.certify(problem, policy, effort=0.01),
            rmc.solve_grid(problem, points=51).regret(policy),
        ]
    return found, rmc.evaluate(problem, policy, paths=256), policy.describe()


plain = cache(results)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
@pytest.mark.parametrize("make", PROBLEMS)
@pytest.mark.parametrize("state", STATES)
def test_results_are_the_same(state, make):
    with STATES[state]():
        found = results(make)
    assert found == plain(make) and torch.tensor(found[0][2]).any()
