"""Models that no brute force can hold, or that are no lattice, each with an exact answer."""

import random
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from exact import regret_along_paths
from scipy import stats

import torch_rmc as rmc


class Case(NamedTuple):
    problem: rmc.Problem
    regret: Callable
    stationary: bool = False
    starts: torch.Tensor | None = None


def late_demand(lead=5, steps=8):
    """Three units are wanted in the last period alone. The noise is never used."""

    def step(t, x, unused):
        left = x[:, :1] - 3 * (t == steps - 1)
        following = torch.cat([left.relu() + x[:, 1:2], x[:, 2:], 0 * left], 1)
        return following, -torch.maximum(left, -40 * left)[:, 0]

    order = rmc.LinearImpulse("up", 4, 10, coords=[lead], integer=True)
    problem = rmc.Problem(rmc.Transition(step, 1), [order], [0] * (lead + 1), steps, steps)
    return Case(problem, lambda policy: rmc.evaluate(problem, policy, paths=2).value / -34 - 1)


def serial():
    """Four stages in a row, from Alvo, Russo and Kanoria. Clark and Scarf's optimum is 6.899.

    Each has its stock, then what is on its way, and last a slot for today's order.
    """
    stocks, slots = [0, 2, 6, 11], [1, 5, 10, 13]

    def step(t, x, noise):
        taken = torch.column_stack([(5 + 2 * noise).relu(), x[:, slots[:3]]])
        left = x[:, stocks] - taken
        following = x.roll(-1, 1).index_fill(1, torch.tensor(slots), 0)
        cost = left.relu() @ x.new_tensor([1, 0.5, 0.2, 0.1]) + 4 * (-left[:, 0]).relu()
        return following.index_add(1, torch.tensor(stocks), left), -cost

    def available(t, x):
        return torch.nn.functional.pad(x[:, stocks[1:]].relu(), (0, 1), value=30)

    order = rmc.GeneralImpulse(lambda t, x, z: 0, 0, available, coords=slots)
    x0 = [5.0 * (i not in slots) for i in range(14)]
    problem = rmc.Problem(rmc.Transition(step, 1), [order], x0, 200, 200)

    def regret(policy):
        run = rmc.simulate(replace(problem, horizon=560, steps=560), policy, paths=4000)
        return float(run.running_rewards[:, 60:].mean()) / -6.899 - 1

    return Case(problem, regret, stationary=True)


def trading(assets=5, steps=20):
    """Holdings, and the decaying signals of their returns (Gârleanu and Pedersen, 2013)."""
    rng, n = np.random.default_rng(0), assets
    loadings = rng.normal(size=(n, 2))
    risk = torch.tensor(0.3 * loadings @ loadings.T + np.diag(rng.uniform(0.4, 1, n)))
    memory, impact = torch.tensor(rng.uniform(0.6, 0.95, n)), 2 * risk + torch.eye(n)
    news = (1 - memory**2).sqrt()

    def half_square(rows, matrix):
        return (rows @ matrix.to(rows) * rows).sum(1) / 2

    def step(t, x, noise):
        held, signals = x.split(n, 1)
        earned = (held * signals).sum(1) - half_square(held, risk)
        return torch.cat([held, signals * memory.to(x) + noise * news.to(x)], 1), earned

    trade = rmc.GeneralImpulse(lambda t, x, z: -half_square(z, impact), coords=list(range(n)))
    problem = rmc.Problem(rmc.Transition(step, n), [trade], [0] * 2 * n, steps, steps)

    def regret(policy):
        """By Riccati's recursion a decision loses a quadratic form in its error."""
        run, ones = rmc.simulate(problem, policy, paths=2000), torch.ones_like(memory)
        earning = torch.block_diag(-risk, 0 * risk) + ones.diag(n) + ones.diag(-n)
        decay, value, optimum, lost = torch.cat([ones, memory]), 0 * earning, 0, 0
        for k in reversed(range(steps)):
            optimum += value.diag()[n:] @ news**2 / 2
            q = earning + decay[:, None] * value * decay
            best = torch.linalg.solve(curvature := impact - q[:n, :n], q[:n])
            lost += half_square(
                run.impulses[:, k, :n] - run.states[:, k] @ best.T, curvature
            ).mean()
            value = q + q[:n].T @ best
        return float(lost / optimum)

    return Case(problem, regret)


def repricing(products=10, steps=30, seed=0):
    """Correlated gaps between prices and their ideals, and one menu cost for any change. In the
    right axes only the length of the gap matters (Alvarez and Lippi, 2014)."""
    rng, n, menu = np.random.default_rng(seed), products, 6.0 * products
    mixing = torch.tensor(np.eye(n) + 0.5 * rng.normal(size=(n, n)) / n**0.5)
    ideal, unmixing = torch.tensor(rng.uniform(5, 20, n)), mixing.inverse()

    def size(x):
        return ((x - ideal.to(x)) @ unmixing.to(x)).square().sum(1)

    problem = rmc.Problem(
        rmc.Transition(lambda t, x, noise: x + noise @ mixing.to(x), n),
        [rmc.GeneralImpulse(lambda t, x, z: -menu)],
        ideal.tolist(),
        steps,
        steps,
        0.02,
        lambda t, x: -size(x),
    )

    def regret(policy):
        nodes = np.linspace(0, (20 * n + 100) ** 0.5, 700) ** 2
        below = stats.ncx2.cdf((nodes[1:] + nodes[:-1]) / 2, n, nodes[:, None] + 1e-12)
        chances = np.diff(below, prepend=0, append=1)
        run, value, lost = rmc.simulate(problem, policy, paths=2000), 0 * nodes, 0
        for k in reversed(range(steps)):
            q = -nodes + np.exp(-0.02) * chances @ value
            value, x = np.maximum(q, q[0] - menu), run.states[:, k]
            best = np.maximum(np.interp(size(x), nodes, q), q[0] - menu)
            made = (
                np.interp(size(x + run.impulses[:, k]), nodes, q)
                + run.impulse_rewards[:, k].numpy()
            )
            lost = np.exp(-0.02) * lost + np.mean(best - made)
        return lost / -value[0]

    return Case(problem, regret)


def lot_sizing(seed=0, noise=None, steps=12):
    """Random demands, with no noise, or one that is multiplied by `noise`."""
    rng = random.Random(seed)
    demands = [rng.uniform(10, 90) for _ in range(steps)]
    fees = [rng.uniform(60, 160) for _ in range(steps)]
    problem = rmc.problems.lot_sizing(demands=demands, order_costs=fees)
    best = [0]
    for end in range(1, steps + 1):
        held = [np.dot(demands[i:end], range(end - i)) for i in range(end)]
        best.append(min(best[i] + fees[i] + held[i] for i in range(end)))
    if noise is not None:
        noisy = rmc.Transition(lambda t, x, shock: x - demands[round(t)] + noise * shock, 1)
        problem = replace(problem, dynamics=noisy)
    # With noise this overstates the loss, as no policy then does as well as without.
    return Case(
        problem, lambda policy: rmc.evaluate(problem, policy, paths=512).value / -best[-1] - 1
    )


def _on_a_grid(problem, levels, prices=401):
    @cache
    def grid():
        with warnings.catch_warnings(action="ignore"):
            return rmc.solve_grid(problem, axes=[np.linspace(-1.4, 1.4, prices), levels])

    def regret(policy):
        return regret_along_paths(policy, grid(), lambda x: x)[0] / abs(grid().optimum)

    return Case(problem, regret)


def minimum_total(least=8, prices=401):
    """A swing contract under which `least` must have been bought by the last day."""
    swing = rmc.problems.swing()
    last = swing.horizon - 1.5 * swing.dt
    return _on_a_grid(
        replace(swing, bounds=([None, lambda t: least * (t > last)], None)), range(11), prices
    )


def final_level(level=6):
    """A store that must be handed back at `level`."""
    store = rmc.problems.storage(steps=26)
    last = store.horizon - 1.5 * store.dt
    low, high = ([None, lambda t, end=end: level if t > last else end] for end in (0, 12))
    return _on_a_grid(replace(store, bounds=(low, high)), range(13))


def long_lead(lead=3, steps=12, order=None, blind=False, step=None):
    """Backlogs, and by default any amounts at a fixed cost. Only the stock with all on its way
    matters. A `step` says the same as the Brownian motion in other words."""

    def cost(y, periods):
        mean, spread = 5 * periods, 1.5 * periods**0.5
        u = (y - mean) / spread
        density = (-u.square() / 2).exp() / (2 * np.pi) ** 0.5
        return spread * (u + 10 * (density - u * torch.special.ndtr(-u)))

    order, x0 = [order or rmc.LinearImpulse("up", 10)], torch.tensor(18.0)
    plain = rmc.Problem(
        rmc.BrownianMotion(-5, 1.5), order, [18], steps, steps, 0, lambda t, x: -cost(x[:, 0], 1)
    )
    position = replace(
        plain,
        horizon=steps - lead,
        steps=steps - lead,
        running_reward=lambda t, x: -cost(x[:, 0], lead + 1),
    )
    if blind or step:
        step = step or (lambda t, x, e: x - 5 + 1.5 * e)
        plain = replace(plain, dynamics=rmc.Transition(step, 1))
    problem = rmc.delayed(without_gradients(plain) if blind else plain, {0: lead})

    def regret(policy):
        """Each order is judged by the twin problem of that one sum. The last ones never arrive."""
        grid, run = rmc.solve_grid(position), rmc.simulate(problem, policy, paths=4096)
        best = grid.optimum - sum(float(cost(x0, n + 1)) for n in range(lead))
        x, z, lost = run.states.sum(2, keepdim=True), run.impulses.sum(2, keepdim=True), 0
        for k in range(steps - lead):
            lost += (grid.value(k, x[:, k]) - grid.q(k, x[:, k] + z[:, k])).mean()
        return float(lost - run.impulse_rewards.sum(1).mean()) / -best

    return Case(problem, regret)


def by_the_truck(lead=3, steps=12):
    """Each load of 12, or part of one, has a cost."""
    trucks = rmc.GeneralImpulse(lambda t, x, z: -4 - 6 * (z[:, 0] / 12 - 1e-9).ceil(), 0)
    return long_lead(lead, steps, trucks)


def whole_units(lead=3, steps=12):
    """At a concave cost."""
    order = rmc.GeneralImpulse(lambda t, x, z: -6 - z[:, 0].sqrt(), 0, integer=True)
    return long_lead(lead, steps, order)


def without_gradients(problem):
    """As a simulator that is not written in torch would be."""

    def blind(function):
        def plain(*given):
            return function(*(g.detach() if torch.is_tensor(g) else g for g in given))

        return function and plain

    dynamics = replace(problem.dynamics, step=blind(problem.dynamics.step))
    return replace(problem, dynamics=dynamics, running_reward=blind(problem.running_reward))


def two_stages(lead=1, steps=20, unit=1):
    """A depot's order pays only if a shipment takes it on. No optimum is known."""
    stocks = {
        "depot": rmc.Stock(holding=0.3),
        "shop": rmc.Stock(30 * unit, 1, stats.norm(10 * unit, 3 * unit), 9),
    }
    routes = [rmc.Route(None, "depot", lead, 40 * unit), rmc.Route("depot", "shop", 1, 5 * unit)]
    return rmc.supply_chain(stocks, routes, steps)
