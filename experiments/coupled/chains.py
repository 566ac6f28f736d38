"""Supply chains with exact answers, drawn from a seed."""

import numpy as np
from scipy import interpolate, optimize, signal, sparse, stats

import torch_rmc as rmc

from .others import Case


class _Programme:
    """A mixed-integer programme whose variables are at least zero."""

    def __init__(self):
        self.costs, self.whole, self.tops, self.entries, self.ends = [], [], [], [], []

    def variable(self, cost, whole=False, top=np.inf):
        self.costs.append(cost), self.whole.append(whole), self.tops.append(top)
        return len(self.costs) - 1

    def require(self, terms, low, high):
        self.entries += [(len(self.ends), column, factor) for column, factor in terms]
        self.ends.append((low, high))

    def least(self):
        rows, columns, factors = zip(*self.entries, strict=True)
        matrix = sparse.coo_array((factors, (rows, columns)), (len(self.ends), len(self.costs)))
        return optimize.milp(
            self.costs,
            integrality=self.whole,
            bounds=optimize.Bounds(0, self.tops),
            constraints=optimize.LinearConstraint(matrix, *np.transpose(self.ends)),
            options={"mip_rel_gap": 1e-9},
        ).fun


def certain(stocks, routes, steps):
    """Whole demands that are known, at stocks that ship nothing."""
    programme, flows = _Programme(), {(name, t): [] for name in stocks for t in range(steps)}
    ample = 100 + 2 * sum(steps * (s.demand or 0) + s.start for s in stocks.values())
    for route, t in ((route, t) for route in routes for t in range(steps)):
        pack = route.multiple or 1
        packs = programme.variable(route.unit_cost * pack, whole=True)
        used = programme.variable(route.fixed_cost, whole=True, top=1)
        programme.require([(packs, pack), (used, -(route.max_size or ample))], -np.inf, 0)
        flows.get((route.source, t), []).append((packs, pack))
        flows.get((route.target, t + route.lead_time), []).append((packs, -pack))
    for name, stock in stocks.items():
        demand, carried = stock.demand or 0, []
        for t in range(steps):
            left = programme.variable(stock.holding)
            short = programme.variable(stock.shortage, top=demand if stock.lost else ample * demand)
            net = stock.start * (t == 0) - demand
            programme.require([(left, 1), (short, -1), *carried, *flows[name, t]], net, net)
            carried = [(left, -1)] + [(short, 1)] * (not stock.lost)
    problem, best = rmc.supply_chain(stocks, routes, steps), programme.least()
    return Case(problem, lambda policy: rmc.evaluate(problem, policy, paths=2).value / -best - 1)


def known(seed):
    """One or two depots and two to four shops, whose demands are a few units or a few hundred."""
    rng = np.random.default_rng(seed)
    size = int(rng.choice([3, 10, 100]))
    depots = [f"depot{i}" for i in range(rng.integers(1, 3))]
    demands = {f"shop{i}": int(rng.integers(size, 2 * size)) for i in range(rng.integers(2, 5))}
    stocks, routes = {}, []
    for depot in depots:
        stocks[depot] = rmc.Stock(int(rng.integers(0, 2 * sum(demands.values()))), 0.2)
    for shop, demand in demands.items():
        stocks[shop] = rmc.Stock(demand, 1, demand, 9, lost=bool(rng.integers(2)))
    for depot in depots:
        lead, fee = int(rng.integers(2)), size * int(rng.integers(2, 8))
        routes.append(rmc.Route(None, depot, lead, fee, multiple=size if rng.integers(2) else None))
    for i, shop in enumerate(demands):
        for j, depot in enumerate(depots):
            if j == i % len(depots) or rng.random() < 0.5:
                lead, fee = int(rng.integers(2)), size * int(rng.integers(3))
                routes.append(rmc.Route(depot, shop, lead, fee, int(rng.integers(3)) / 2))
    return certain(stocks, routes, int(rng.integers(2, 7)))


class _Line:
    """Functions of a stock, on an even grid."""

    def __init__(self, low, high, mean, spread):
        self.mean, self.spread, self.gap = mean, spread, spread / 20
        self.x = np.arange(low, high, self.gap)

    def after(self, values, periods):
        """Their mean after the demand of so many periods."""
        if not periods:
            return values
        law = stats.norm(periods * self.mean, periods**0.5 * self.spread)
        reach = int((law.mean() + 7 * law.std()) / self.gap) + 1
        chances = law.pdf(np.arange(-reach, reach + 1) * self.gap)
        longer = np.pad(values, reach, "reflect", reflect_type="odd")
        return signal.fftconvolve(longer, chances / chances.sum(), "valid")

    def mean_at(self, values, stocks):
        return interpolate.make_interp_spline(self.x, values, 1)(stocks).mean()


def in_a_row(leads, holding, shortage, fee, mean, spread, steps, start, paths=20_000):
    """Stages from the shop upwards, with normal demand and a fee at the top. Clark and Scarf's
    (1960) decomposition gives the optimum, and what each decision loses."""
    names, top = [f"stage{i}" for i in range(len(leads))], len(leads) - 1
    stocks = dict(zip(names, map(rmc.Stock, start, holding), strict=True))
    stocks[names[0]] = rmc.Stock(start[0], holding[0], stats.norm(mean, spread), shortage)
    fees = [0] * top + [fee]
    routes = list(map(rmc.Route, [*names[1:], None], names, leads, fees))
    problem = rmc.supply_chain(stocks, routes, steps)
    line = _Line(-mean * (steps + 2), mean * (steps + sum(leads) + 6) + sum(start), mean, spread)
    charges = [line.after(np.maximum(holding[0] * line.x, -shortage * line.x), 1)] * steps
    best, tables = 0, {}
    for i, (lead, above) in enumerate(zip(leads, [*holding[1:], 0], strict=True)):
        value = 0 * line.x
        for t in reversed(range(steps)):
            q = line.after(value, 1) - above * line.x
            q = q + line.after(charges[t + lead], lead) if t + lead < steps else q
            value = np.minimum(q, fees[i] + np.minimum.accumulate(q[::-1])[::-1])
            tables[i, t] = q, value, np.minimum.accumulate(q) - q.min()
        unavoidable = sum(line.after(charges[t], t) for t in range(lead))
        best += line.mean_at(value + unavoidable, sum(start[: i + 1]))
        charges = [above * line.x + tables[i, t][2] for t in range(steps)]
    stages = np.array([names.index(name.partition("_")[0]) for name in problem.names])
    echelons = stages[:, None] <= np.arange(len(leads))

    def regret(policy):
        run, lost = rmc.simulate(problem, policy, paths=paths, seed=7), 0
        x, z = run.states.numpy(), run.impulses.numpy()
        for (i, t), (q, value, starved) in tables.items():
            y = x[:, t] + z[:, t]
            was, now = x[:, t] @ echelons[:, i], y @ echelons[:, i]
            lost += line.mean_at(q, now) - line.mean_at(value, was)
            lost += fees[i] * np.mean(now - was > 1e-5 * mean)
            lost -= line.mean_at(starved, now + y[:, i + 1]) if i < top else 0
        return lost / best

    return Case(problem, regret)


def row_of(seed):
    """Two or three stages, lead times of 0 to 3, and a spread of 1% to 25% of the mean demand."""
    rng = np.random.default_rng(seed)
    leads = rng.integers(0, 4, rng.integers(2, 4)).tolist()
    mean, shortage = float(rng.choice([5, 40, 750])), float(rng.choice([4, 9, 19]))
    fee, spread = (mean * float(rng.choice(shares)) for shares in ([0, 0.5, 2], [0.01, 0.1, 0.25]))
    start = [mean * (lead + (i == 0)) for i, lead in enumerate(leads)]
    return leads, [1, 0.4, 0.15][: len(leads)], shortage, fee, mean, spread, 16, start


def is_steady_with_a_fee(seed):
    _, _, _, fee, mean, spread, *_ = row_of(seed)
    return fee > 0 and spread < 0.05 * mean


def serial(seed):
    return in_a_row(*row_of(seed))


def unrelated(items=3, steps=12):
    """Items in one network that share nothing. Its optimum is the sum of theirs, by recursion."""
    rng, stocks, routes, best = np.random.default_rng(items), {}, [], 0
    x = np.arange(-80, 121)
    for i in range(items):
        law = stats.poisson(rng.uniform(1, 6))
        fee = rng.uniform(5, 30)
        shortage = rng.uniform(4, 12)
        stocks[f"item{i}"] = rmc.Stock(4, 1, law, shortage)
        routes.append(rmc.Route(None, f"item{i}", fixed_cost=fee))
        chances, value = law.pmf(x[:, None] - x), 0.0 * x
        chances[:, 0] += 1 - chances.sum(1)
        for _ in range(steps):
            q = chances @ (value + np.maximum(x, -shortage * x))
            value = np.minimum(q, fee + np.minimum.accumulate(q[::-1])[::-1])
        best += value[x == 4].item()
    problem = rmc.supply_chain(stocks, routes, steps)
    # The tables' values are sums, and the tests check that they are what the policy earns.
    return Case(problem, lambda policy: policy.diagnostics.simulated_value / -best - 1)


def long_chain(steps=48):
    """Four stages with empty pipelines, whose first periods cost far more than the rest."""
    return in_a_row([1, 3, 4, 2], [1, 0.5, 0.2, 0.1], 39, 0, 5, 1.5, steps, [5] * 4, paths=1000)
