"""A battery on recorded prices, many products, warm starts and sensitivities.

python experiments/from_data.py battery:paths=300 products:count=300 "warm:name='storage'" greeks
"""

import argparse
import inspect
import time
import warnings
from functools import partial

import numpy as np
import torch
from gallery import parse
from scipy import stats

import torch_rmc as rmc

HOURS, ROOM, FEE, MEMORY, SHOCK = 24, 4, 1.0, 0.8, 0.15
SEASON = np.log(40) + 0.3 * np.sin(2 * np.pi * (np.arange(HOURS + 1) - 6) / HOURS)


def prices(rng, count):
    """Those of the hours 1 to 24."""
    factor = np.zeros((count, HOURS + 1))
    for k in range(HOURS):
        factor[:, k + 1] = MEMORY * factor[:, k] + SHOCK * rng.normal(size=count)
    return np.exp(SEASON + factor)[:, 1:]


def battery_on(dynamics):
    trade = rmc.GeneralImpulse(lambda t, x, z: -x[:, 0] * z[:, 0] - FEE, -1, 1, [1], integer=True)
    x0, bounds = [np.exp(SEASON[0]), 0], ([None, 0], [None, ROOM])
    return rmc.Problem(dynamics, [trade], x0, HOURS, HOURS, bounds=bounds)


def longstaff_schwartz(paths):
    """A cubic in the price for each hour and level, fitted to what the paths went on to earn."""
    now, fits = np.c_[np.full(len(paths), np.exp(SEASON[0])), paths] / 40 - 1, {}
    earned, levels = np.zeros((len(paths), ROOM + 1)), np.arange(ROOM + 1)

    def best(k, price, level):
        reached = (level[..., None] + [0, -1, 1]).clip(0, ROOM)
        size = reached - level[..., None]
        paid = -40 * (price[:, None, None] + 1) * size - FEE * (size != 0)
        later = np.take_along_axis((np.vander(price, 4) @ fits[k])[:, None], reached, 2)
        choice = (paid + later).argmax(2)[..., None]
        return (np.take_along_axis(table, choice, 2)[..., 0] for table in (reached, paid))

    for k in reversed(range(HOURS)):
        fits[k] = np.linalg.lstsq(np.vander(now[:, k], 4), earned)[0]
        reached, paid = best(k, now[:, k], np.tile(levels, (len(paths), 1)))
        earned = paid + np.take_along_axis(earned, reached, 1)

    def action(k, x):
        price, level = x[:, 0].numpy() / 40 - 1, x[:, 1:].numpy().astype(int)
        return np.c_[0 * price, next(best(k, price, level)) - level]

    return action


def battery(seed, paths=300):
    def true_step(t, x, noise):
        k = round(t)
        factor = MEMORY * (x[:, :1].log() - SEASON[k]) + SHOCK * noise
        return torch.cat([(SEASON[k + 1] + factor).exp(), x[:, 1:]], 1)

    data = prices(np.random.default_rng(seed), paths)
    true = battery_on(rmc.Transition(true_step, 1))
    recorded = rmc.Transition(
        lambda t, x, row: torch.cat([row, x[:, 1:]], 1), noise=rmc.Paths(data)
    )
    problem, began = battery_on(recorded), time.process_time()
    policy, rival = rmc.solve(problem, seed=seed), longstaff_schwartz(data[: round(0.8 * paths)])
    seconds, stated = time.process_time() - began, rmc.evaluate(problem, policy)
    grid = rmc.solve_grid(true, axes=[np.geomspace(5, 300, 301), range(ROOM + 1)], nodes=41)
    ours, theirs = (grid.policy_value(rule) for rule in (policy, rival))
    return (
        f"{ours / grid.optimum:.2%} of the best, and the regression {theirs / grid.optimum:.2%}; "
        f"earns {ours:.2f}, stated as {stated.value:.2f} ± {stated.stderr:.2f}; held out, "
        f"{rmc.compare(problem, policy, rival)}; {seconds:.0f} s"
    )


def shop(steps):
    """After the stock come a product's mean demand, order cost, holding and shortage cost."""

    def step(t, x, noise):
        left = x[:, 0] - x[:, 1] * (1 + 0.3 * noise[:, 0])
        return torch.cat([left[:, None], x[:, 1:]], 1), -torch.maximum(
            x[:, 3] * left, -x[:, 4] * left
        )

    order = rmc.GeneralImpulse(lambda t, x, z: -x[:, 2], 0, coords=[0])
    return rmc.Problem(rmc.Transition(step, 1), [order], [0, 10, 30, 1, 9], steps, steps)


def regrets(problem, policy, starts):
    """By a recursion for each product, on a grid in units of its mean demand."""
    nodes = torch.linspace(-4, 26, 601, dtype=torch.float64)
    edges = torch.cat([nodes[:1] - 99, (nodes[1:] + nodes[:-1]) / 2, nodes[:1] + 99])
    chances = torch.special.ndtr((edges - nodes[:, None] + 1) / 0.3).diff(dim=1)
    _, mean, fee, holding, shortage = starts.T[..., None]
    cost = (mean * torch.maximum(holding * nodes, -shortage * nodes)) @ chances.T
    # The policy is asked about these stocks. Lower ones get the lowest's target, and higher wait.
    asked = slice(60, 180)
    states = starts.repeat_interleave(len(nodes[asked]), 0)
    states[:, 0], best, ours = (mean * nodes[asked]).flatten(), 0 * cost, 0 * cost
    for k in reversed(range(problem.steps)):
        q = cost + best @ chances.T
        best = q.minimum(fee + q.flip(1).cummin(1).values.flip(1))
        z = torch.zeros_like(q)
        with warnings.catch_warnings(action="ignore"):  # of stocks that no path reaches
            z[:, asked] = policy.action(k, states)[:, 0].view(len(q), -1) / mean
        z[:, :60] = (z[:, 60:61] + nodes[60] - nodes[:60]) * (z[:, 60:61] > 0)
        place = ((nodes + z - nodes[0]) / 0.05).clamp(0, len(nodes) - 2.001)
        q = cost + ours @ chances.T
        low, high, next_ = (q.gather(1, place.long() + i) for i in (0, 1, 2))
        bend = (low - 2 * high + next_) * place.frac() * (place.frac() - 1) / 2
        ours = low.lerp(high, place.frac()) + bend + fee * (z > 0)
    return (ours / best - 1)[:, 80]


def product_table(seed, count):
    rng, ranges = np.random.default_rng(seed), ((3, 30), (10, 100), (0.5, 2), (4, 20))
    table = [stats.loguniform(*ends).rvs(count, random_state=rng) for ends in ranges]
    return torch.tensor(np.c_[np.zeros(count), *table])


def products(seed, count=300, steps=12):
    problem, starts, began = shop(steps), product_table(seed, count), time.process_time()
    policy = rmc.solve(problem, starts=starts, seed=seed)
    seconds = time.process_time() - began
    lost = regrets(problem, policy, starts[:300])
    passes = policy.diagnostics.passes
    return f"mean {lost.mean():.2%} lost, worst {lost.max():.2%}; {seconds:.0f} s, {passes} passes"


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def warm(seed, name):
    """With its first volatility or cost 5% larger."""
    make = getattr(rmc.problems, name)
    key, default = next(
        (key, p.default)
        for key, p in inspect.signature(make).parameters.items()
        if "volatility" in key or "cost" in key
    )
    earlier, problem = rmc.solve(make(), seed=seed + 1), make(**{key: 1.05 * default})
    (cold, slow), (policy, quick) = (
        timed(rmc.solve, problem, seed=seed, initial=i) for i in (None, earlier)
    )
    found = rmc.compare(problem, policy, cold, paths=8192)
    size = abs(found.b.value)
    return (
        f"{key}: {found.difference / size:+.3%} ± {found.stderr / size:.3%}, "
        f"{quick:.1f} s for {slow:.1f} s"
    )


def greeks(seed):
    def put(spot=36, volatility=0.2, strike=40):
        return rmc.stopping(
            rmc.GBM(0.06, volatility), lambda t, x: strike - x[:, 0], [spot], 1, 12, 0.06
        )

    lines, cash = [], partial(rmc.problems.cash, horizon=10, steps=50)
    for model, given, axes in (
        (put, {"spot": 36, "volatility": 0.2}, [np.geomspace(5, 200, 601), [0, 1]]),
        (cash, {"fixed_cost": 2, "unit_cost": 0.5}, None),
    ):
        policy, solving = timed(rmc.solve, model(**given), seed=seed)
        found, seconds = timed(rmc.sensitivities, model, policy, **given)
        for name, value in given.items():
            up, down = (
                rmc.solve_grid(model(**given | {name: value * f}), axes=axes).optimum
                for f in (1.01, 0.99)
            )
            exact = (up - down) / (0.02 * value)
            lines.append(
                f"{name} {found.parameters[name]}, {found.parameters[name].value / exact - 1:+.2%}"
            )
        lines.append(f"x0 {found.x0[0]}; {seconds:.1f} s, and the solve {solving:.1f} s")
    return "\n    ".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for case in arguments.cases:
        name, parameters = parse(case)
        for seed in arguments.seeds:
            print(f"{case}, seed {seed}: {globals()[name](seed, **parameters)}", flush=True)
