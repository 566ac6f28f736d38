"""Models with hard limits, order rules, noise from SciPy or a table, transfers, and those that
`stopping` and `switching` make. Any may have a negative discount rate."""

from dataclasses import replace

import numpy as np
import torch
from scipy import stats

import torch_rmc as rmc

from .draw import Case


def priced(build):
    """A family from a function that builds its problem."""

    def family(d):
        d.dates(3, 6, 12, *([] if build in (truck, transfer) else [30]))
        problem = build(d)
        if d.choose("negative rate", *["positive rate"] * 3) == "negative rate":
            problem = replace(problem, discount_rate=-d.about(0.03))

        def grid(coarse=False):
            points = (801, 401) if problem.dim == 1 else (101, 61)
            if build in (exercise, plant):
                points = (601, 301)
            return rmc.solve_grid(problem, points=points[coarse])

        def loss(policy):
            exact = grid()
            return exact.optimum - exact.policy_value(policy), abs(exact.optimum)

        return Case(problem, loss, lambda coarse: grid(coarse).optimum)

    family.__name__ = build.__name__
    return family


def _stock(d, impulses):
    drift, volatility, penalty = -d.about(0.5), d.about(0.4), d.penalty()
    dynamics = rmc.BrownianMotion(drift * d.unit, volatility * d.unit)
    return d.problem(
        dynamics, impulses, [d.rng.uniform(-1, 1) * d.unit], lambda t, x: penalty(d.u(x))
    )


def reserve(d):
    """A floor that binds, and may move or have a ceiling above it."""
    costs = d.about(0.5) * d.money, d.about(0.2) * d.money / d.unit
    impulses = [rmc.LinearImpulse(way, *costs) for way in ("up", "down")]
    floor, kind = d.rng.uniform(-0.4, 0.3) * d.unit, d.choose("floor", "corridor", "seasonal")
    bounds = {
        "floor": (floor, None),
        "corridor": (floor, floor + d.about(0.8) * d.unit),
        "seasonal": (lambda t: floor + 0.5 * d.unit * np.sin(t), None),
    }
    return replace(_stock(d, impulses), bounds=bounds[kind])


def reservoir(d):
    """Water is worth more the higher it stands. A flood can exceed the most that is released."""
    flood, size = d.about(1) * d.unit, d.rng.uniform(0.85, 1.2)
    inflow = stats.beta(2, d.about(3), scale=flood)
    release = rmc.LinearImpulse("down", d.about(0.4) * d.money, max_size=size * flood)
    dynamics = rmc.Transition(lambda t, x, water: x + water, noise=inflow)
    problem = d.problem(
        dynamics, [release], [flood], lambda t, x: d.money * (x[:, 0] / flood).sqrt()
    )
    return replace(problem, bounds=(0, (2.5 + 0.15 * d.steps) * flood))


def refill(d):
    """A store that trades on a price, and must be full at the last decision."""
    whole, top = d.choose("whole", "any amounts") == "whole", d.rng.randint(2, min(d.steps, 6))
    fee, last = d.about(0.03), (d.steps - 1.5) * d.dt
    trade = rmc.GeneralImpulse(
        lambda t, x, z: -d.money * (z[:, 0] * (d.u(x)).exp() + fee * z[:, 0].abs()),
        *(-2, 1, [1], whole),
    )
    dynamics = rmc.OrnsteinUhlenbeck([d.about(0.5), 0], 0, [d.about(0.2) * d.unit, 0])
    problem = d.problem(dynamics, [trade], [0, 1])
    return replace(problem, bounds=(lambda t: [None, top * (t > last)], [None, top]))


def _rules(d, typical):
    rules = {"min_size": d.about(typical), "max_size": 2.1 * d.about(2 * typical)}
    rules["multiple"] = d.about(typical / 2)
    kept = d.choose("min_size", "max_size", "multiple", "min_size max_size multiple").split()
    if kept == ["max_size"]:
        rules["max_size"] = d.about(typical)
    return {name: rules[name] * d.unit for name in kept}


def order_rules(d):
    costs = d.about(0.3) * d.money, d.about(0.2) * d.money / d.unit
    problem = _stock(d, [rmc.LinearImpulse("up", *costs, **(rules := _rules(d, 1.2)))])
    floor = "max_size" not in rules and d.choose("floor", "free") == "floor"
    return replace(problem, bounds=(-0.2 * d.unit, None) if floor else None)


def truck(d):
    """Two items share an order's cost and its room."""
    room, penalty = d.rng.uniform(1.4, 2.2), d.penalty()
    rule = d.choose("any sizes", "multiple", "min_size")
    rules = {} if rule == "any sizes" else {rule: room * d.unit / d.rng.uniform(2.5, 5)}
    order = rmc.LinearImpulse("up", d.about(1) * d.money, max_total=room * d.unit, **rules)
    drifts = [-d.about(0.35) * d.unit for _ in range(2)]
    dynamics = rmc.BrownianMotion(drifts, d.about(0.35) * d.unit, d.rng.uniform(-0.5, 0.5))
    return d.problem(dynamics, [order], [0, 0], lambda t, x: penalty(x / d.unit).sum(1))


def history(d):
    """Sales are lost when the stock runs out, and the step itself earns them."""
    kind, mean = d.choose("poisson", "gamma", "table", "two columns"), d.about(5)
    draws = np.random.default_rng(d.rng.getrandbits(32)).lognormal(
        0, 0.5, (d.rng.randint(20, 200), 2)
    )
    noise = {
        "poisson": [stats.poisson(mean), [1]],
        "gamma": [stats.gamma(d.about(3), scale=mean / 3), [1]],
        "table": [mean * draws[:, 0], [1]],
        "two columns": np.c_[mean * draws[:, 0], (draws[:, 1] / draws[:, 0]) ** 0.5],
    }[kind]
    holding, unit = d.about(0.05), 1 if kind == "poisson" else d.unit

    def step(t, x, drawn):
        sold = torch.minimum(x[:, 0] / unit, drawn[:, 0])
        left = (x[:, 0] / unit - sold).clamp(min=0)
        return left * unit, d.money * (sold * drawn[:, 1] - holding * left)

    costs = d.about(1.5) * d.money, 0.4 * d.money / unit
    order = rmc.LinearImpulse("up", *costs, integer=kind == "poisson")
    return d.problem(rmc.Transition(step, noise=noise), [order], [0])


def transfer(d):
    problem = rmc.problems.two_accounts(
        drift=d.rng.uniform(-0.5, 0.5),
        volatility=d.about(1),
        interest=d.about(0.05),
        fixed_fee=d.about(0.01),
        x0=(d.about(1), d.about(3)),
        horizon=d.about(2),
        steps=d.steps,
    )
    return problem if d.choose("no loans", "loans") == "no loans" else replace(problem, bounds=None)


def exercise(d):
    strike, rights = d.rng.uniform(0.9, 1.1), d.rng.choice([1, 1, 2, 4])
    way = 1 if d.choose("put", "call") == "call" else -1
    return rmc.stopping(
        rmc.GBM(-0.03 * way, d.about(0.15)),
        lambda t, x: d.money * way * (x[:, 0] / d.unit - strike),
        *([d.unit], d.steps * d.dt, d.steps, d.about(0.05), rights),
    )


def plant(d):
    count = d.rng.randint(2, 4)
    fuel = np.cumsum([0, *sorted(d.rng.uniform(-0.3, 0.5) for _ in range(count - 1))])
    modes = [lambda t, x, i=i: d.money * (i * d.u(x) - fuel[i]) for i in range(count)]
    costs = [[d.about(0.1) * d.money * abs(i - j) for j in range(count)] for i in range(count)]
    dynamics = rmc.OrnsteinUhlenbeck(d.about(0.5), 0, d.about(0.5) * d.unit)
    return rmc.switching(dynamics, modes, costs, [0], d.steps * d.dt, d.steps, d.about(0.05))


BUILDERS = [reserve, reservoir, refill, order_rules, order_rules, truck, history, transfer]
FAMILIES = list(map(priced, [*BUILDERS, exercise, plant]))
