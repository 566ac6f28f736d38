"""Stocks: with a pipeline, with demand that is known, and several side by side."""

import math
from dataclasses import replace

import numpy as np
import torch
from exact import Chain

import torch_rmc as rmc

from .draw import Case

_MOST_ORDERED, _MOST_ON_HAND = 14, 45
_PRICED_STEPS = 30


def pipeline(d):
    """Lost sales with a lead time, or goods that perish. Stationary, in whole units."""
    length, mean, penalty = d.rng.randint(1, 3), d.rng.uniform(1.5, 4), d.about(6)
    fee, discount = d.rng.choice([0, 0, d.about(3)]), d.rng.choice([1, 0.99, 0.95])
    if d.choose("lost sales", "perishable") == "perishable":
        length, unit_cost = max(length, 2), d.about(penalty / 4)
        problem = rmc.problems.perishable(life=length, mean_demand=mean, penalty=penalty)
        tops = [_MOST_ORDERED] * length
    else:
        problem = rmc.problems.lost_sales(lead_time=length, mean_demand=mean, penalty=penalty)
        tops, unit_cost = [_MOST_ON_HAND] + [_MOST_ORDERED] * (length - 1), 0
    bounds = (0, _MOST_ORDERED if fee or d.choose("limit", "no limit") == "limit" else None)
    d.tags.append(f"length {length}, fixed cost {fee:.1f}, discount {discount}")
    order = rmc.LinearImpulse("up", fee, unit_cost, coords=[length], bounds=bounds, integer=True)
    problem = replace(problem, impulses=[order], discount_rate=-math.log(discount))

    def loss(policy):
        chain = Chain(problem, tops, _MOST_ORDERED)
        optimum = chain.value()
        return optimum - chain.value(policy), abs(optimum)

    def over_its_horizon(coarse):
        return Chain(problem, tops, _MOST_ORDERED).optimum_over(_PRICED_STEPS)

    short = replace(problem, horizon=_PRICED_STEPS, steps=_PRICED_STEPS)
    return Case(problem, loss, over_its_horizon, stationary=True, short=short)


def known_demand(d):
    """Lot sizes with no noise, against the recursion of Wagner and Whitin."""
    d.steps = d.rng.choice([4, 8, 12, 24])
    demands = [d.about(50) * d.unit for _ in range(d.steps)]
    fees = [d.about(100) * d.money for _ in demands]
    holding = d.about(1) * d.money / d.unit
    problem = rmc.problems.lot_sizing(
        demands=demands, order_costs=fees, holding_cost=holding, backlog_cost=30 * holding
    )

    def optimum(coarse=False):
        best = [0]
        for end in range(1, d.steps + 1):
            held = [holding * np.dot(demands[i:end], range(end - i)) for i in range(end)]
            best.append(min(best[i] + fees[i] + held[i] for i in range(end)))
        return -best[-1]

    def loss(policy):
        return optimum() - rmc.evaluate(problem, policy, paths=2).value, -optimum()

    return Case(problem, loss, optimum)


def side_by_side(d):
    """Unlike stocks that share nothing, which the solver is not told."""
    d.dates(3, 6, 10)
    count, penalty = d.rng.choice([3, 4, 6]), d.penalty()
    d.tags.append(f"{count} stocks")
    drifts, volatilities, fees, costs = (
        [d.about(v) for _ in range(count)] for v in (-0.4, 0.4, 0.3, 0.2)
    )

    def stocks(*items):
        def of(values, scale):
            return [values[i] * scale for i in items]

        dynamics = rmc.BrownianMotion(of(drifts, d.unit), of(volatilities, d.unit))
        order = rmc.LinearImpulse("up", 0, of(costs, d.money / d.unit), of(fees, d.money))
        return rmc.Problem(
            *(dynamics, [order], [0] * len(items), d.steps * d.dt, d.steps, 0.05),
            running_reward=lambda t, x: penalty(x / d.unit).sum(1),
        )

    return _separate(stocks, count, d.unit)


def changing_fees(d):
    """Four such stocks with little noise, kinked costs, and demands and fees that keep changing."""
    d.steps, shortage = d.rng.choice([6, 8, 12]), d.about(6)
    demands, fees = (
        torch.tensor([[d.about(usual) for _ in range(4)] for _ in range(d.steps)]).double()
        for usual in (0.5, 1)
    )

    def stocks(*items):
        def step(t, x, noise):
            left = x / d.unit - demands[round(t), items] * (1 + 0.1 * noise)
            return left * d.unit, -d.money * torch.maximum(left, -shortage * left).sum(1)

        def reward(t, x, z):
            return -d.money * ((z != 0) * fees[round(t), items]).sum(1)

        order = rmc.GeneralImpulse(reward, lower=0)
        dynamics = rmc.Transition(step, len(items))
        return rmc.Problem(dynamics, [order], [0] * len(items), d.steps, d.steps, 0.05)

    return _separate(stocks, 4, d.unit)


def _separate(stocks, count, unit):
    """The case of `stocks(*items)`, judged by a grid for each item."""

    def loss(policy):
        run, lost, optimum = rmc.simulate(policy.problem, policy, paths=8192), 0, 0
        discounts = torch.exp(-0.05 * run.times[:-1])
        for i in range(count):
            grid = rmc.solve_grid(stocks(i), axes=[np.linspace(-12, 8, 801) * unit])
            optimum += grid.optimum
            for k, discount in enumerate(discounts):
                x, z = run.states[:, k, i], run.impulses[:, k, i]
                lost += discount * (grid.value(k, x) - grid.q(k, x + z)).mean()
        return float(lost - run.impulse_rewards.mean(0) @ discounts), abs(optimum)

    def total(coarse):
        axes = [np.linspace(-12, 8, 1001 if coarse else 2001) * unit]
        return sum(rmc.solve_grid(stocks(i), axes=axes).optimum for i in range(count))

    return Case(stocks(*range(count)), loss, total)
