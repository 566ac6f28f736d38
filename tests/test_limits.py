"""What is too large is refused at once, and no fault of the machine passes for the model's."""

import pytest
import torch
from models import level
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode

import torch_rmc as rmc
from torch_rmc import Route, Stock, problems


def step(t, x, noise):
    return x - noise[:, :1]


HUGE = {
    "steps": lambda: problems.investment(steps=10**9),
    "a network's steps": lambda: problems.serial(steps=10**9),
    "a lead time": lambda: Route(None, "a", 10**5),
    "lead times together": lambda: rmc.supply_chain(
        {str(i): Stock(demand=1) for i in range(9)}, [Route(None, str(i), 900) for i in range(9)], 2
    ),
    "a delay": lambda: rmc.delayed(level(), {0: 10**7}),
    "lost sales": lambda: problems.lost_sales(lead_time=10**8),
    "a life": lambda: problems.perishable(life=10**8),
    "coordinates": lambda: level(x0=[0] * 10**5),
    "assets": lambda: problems.max_call(d=10**9),
    "factors": lambda: problems.capacity(factors=10**9),
    "shops": lambda: problems.depot(shops=10**7),
    "noises": lambda: rmc.Transition(step, 10**9),
    "substeps": lambda: rmc.SDE(lambda t, x: 0, lambda t, x: 1, 10**9),
    "a mean": lambda: rmc.Transition(step, noise=stats.poisson(1e12)),
    "outcomes": lambda: rmc.Transition(step, noise=stats.randint(0, 10**17)),
    "rights": lambda: rmc.stopping(rmc.GBM(0, 1), lambda t, x: x, [1], 1, 1, rights=10**12),
    "paths": lambda: rmc.evaluate(level(), None, paths=10**13),
    "kept paths": lambda: rmc.simulate(level(), None, paths=10**13),
    "a width": lambda: rmc.MLP(width=10**9),
    "sites": lambda: rmc.solve(level(), design=rmc.Design(sites=10**12)),
    "effort": lambda: rmc.solve(level(), effort=1e30),
    "a grid": lambda: rmc.solve_grid(level(), points=10**12),
}


@pytest.mark.parametrize("name", HUGE)
def test_a_huge_input_is_refused_with_its_limit(name):
    with pytest.raises(ValueError, match=r"limit (here )?is \d"):
        HUGE[name]()


def far_off(error):
    """Only probes go where it raises."""

    def reward(t, x):
        if x.abs().max() > 60:
            raise error
        return -x[:, 0].square()

    return level(running_reward=reward, steps=2)


@pytest.mark.parametrize("error", [MemoryError(), torch.OutOfMemoryError("CUDA out of memory")])
def test_running_out_of_memory_in_a_probe_is_not_swallowed(error):
    assert rmc.solve(far_off(IndexError()), effort=0.03).diagnostics.passes
    with pytest.raises(type(error)):
        rmc.solve(far_off(error), effort=0.03)


def test_a_check_that_the_model_refuses_leaves_no_bound():
    def wary(t, x, noise):
        if noise.abs().max() > 6:
            raise IndexError
        return x + noise

    problem = level(dynamics=rmc.Transition(wary, 1), steps=2)
    found = rmc.certify(problem, rmc.solve(problem, effort=0.03), effort=0.02)
    assert found.kind == "estimate" and "fails where rare events" in found.method


def test_a_bound_says_what_it_may_have_missed():
    def insured(t, x, noise):
        return x, -1e6 * (1 - x[:, 0]) * ((noise[:, 0] - 0.3).abs() < 1e-4)

    cover = rmc.ResetImpulse(1, lambda t, x: -1 + 0 * x[:, 0])
    problem = rmc.Problem(rmc.Transition(insured, 1), [cover], [0], 1, 1)
    found = rmc.certify(problem, None, using=rmc.solve(problem, effort=0.1), effort=0.1)
    assert found.kind == "bound" and "may miss events with a chance under" in str(found)
    assert found.upper >= -1.001 or 2e-4 * stats.norm.pdf(0.3) < found.least_chance < 0.01
    exact = problems.dual_sourcing(steps=3)
    assert rmc.certify(exact, rmc.solve(exact)).least_chance == 0


class Largest(TorchDispatchMode):
    numbers = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        self.numbers = max(self.numbers, result.numel() if torch.is_tensor(result) else 0)
        return result


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
def test_memory_for_far_states_does_not_grow_with_the_square_of_the_items():
    policy = rmc.solve(rmc.problems.harvesting(d=16, steps=1), design="sobol", effort=0.002)
    x = 50 + torch.rand(800, 16, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    with Largest() as largest:
        together = policy.action(0, x)
    assert largest.numbers < 1e6  # all its trials at once would be 5e6
    assert torch.allclose(together[-3:], policy.action(0, x[-3:]), rtol=1e-2) and together.any()
