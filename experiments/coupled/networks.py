"""Small networks and shared budgets, each beside a brute force that lists every joint move."""

import random
from itertools import product

import numpy as np
from scipy import stats

import torch_rmc as rmc

from .brute_force import BruteForce


class Listed(BruteForce):
    """`moves(x)` gives each joint move's change, reward and where it is allowed. `stated` is the
    problem under test."""

    def __init__(self, problem, step, laws, moves, low, high):
        unused = [rmc.LinearImpulse("up")]
        dynamics = rmc.Transition(step, noise=laws)
        super().__init__(rmc.Problem(dynamics, unused, problem.x0, *[problem.steps] * 2), low, high)
        self.stated, self.moves = problem, moves

    def _moves(self):
        x, edges = self.grid[self.states], [(self.states, self.states, 0.0 * self.states)]
        for change, reward, allowed in self.moves(x):
            y = x + change
            kept = allowed & ((y >= self.low) & (y <= self.high)).all(1) & (y != x).any(1)
            edges.append(
                (self.states[kept.numpy()], self.cell(y[kept]), (reward + 0 * y[:, 0])[kept])
            )
        starts, ends, rewards = (np.concatenate(part) for part in zip(*edges, strict=True))
        order = np.argsort(starts, kind="stable")
        return starts[order], ends[order], rewards[order]


def network(stocks, routes, steps):
    """Every stock needs a capacity, and every route a `max_size`."""
    problem, n = rmc.supply_chain(stocks, routes, steps), len(stocks)
    place, rows = problem.names.index, list(stocks.values())
    selling = [i for i, stock in enumerate(rows) if stock.demand]
    low = [-steps * int(s.demand.support()[1]) if s.demand and not s.lost else 0 for s in rows]
    high = [int(stock.capacity) for stock in rows]
    for name in problem.names[n:]:
        stock = stocks[name.split("_due_")[0]]
        most = sum(int(r.max_size) for r in routes if r.lead_time and stocks[r.target] is stock)
        low = [*low, 0]
        high = [*high, most if stock.demand and not stock.lost else min(most, int(stock.capacity))]

    def step(t, x, demand):
        following, reward = x.clone(), 0
        following[:, selling] -= demand
        for i, stock in enumerate(rows):
            left = following[:, i].clone()
            reward = reward - stock.holding * left.relu() - stock.shortage * (-left).relu()
            following[:, i] = left.clamp(min=low[i])
        for i, name in enumerate(problem.names[n:], n):
            stock, due = name.split("_due_")
            following[:, i] -= x[:, i]
            following[:, place(stock) if due == "1" else i - 1] += x[:, i]
        return following.minimum(x.new_tensor(high)), reward

    def moves(x):
        sources = [place(route.source) for route in routes if route.source]
        for sizes in product(
            *(range(0, int(r.max_size) + 1, int(r.multiple or 1)) for r in routes)
        ):
            change, cost = x.new_zeros(x.shape[1]), 0
            for route, size in zip(routes, sizes, strict=True):
                change[place(route.target + f"_due_{route.lead_time}" * (route.lead_time > 0))] += (
                    size
                )
                if route.source:
                    change[place(route.source)] -= size
                cost += route.fixed_cost * (size > 0) + route.unit_cost * size
            yield change, -cost, (x + change >= x.clamp(max=0))[:, sources].all(1)

    return Listed(problem, step, [rows[i].demand for i in selling], moves, low, high)


def shop(rng, capacity, lost=True):
    demand = stats.binom(3, rng.uniform(0.3, 0.6))
    return rmc.Stock(2, rng.uniform(0.3, 1), demand, rng.uniform(5, 15), lost, capacity)


def distribution(rng, steps):
    stocks = {
        "depot": rmc.Stock(6, rng.uniform(0.1, 0.3), capacity=12),
        "a": shop(rng, 6),
        "b": shop(rng, 6),
    }
    routes = [
        rmc.Route(None, "depot", rng.choice([0, 1]), rng.uniform(4, 12), max_size=10),
        rmc.Route("depot", "a", rng.choice([0, 1]), rng.uniform(0, 3), max_size=5),
        rmc.Route("depot", "b", 0, rng.uniform(0, 3), multiple=rng.choice([1, 2, 3]), max_size=6),
    ]
    return network(stocks, routes, steps)


def chain(rng, steps):
    stocks = {
        "plant": rmc.Stock(4, rng.uniform(0.1, 0.3), capacity=10),
        "a": shop(rng, 8, lost=False),
    }
    routes = [
        rmc.Route(None, "plant", rng.choice([0, 1, 2]), rng.uniform(0, 8), 0.2, max_size=6),
        rmc.Route("plant", "a", rng.choice([0, 1]), rng.uniform(0, 2), max_size=5),
    ]
    return network(stocks, routes, steps)


def suppliers(rng, steps):
    routes = [
        rmc.Route(
            None, "a", rng.choice([0, 1]), rng.uniform(0, 1), rng.uniform(1.5, 3), max_size=4
        ),
        rmc.Route(None, "a", rng.choice([1, 2, 3]), rng.uniform(1, 4), 0.5, rng.choice([1, 2]), 6),
    ]
    return network({"a": shop(rng, 12, rng.random() < 0.5)}, routes, steps)


def transshipment(rng, steps):
    lead, fee = rng.choice([1, 1, 0]), rng.uniform(0.2, 1.5)
    routes = [rmc.Route(None, name, lead, rng.uniform(2, 6), max_size=5) for name in "ab"]
    routes += [rmc.Route(*ends, 0, fee, 0.2, max_size=3) for ends in ("ab", "ba")]
    return network({name: shop(rng, 7, rng.random() < 0.7) for name in "ab"}, routes, steps)


def budget(rng, steps, items=3, room=7):
    """What may be spent shrinks as the store fills. The last item has a cost of its own making."""
    prices, fees = ([rng.uniform(*ends) for _ in range(items)] for ends in ((1, 2), (0, 2)))
    most, setup = rng.uniform(7, 11), rng.uniform(0, 3)
    laws = [stats.binom(3, rng.uniform(0.3, 0.6)) for _ in range(items)]

    def step(t, x, demand):
        return (x - demand).relu(), -(0.4 * (x - demand).relu() + 9 * (demand - x).relu()).sum(1)

    def overspent(t, x, z):
        return z @ x.new_tensor(prices) - most + 0.2 * x.sum(1)

    parts = [rmc.LinearImpulse("up", fees[i], coords=[i], integer=True) for i in range(items - 1)]
    parts.append(
        rmc.GeneralImpulse(lambda t, x, z: -fees[-1] * z[:, 0].sqrt(), 2, 6, [items - 1], True)
    )
    order = rmc.together(*parts, fixed_cost=setup, limit=overspent)
    dynamics = rmc.Transition(step, noise=laws)
    problem = rmc.Problem(dynamics, [order], [2] * items, steps, steps, bounds=(None, room))

    def moves(x):
        for sizes in product(*[range(room + 1)] * (items - 1), [0, 2, 3, 4, 5, 6]):
            z, cost = x.new_tensor(sizes), np.dot(fees, [*np.sign(sizes[:-1]), sizes[-1] ** 0.5])
            yield z, -setup - cost, overspent(0, x, z) <= 0

    return Listed(problem, step, laws, moves, [0] * items, [room] * items)


def crew(rng, steps, machines=4, life=5):
    """It can renew two machines a period."""
    prices, visit = [rng.uniform(1, 4) for _ in range(machines)], rng.uniform(1, 5)
    laws = [stats.binom(2, rng.uniform(0.3, 0.6)) for _ in range(machines)]

    def step(t, x, wear):
        return (x + wear).clamp(max=life), -(0.1 * x.square() + 6 * (x == life)).sum(1)

    parts = [rmc.ResetImpulse(0, lambda t, x, p=p: -p, [i]) for i, p in enumerate(prices)]
    work = rmc.together(*parts, fixed_cost=visit, limit=lambda t, x, z: (z != 0).sum(1) - 2)
    problem = rmc.Problem(rmc.Transition(step, noise=laws), [work], [0] * machines, steps, steps)

    def moves(x):
        for chosen in map(x.new_tensor, product((0, 1), repeat=machines)):
            yield -x * chosen, -visit - chosen @ x.new_tensor(prices), chosen.sum() <= 2

    return Listed(problem, step, laws, moves, [0] * machines, [life] * machines)


FAMILIES = [distribution, budget, chain, transshipment, crew, suppliers]


def drawn(seed):
    rng, family = random.Random(seed), FAMILIES[seed % len(FAMILIES)]
    exact = family(rng, rng.randint(6, 12))
    return exact, family.__name__
