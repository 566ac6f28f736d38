"""Problems of one and two dimensions, which the grid solver prices."""

import math
from dataclasses import replace
from functools import cache

import torch

import torch_rmc as rmc

from .draw import Case

TWISTS = ["never", "always", "no fixed cost", "no discount", "deep start", "constant"]


def grids(problem, tags):
    """A function that gives the fine grid, or a coarse one. Jumps in the noise need many nodes."""

    @cache
    def grid(coarse):
        points, nodes = (801, 401)[coarse], ((1201, 401) if "jumps" in tags else (301, 151))[coarse]
        if "regime" in tags:
            points, nodes = [points, 9], ([15, 201], [11, 101])[coarse]
        elif {"constant", "count"} & set(tags[1:]):
            points = [points, 9]
        elif problem.dim == 2:
            points, nodes = ([141, 51], [71, 35])[coarse], (19, 13)[coarse]
        return rmc.solve_grid(problem, points=points, nodes=nodes)

    return grid


def on_a_grid(build):
    """A family from a function that builds its problem."""

    def family(d):
        d.dates(1, 2, 5, 12, 20, 30, *([] if build is two_coordinates else [30, 50, 50, 100, 500]))
        d.twist = d.choose(*TWISTS, *["plain"] * 4)
        problem, constant = build(d), 0
        if d.twist == "constant":
            level, running = 1e6 * d.money, problem.running_reward or (lambda t, x: 0)
            problem = replace(problem, running_reward=lambda t, x: level + running(t, x))
            rate = problem.discount_rate * d.dt
            constant = sum(level * d.dt * math.exp(-rate * k) for k in range(d.steps))

        exact = grids(problem, d.tags)

        def loss(policy):
            grid = exact(False)
            size = abs(grid.optimum - constant)
            gain = grid.optimum - rmc.evaluate(problem, None, paths=2048).value
            return grid.optimum - grid.policy_value(policy), gain if size < gain / 10 else size

        return Case(problem, loss, lambda coarse: exact(coarse).optimum)

    family.__name__ = build.__name__
    return family


def for_ever(d):
    """One rule for all times, priced over a horizon that discounting makes as good as endless."""
    d.steps, d.dt = 60, d.rng.uniform(0.2, 0.8)
    while True:
        d.tags.clear()
        d.origin = 0
        problem = d.rng.choice([tracking, production, harvest])(d)
        if "seasonal" not in d.tags:
            break
    rate = d.about(0.08) / d.dt
    problem = replace(problem, discount_rate=rate, terminal_reward=None)
    steps = round(9 / rate / d.dt)

    def loss(policy):
        grid = rmc.solve_grid(replace(problem, horizon=steps * d.dt, steps=steps), points=601)
        return grid.optimum - grid.policy_value(policy), abs(grid.optimum)

    exact = grids(problem, d.tags)
    return Case(problem, loss, lambda coarse: exact(coarse).optimum, stationary=True)


def tracking(d):
    """Keep a level near zero."""
    d.origin = d.unit * d.rng.choice([0, 0, -40, 300])
    ways = {"up": ["up"], "down": ["down"], "both": ["up", "down"]}[d.choose("up", "down", "both")]
    drift = {("up",): -1, ("down",): 1}.get(tuple(ways), 0.3) * d.about(0.4) * d.unit
    volatility, jump = d.about(0.5) * d.unit, d.about(1) * d.unit
    kind = d.choose("brownian", "reverting", "seasonal", "jumps")

    def jumps(t, x, noise):
        shock = volatility * math.sqrt(d.dt) * noise + jump * (noise > 2) - jump * (noise < -1.7)
        return x + drift * d.dt + shock

    dynamics = {
        "brownian": rmc.BrownianMotion(drift, volatility),
        "reverting": rmc.OrnsteinUhlenbeck(d.about(0.4), d.origin + 5 * drift, volatility),
        "seasonal": rmc.SDE(
            lambda t, x: drift * (1 + 2 * math.sin(2 * t)), lambda t, x: volatility
        ),
        "jumps": rmc.Transition(jumps, 1),
    }[kind]
    bounds = (-0.2, 0.3) if d.choose("free", "free", "bounded") == "bounded" else (None, None)
    unit_cost = d.about(0.3) * (0.01 if d.twist == "always" else 1)
    impulses = d.impulses(ways, d.fixed_cost(0.5), unit_cost, bounds)
    start = (-20 if "up" in ways else 20) if d.twist == "deep start" else d.rng.uniform(-0.5, 0.5)
    penalty = d.penalty()
    return d.problem(dynamics, impulses, [d.x(start)], lambda t, x: penalty(d.u(x)))


def production(d):
    """Invest in a capacity that wears out."""
    power, season = d.rng.uniform(0.3, 0.6), 0.5 * (d.choose("steady", "seasonal") == "seasonal")
    bounds = (None, d.about(1.5) if d.choose("free", "free", "bounded") == "bounded" else None)
    most = d.about(1.5) if d.choose("smooth", "kinked") == "kinked" else math.inf

    def profit(t, x):
        return d.money * (1 + season * math.cos(t)) * d.u(x).clamp(max=most) ** power

    return d.problem(
        rmc.GBM(-d.about(0.15), d.about(0.2)),
        d.impulses(["up"], d.fixed_cost(0.3), d.about(1.2), bounds),
        [d.x(0.01 if d.twist == "deep start" else d.about(1))],
        profit,
        lambda x: 2 * d.money * d.u(x) ** power,
    )


def harvest(d):
    """Take from a stock that is lost for good at zero, or fell it and start again."""
    drift, volatility, fee = d.about(0.4), d.about(0.3), d.fixed_cost(0.15)
    start = [d.x(15 if d.twist == "deep start" else d.about(0.8))]
    kind = d.choose("absorbing", "frozen", "reset")
    if kind == "reset":
        felling = rmc.ResetImpulse(d.x(0.3), lambda t, x: d.money * (d.u(x) - 0.3 - fee))
        dynamics = rmc.OrnsteinUhlenbeck(drift, d.x(2), volatility * d.unit)
        return d.problem(dynamics, [felling], start)

    def step(t, x, noise):
        moved = x + d.unit * (drift * d.dt + volatility * math.sqrt(d.dt) * noise)
        return torch.where(x > 0, moved.clamp(min=0) if kind == "absorbing" else moved, x)

    payout = rmc.LinearImpulse("down", fee * d.money, -d.money / d.unit, bounds=(0, None))
    return d.problem(
        rmc.Transition(step, 1), [payout], start, None, lambda x: 0.8 * d.money * d.u(x)
    )


def two_coordinates(d):
    """A level to keep near an aim, beside a second coordinate."""
    kind = d.choose("moving aim", "regime", "constant", "count", "both controlled")
    drift, volatility, penalty = -d.about(0.4), d.about(0.5), d.penalty()
    fixed, unit_cost = d.fixed_cost(0.5), d.about(0.3)
    start = d.x(-10 if d.twist == "deep start" else 0.2)
    dynamics = rmc.BrownianMotion([drift * d.unit, 0], [volatility * d.unit, 0])

    def off_aim(t, x):
        return penalty(d.u(x) - x[:, 1])

    def switching(t, x, noise):
        level = x[:, 0] + d.unit * (
            3 * drift * x[:, 1] * d.dt + volatility * d.dt**0.5 * noise[:, 0]
        )
        return torch.stack([level, torch.where(noise[:, 1] > 1.2, 1 - x[:, 1], x[:, 1])], 1)

    if kind == "count":
        limited = rmc.GeneralImpulse(
            lambda t, x, z: -d.money * (fixed + unit_cost * z[:, 0] / d.unit),
            lower=[0, -1],
            upper=lambda t, x: torch.stack([x[:, 1] * 0 + 30 * d.unit, x[:, 1].sign() - 2], 1),
        )
        return d.problem(dynamics, [limited], [start, 3], lambda t, x: penalty(d.u(x)))
    if kind == "both controlled":
        costs = [unit_cost * d.money / d.unit, unit_cost * d.money]
        item_cost = d.money * 0.1 * (d.choose("shared cost", "item costs") == "item costs")
        return d.problem(
            rmc.BrownianMotion([drift * d.unit, -0.5], [volatility * d.unit, 0.4]),
            [rmc.LinearImpulse("up", fixed * d.money, costs, item_cost)],
            [start, 0],
            lambda t, x: penalty(d.u(x)) - d.money * x[:, 1] ** 2,
        )
    if kind == "moving aim":
        volatilities = [volatility * d.unit, d.about(0.4)]
        dynamics = rmc.OrnsteinUhlenbeck([0.2, d.about(0.7)], [d.x(-2), 0], volatilities, 0.3)
    elif kind == "regime":
        dynamics = rmc.Transition(switching, 2)
    ways = ["up"] if d.choose("up", "both") == "up" else ["up", "down"]
    return d.problem(dynamics, d.impulses(ways, fixed, unit_cost, coords=[0]), [start, 1], off_aim)
