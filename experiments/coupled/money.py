"""Models of cash and contracts, each with an exact answer."""

import numpy as np
import torch
from scipy import stats

import torch_rmc as rmc

from .others import Case


def earning(problem, best, paths=None):
    return Case(problem, lambda p: (best - rmc.evaluate(problem, p, paths=paths).value) / abs(best))


def treasury():
    """Three accounts, with a transfer either way between any two. Grids of 0.25 and 0.125 give
    −5.252 and −5.273, which point to −5.28."""

    def transfer(to, source):
        def effect(t, x, z):
            return -z * (torch.arange(3, device=x.device) == source)

        return rmc.LinearImpulse("both", 0.3, 0.02, coords=[to], effect=effect)

    def cost(t, x):
        return -torch.maximum(x * x.new_tensor([0.02, 0.1, 0.1]), -x).sum(1)

    correlation = [[1, -0.4, 0.3], [-0.4, 1, 0.2], [0.3, 0.2, 1]]
    flows = rmc.BrownianMotion([0.4, -0.3, -0.1], [1, 0.8, 0.6], correlation)
    transfers = rmc.together(transfer(0, 1), transfer(0, 2), transfer(1, 2))
    return earning(rmc.Problem(flows, [transfers], [4, 1, 1], 12, 12, 0, cost), -5.28)


def accounts(count=5, steps=24):
    """Flows that are correlated, and a fee for raising or lowering each account."""
    rng, ranges = np.random.default_rng(0), ((-1, 1), (1, 3), (2, 8), (2, 6))
    drift, spread, fees, overdraft = table = np.array([rng.uniform(*r, count) for r in ranges])

    def step(t, x, noise):
        drift, spread, _, overdraft = x.new_tensor(table)
        x = x + drift + spread * (0.6 * noise[:, :1] + 0.8 * noise[:, 1:])
        return x, -0.3 * torch.maximum(x, -overdraft * x).sum(1)

    move = rmc.LinearImpulse("both", 0, 0.1, fees.tolist())
    problem = rmc.Problem(rmc.Transition(step, count + 1), [move], [4] * count, steps, steps)

    def regret(policy):
        """Each account is a problem of its own, on a grid."""
        run = rmc.simulate(problem, policy, paths=2000)
        x = np.linspace(-60, 80, 2801)
        lost = 0
        best = 0
        offsets = np.arange(500, -501, -1) * (x[1] - x[0])
        for i in range(count):
            chances, value = stats.norm.pdf(offsets, drift[i], spread[i]), 0 * x
            for k in reversed(range(steps)):
                later = value + 0.3 * np.maximum(x, -overdraft[i] * x)
                longer = np.pad(later, 500, "reflect", reflect_type="odd")
                q = np.convolve(longer, chances / chances.sum(), "valid")
                up = np.minimum.accumulate((q + 0.1 * x)[::-1])[::-1] - 0.1 * x
                down = np.minimum.accumulate(q - 0.1 * x) + 0.1 * x
                value = np.minimum(q, fees[i] + np.minimum(up, down))
                at, z = run.states[:, k, i].numpy(), run.impulses[:, k, i].numpy()
                made = np.interp(at + z, x, q) + fees[i] * (z != 0) + 0.1 * abs(z)
                lost += np.mean(made - np.interp(at, x, value))
            best += np.interp(4, x, value)
        return lost / best

    return Case(problem, regret)


def hedge(up=1.1, down=0.9, steps=3, strike=100, aversion=1):
    """A sold call on a binomial tree. The state is the price, the shares and the wealth. A perfect
    hedge has a utility of −1."""
    chance, rises = (1 - down) / (up - down), np.arange(steps + 1)
    payoffs = (100 * up**rises * down ** (steps - rises) - strike).clip(0)

    def step(t, x, rise):
        price, shares, wealth = x.T
        change = price * (down - 1 + (up - down) * rise[:, 0])
        return torch.stack([price + change, shares, wealth + shares * change], 1)

    def utility(x):
        return -(aversion * ((x[:, 0] - strike).relu() - x[:, 2])).exp()

    x0 = [100, 0, stats.binom.pmf(rises, steps, chance) @ payoffs]
    trade = rmc.LinearImpulse("both", coords=[1], bounds=(0, 1))
    dynamics = rmc.Transition(step, noise=stats.bernoulli(chance))
    return earning(rmc.Problem(dynamics, [trade], x0, steps, steps, 0, None, utility), -1, 4096)


def take_or_pay(days=30, most=7, least=160, cap=230, integer=False):
    """Gas at a fixed price: up to `most` a day, and from `least` to `cap` in all."""
    logs, volumes = np.linspace(-1.5, 1.5, 1201), np.arange(cap + 1)
    chances = stats.norm.pdf(logs, 0.98 * logs[:, None], 0.04)
    chances /= chances.sum(1, keepdims=True)
    value, margin = np.tile(np.where(volumes < least, -1e9, 0), (len(logs), 1)), 30 * np.expm1(logs)
    for _ in range(days):
        q = np.c_[chances @ value, np.full((len(logs), most), -1e9)]
        value = np.max([q[:, volumes + z] + z * margin[:, None] for z in range(most + 1)], 0)

    def step(t, x, noise):
        return torch.cat([0.98 * x[:, :1] + 0.04 * noise, x[:, 1:]], 1)

    take = rmc.GeneralImpulse(lambda t, x, z: 30 * z[:, 0] * x[:, 0].expm1(), 0, most, [1], integer)
    bounds = [None, lambda t: least * (t > days - 1.5)], [None, cap]
    problem = rmc.Problem(rmc.Transition(step, 1), [take], [0, 0], days, days, bounds=bounds)
    return earning(problem, value[len(logs) // 2, 0], 100_000)


def long_memory(lags=100, steps=30, keep=0.95):
    """Stopping on a state that holds the last shocks, newest first. The payoff is their fading
    sum, which moves by a law of one dimension, as no shock is forgotten within the horizon."""

    def payoff(t, x):
        return (x @ keep ** torch.arange(x.shape[1]).to(x)).relu()

    shifting = rmc.Transition(lambda t, x, noise: torch.cat([noise, x[:, :-1]], 1), 1)
    summed = rmc.Transition(lambda t, x, noise: keep * x + noise, 1)
    twin = rmc.stopping(summed, payoff, [0], steps, steps, 0.02)
    best = rmc.solve_grid(twin, axes=[np.linspace(-20, 20, 801), [0, 1]], nodes=41).optimum
    return earning(rmc.stopping(shifting, payoff, [0] * lags, steps, steps, 0.02), best)
