"""Derivatives of the optimal value, against closed forms and differences of exact optima."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torch_rmc as rmc
from torch_rmc import Route, Stock


def call(price=40.0, volatility=0.2):
    """With no dividend it is never exercised early, so Black and Scholes give its value."""
    return rmc.stopping(rmc.GBM(0.05, volatility), lambda t, x: x[:, 0] - price, [40], 1, 4, 0.05)


def test_delta_and_vega_against_black_and_scholes():
    found, d1 = rmc.sensitivities(call, rmc.solve(call()), price=40, volatility=0.2), 0.35
    assert found.x0[0].value == pytest.approx(stats.norm.cdf(d1), rel=0.01)
    assert found.parameters["volatility"].value == pytest.approx(40 * stats.norm.pdf(d1), rel=0.015)
    assert found.parameters["price"].value == pytest.approx(
        -np.exp(-0.05) * stats.norm.cdf(0.15), rel=0.015
    )


@pytest.mark.slow
def test_a_chance_that_only_flips_a_flag_has_its_slope():
    """Ruin ends an income of one a period, and no gradient sees that."""

    def firm(chance):
        def step(t, x, luck):
            return torch.stack([x[:, 0] - 1, x[:, 1] * (luck[:, 0] > chance)], 1)

        dynamics = rmc.Transition(step, noise=stats.uniform())
        order = rmc.LinearImpulse("up", 9, coords=[0])
        return rmc.Problem(dynamics, [order], [0, 1], 3, 3, 0, lambda t, x: (x[:, 1] > 0) + chance)

    found = rmc.sensitivities(firm, rmc.solve(firm(0.2), effort=0.1), chance=0.2).parameters
    assert found["chance"].value == pytest.approx(
        3 - 1 - 2 * 0.8, abs=0.01 + 3 * found["chance"].stderr
    )


@pytest.mark.slow
def test_sensitivities_to_costs_and_to_a_limit_against_the_grid():
    def stock(fee=2.0, drift=-1.0, most=2.5):
        order = rmc.LinearImpulse("up", fee, 0.1, max_size=most)
        dynamics = rmc.BrownianMotion(drift, 0.5)
        return rmc.Problem(dynamics, [order], [0.5], 5, 5, 0.1, lambda t, x: -x[:, 0].square())

    def best(**change):
        return rmc.solve_grid(stock(**change), axes=[np.linspace(-8, 6, 701)]).optimum

    given = {"fee": 2.0, "drift": -1.0, "most": 1.5}
    found = rmc.sensitivities(stock, rmc.solve(stock(**given)), **given).parameters
    for name, value in given.items():
        up, down = (best(**given | {name: value + shift}) for shift in (0.02, -0.02))
        assert found[name].value == pytest.approx((up - down) / 0.04, rel=0.02), name


def restocking(fee=4.0, mean=2.0):
    def step(t, x, demand):
        return (x - demand).relu(), -((x - demand).relu() / 2 + 6 * (demand - x).relu())

    order = rmc.LinearImpulse("up", fee, integer=True, bounds=(0, 15))
    return rmc.Problem(rmc.Transition(step, noise=stats.poisson(mean)), [order], [3], 6, 6)


@pytest.mark.slow
def test_sensitivities_where_the_policy_and_the_noise_jump():
    def best(**change):
        return rmc.solve(restocking(**change), surrogate="table").diagnostics.network_value

    found = rmc.sensitivities(restocking, rmc.solve(restocking()), fee=4, mean=2).parameters
    assert found["fee"].value == pytest.approx((best(fee=4.01) - best(fee=3.99)) / 0.02, rel=0.015)
    assert found["mean"].value == pytest.approx(
        (best(mean=2.01) - best(mean=1.99)) / 0.02, rel=0.02
    )


def newsvendor(rng):
    low, holding, shortage = rng.uniform(5, 20), rng.uniform(0.2, 1), rng.uniform(6, 12)

    def model(limit):
        shop = Stock(0, holding, stats.uniform(low, low), shortage, True, limit)
        return rmc.supply_chain({"shop": shop}, [Route(None, "shop", unit_cost=1)], 1)

    def best(limit):
        left, short = ((limit - end) ** 2 / (2 * low) for end in (low, 2 * low))
        return -limit - holding * left - shortage * short

    return model, best, low * rng.uniform(1.1, 1.5)


def shared(rng):
    prices, tops = rng.uniform(3, 15, 3), rng.uniform(1, 3, 3)

    def model(limit):
        parts = [rmc.LinearImpulse("up", 0, 1, coords=[i], max_size=tops[i]) for i in range(3)]
        sell = rmc.together(*parts, limit=lambda t, x, z: z.sum(1) - limit)
        still = rmc.BrownianMotion([0] * 3, 1)
        return rmc.Problem(
            still, [sell], [0] * 3, 1, 1, terminal_reward=lambda x: x @ x.new_tensor(prices)
        )

    def best(limit):
        return -optimize.linprog(1 - prices, [[1] * 3], [limit], bounds=np.c_[0 * tops, tops]).fun

    return model, best, tops[prices.argmax()] + tops[prices.argsort()[1]] / 2


def on_a_grid(rng, kind):
    fee, drift = rng.uniform(0.2, 1), rng.uniform(0.8, 1.4)

    def model(limit):
        rules = {"size": {"max_size": limit}, "target": {"bounds": (None, limit)}}.get(kind, {})
        return rmc.Problem(
            *(rmc.BrownianMotion(-drift, 0.4), [rmc.LinearImpulse("both", fee, 0.1, **rules)]),
            *([0], 4, 4, 0.1, lambda t, x: -(x[:, 0] - 2).square()),
            bounds=(None, limit) if kind == "bound" else None,
        )

    def best(limit):
        axis = np.union1d(np.linspace(-8, 6, 701), [limit])
        return rmc.solve_grid(model(limit), axes=[axis]).optimum

    return model, best, rng.uniform(1, 1.4)


def known_demand(rng):
    def model(limit):
        shop = Stock(holding=1, demand=limit, shortage=9, lost=True)
        return rmc.supply_chain({"shop": shop}, [Route(None, "shop", unit_cost=2)], 2)

    return model, lambda limit: -4 * limit, rng.uniform(3, 9)


LIMITS = {"capacity": newsvendor, "shared": shared, "known demand": known_demand}
LIMITS |= {kind: partial(on_a_grid, kind=kind) for kind in ("size", "target", "bound")}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name == "shared")) for name in LIMITS]
)
def test_the_shadow_price_of_a_limit_that_binds(name, seed=0):
    model, best, limit = LIMITS[name](np.random.default_rng(seed))
    policy = rmc.solve(model(limit))
    found = rmc.sensitivities(model, policy, limit=limit).parameters["limit"]
    right = (best(1.01 * limit) - best(0.99 * limit)) / (0.02 * limit)
    assert found.value == pytest.approx(right, rel=0.03, abs=3 * found.stderr)
    assert found.stderr < 0.08 * abs(right)  # so that half of it could not pass


def test_a_shared_limit_on_whole_units():
    def model(most):
        parts = [
            rmc.LinearImpulse("up", 0, 1, coords=[i], integer=True, max_size=2) for i in (0, 1)
        ]
        sell = rmc.together(*parts, limit=lambda t, x, z: z.sum(1) - most)
        still = rmc.Transition(lambda t, x, noise: (x, 12 * x[:, 0] + 8 * x[:, 1]), 0)
        return rmc.Problem(still, [sell], [0, 0], 1, 1)

    found = rmc.sensitivities(model, rmc.solve(model(3)), most=3)
    assert found.parameters["most"].value == pytest.approx(7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["demand", "capacity", "lead"])
def test_a_whole_parameter_changes_by_one(name):
    def model(demand, capacity, lead):
        stocks = {
            "shop": Stock(2, 1, demand, 9, lost=True),
            "kiosk": Stock(2, 0.2, [0, 2, 6], 9, True, capacity),
        }
        routes = [Route(None, "shop", lead, unit_cost=1), Route(None, "kiosk", fixed_cost=2)]
        return rmc.supply_chain(stocks, routes, 4)

    given = {"demand": 4, "capacity": 4, "lead": 1}
    less, more = (
        rmc.solve(model(**given | {name: given[name] + way})).diagnostics.network_value
        for way in (-1, 1)
    )
    found = rmc.sensitivities(
        partial(model, **given), rmc.solve(model(**given)), **{name: given[name]}
    )
    assert more != less and found.parameters[name].value == pytest.approx(
        (more - less) / 2, rel=0.01
    )
