import math
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
import torch
from models import level, pair

import torch_rmc as rmc

UP = [rmc.LinearImpulse("up", 1)]


def final_states(dynamics, x0, horizon=2, steps=2):
    problem = rmc.Problem(dynamics, UP, x0, horizon, steps)
    return rmc.simulate(problem, None, paths=100_000).states[:, -1]


def assert_moments(x, mean, covariance):
    assert np.allclose(x.mean(0), mean, atol=4 * float(x.std(0).max()) / len(x) ** 0.5)
    assert np.allclose(x.T.cov(), covariance, atol=0.02 * np.max(covariance))


def test_gbm_is_exact_and_correlated():
    x = final_states(rmc.GBM([0.1, -0.2], [0.3, 0.2], [[1, -0.6], [-0.6, 1]]), [1, 2])
    assert_moments(x.log(), [0.11, math.log(2) - 0.44], [[0.18, -0.072], [-0.072, 0.08]])


def test_zero_volatility_is_deterministic():
    x = final_states(rmc.BrownianMotion([1, -1], [0.5, 0]), [0, 3])
    assert_moments(x, [2, 1], [[0.5, 0], [0, 0]])
    assert (x[:, 1] == 1).all()


def test_mean_reversion_is_exact_with_unequal_rates():
    x = final_states(rmc.OrnsteinUhlenbeck([2, 0], 1, 1, 0.5), [3, 0], steps=1)
    cross = 0.5 * (1 - math.exp(-4)) / 2
    assert_moments(x, [1 + 2 * math.exp(-4), 0], [[(1 - math.exp(-8)) / 4, cross], [cross, 2]])


def test_matrix_diffusion_and_time_dependent_drift():
    matrix = torch.tensor([[1.0, 0, 1], [0, 2, 1]])
    dynamics = rmc.SDE(lambda t, x: t + 0 * x, lambda t, x: matrix.expand(len(x), 2, 3), 4)
    assert_moments(final_states(dynamics, [0, 0]), [1.75, 1.75], 2 * (matrix @ matrix.T).numpy())


def test_euler_steps_converge_at_first_order():
    def error(substeps):
        dynamics = rmc.SDE(lambda t, x: -x, lambda t, x: 0, substeps)
        return abs(float(final_states(dynamics, [1], 1, 1)[0]) - math.exp(-1))

    assert error(8) / error(16) == pytest.approx(2, rel=0.05)


def test_a_simulator_may_update_in_place():
    def step(t, x, noise):
        x += 1
        return x

    run = rmc.simulate(rmc.Problem(rmc.Transition(step, 0), UP, [0], 3, 3), None, paths=1)
    assert run.states.flatten().tolist() == [0, 1, 2, 3]


def test_a_problem_is_frozen():
    with pytest.raises(FrozenInstanceError):
        level().steps = 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rmc.GBM(0, -0.1), "GBM volatility must not be negative, got -0.1"),
        (lambda: rmc.GBM(math.nan, 0.1), "GBM drift must be finite"),
        (lambda: rmc.GBM(0, 1, [[1, 0.5], [0.2, 1]]), "correlation must be symmetric"),
        (lambda: rmc.GBM(0, 1, [[0.5, 0], [0, 1]]), "ones on its diagonal"),
        (lambda: rmc.GBM(0, 1, [[1, 2], [2, 1]]), "between -1 and 1"),
        (lambda: level(dynamics=rmc.GBM(0, 1, -0.9), x0=[1, 1, 1]), "semi-definite"),
        (lambda: level(dynamics=rmc.GBM(0, 1, np.eye(2))), r"expected \(1, 1\)"),
        (lambda: level(dynamics=rmc.GBM([0, 0], 1)), "drift .* has 2 entries"),
        (lambda: rmc.LinearImpulse("upp"), "did you mean 'up'"),
        (lambda: rmc.LinearImpulse("up", -1), "fixed_cost must not be negative"),
        (lambda: rmc.LinearImpulse("up", bounds=(2, 1)), "bounds are crossed"),
        (lambda: rmc.GeneralImpulse(max, lower=2, upper=1), "limits are crossed"),
        (lambda: rmc.GeneralImpulse(3), "reward must be a function"),
        (lambda: level([rmc.LinearImpulse("up", coords=[1])]), "x0 has dimension 1"),
        (lambda: pair([rmc.LinearImpulse("up", unit_cost=[1, 2, 3])]), "unit_cost has 3 entries"),
        (lambda: level(steps=0), "steps must be at least 1"),
        (lambda: level(steps=2.5), "steps must be a whole number"),
        (lambda: level(horizon=0), "horizon must be positive"),
        (lambda: level(dynamics="gbm"), "dynamics must be a GBM"),
        (lambda: rmc.problems.replenishment("12D_CaseMM"), "did you mean '12D_CaseMMM'"),
    ],
)
def test_bad_descriptions_are_refused_when_made(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def general(reward=lambda t, x, z: -1, **limits):
    return {"impulses": [rmc.GeneralImpulse(reward, **limits)]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"running_reward": lambda t, x: x[:, 0] - x},
            r"running_reward .* \(3, 3\), expected \(3,\)",
        ),
        ({"running_reward": lambda t, x: x.sum()}, r"running_reward returned shape \(\)"),
        ({"running_reward": lambda t, x: np.exp(x[:, 0])}, "running_reward calls NumPy"),
        ({"running_reward": lambda x: x}, "running_reward must take 2 arguments"),
        ({"running_reward": lambda t, x: 1 if x > 0 else 0}, "torch.where"),
        ({"running_reward": lambda t, x: x @ torch.ones(1)}, "mixes float types"),
        ({"running_reward": lambda t, x: x.sqrt()}, r"NaN at step \d in state \[-"),
        ({"running_reward": lambda t, x: 1 / (t - 1 + 0 * x)}, "infinity at step 2"),
        ({"terminal_reward": lambda x: None}, "terminal_reward returned NoneType"),
        ({"dynamics": rmc.Transition(lambda t, x, e: np.array(x.tolist()), 1)}, "NumPy array"),
        ({"dynamics": rmc.Transition(lambda t, x, e: x + e[:, 0], 1)}, "Transition step .* shape"),
        ({"dynamics": rmc.SDE(lambda t, x: 0, lambda t, x: (x - 1).log())}, r"SDE\) returned NaN"),
        (general(lambda t, x, z: z.expand(-1, 2)), r"impulses\[0\] .* reward returned shape"),
        (general(lambda t, x, z: z.sqrt()), "NaN at step .* with impulse"),
        (general(lower=lambda t, x: 2, upper=lambda t, x: 1), "crossed in every state"),
    ],
)
def test_mistakes_in_user_functions_are_named(changes, message):
    with pytest.raises(rmc.ModelError, match=message):
        rmc.solve(level(**changes))


def test_a_column_of_rewards_is_not_broadcast():
    column = level(running_reward=lambda t, x: -(x**2))
    assert rmc.evaluate(column, None, paths=256) == rmc.evaluate(level(), None, paths=256)
