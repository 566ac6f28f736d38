"""Up to 20 factors drive one or two prices, and impulses move a level.

The solver gets every factor, and in a third of the cases a model with no gradient in them. The
exact answer comes from a programme on the prices' logs that shares no code with the package.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

import torch_rmc as rmc

from .draw import Case


class Factors:
    """Each log price is a weighted sum of its own group of factors, which revert at one rate."""

    def __init__(self, d, most_prices):
        self.count = d.rng.choice([1, 2, 3, 5, 10, 20])
        self.prices = d.rng.randint(1, min(most_prices, self.count))
        self.logged = d.choose("sum", "product") == "product"
        self.opaque = d.choose("smooth", "smooth", "no gradient") == "no gradient"
        d.tags.append(f"{self.count} factors for {self.prices} prices")
        self.weights = torch.zeros(self.count, self.prices, dtype=torch.float64)
        for i in range(self.count):
            self.weights[i, i % self.prices] = d.about(1)
        self.weights /= self.weights.norm(dim=0)
        horizon = d.steps * d.dt
        rates = [d.rng.choice([0, d.about(2), d.about(5)]) / horizon for _ in range(self.prices)]
        self.keep = torch.tensor([math.exp(-rate * d.dt) for rate in rates], dtype=torch.float64)
        self.spread = torch.tensor([d.about(0.3) for _ in rates], dtype=torch.float64)  # at the end
        self.shock = self.spread / (self.keep[:, None] ** (2 * torch.arange(d.steps))).sum(1).sqrt()
        self.x0 = [float(self.logged)] * self.count

    def logs(self, x):
        own = (x.detach() if self.opaque else x)[:, : self.count]
        return (own.log() if self.logged else own) @ self.weights.to(x)

    def dynamics(self, leak):
        group = torch.arange(self.count) % self.prices
        keep, shock = self.keep[group], self.shock[group]

        def step(t, x, noise):
            own = x[:, :-1].log() if self.logged else x[:, :-1]
            own = keep.to(x) * own + shock.to(x) * noise
            moved = torch.cat([own.exp() if self.logged else own, x[:, -1:] * (1 - leak)], 1)
            return moved.detach() if self.opaque else moved

        return rmc.Transition(step, self.count)


@dataclass
class Programme:
    """Backward induction on a grid of log prices and `levels`. Each function takes prices
    `(..., prices)` and levels that broadcast: `move(t, p, old, new)` is minus infinity where a move
    is not allowed."""

    factors: Factors
    problem: rmc.Problem
    levels: torch.Tensor
    move: object
    running: object
    terminal: object
    leak: float

    def optimum(self, coarse):
        own = replace(self, levels=self.levels[::2]) if coarse and self.leak else self
        own.solve(coarse)
        x = torch.tensor([self.problem.x0], dtype=torch.float64)
        logs = self.factors.logs(x)
        return float(
            own.best(0, logs.exp(), x[:, -1], own.q(0, logs.exp(), own.continuation(0, logs)))
        )

    def solve(self, coarse=False):
        f, problem = self.factors, self.problem
        points = (400 if f.prices == 1 else 100) // (1 + coarse) + 1
        self.axes = [torch.linspace(-6, 6, points, dtype=torch.float64) * s for s in f.spread]
        prices = torch.cartesian_prod(*self.axes).view(-1, f.prices).exp()
        value = self.terminal(prices[:, None], self.levels) + 0 * prices[:, :1] * self.levels
        self.tables = []
        for k in reversed(range(problem.steps)):
            value = self.at_levels(value, (self.levels * (1 - self.leak)).expand_as(value))
            table = value.view(*[points] * f.prices, -1)
            for i, axis in enumerate(self.axes):
                kernel = (-(((axis - f.keep[i] * axis[:, None]) / f.shock[i]) ** 2) / 2).softmax(1)
                table = torch.tensordot(kernel, table, ([1], [i])).movedim(0, i)
            self.tables.insert(0, table * math.exp(-problem.discount_rate * problem.dt))
            q = self.q(k, prices, self.tables[0].flatten(0, -2))
            value = torch.stack([self.best(k, prices, old, q) for old in self.levels], 1)

    def q(self, k, prices, continuation):
        running = self.running(k * self.problem.dt, prices[:, None], self.levels)
        return continuation + running * self.problem.dt

    def best(self, k, prices, old, q):
        old = old.expand(len(q))[:, None]
        moves = self.move(k * self.problem.dt, prices[:, None], old, self.levels) + q
        return moves.amax(1).maximum(self.at_levels(q, old)[:, 0])

    def at_levels(self, table, where):
        first = torch.bucketize(where.contiguous(), self.levels[1:-1], right=True)
        share = (where - self.levels[first]) / self.levels.diff()[first]
        return table.gather(1, first).lerp(table.gather(1, first + 1), share)

    def continuation(self, k, logs):
        from scipy.interpolate import interpn

        axes = [axis.numpy() for axis in self.axes]
        found = interpn(
            axes, self.tables[k].numpy(), logs.numpy(), bounds_error=False, fill_value=None
        )
        return torch.from_numpy(found)

    def loss(self, policy):
        """Summed along the policy's paths: what each decision gives up under the exact values."""
        self.solve()
        problem, lost, optima = self.problem, 0, []
        run = rmc.simulate(problem, policy, paths=2**17 // max(8, problem.steps))
        for k in range(problem.steps):
            x, logs = run.states[:, k], self.factors.logs(run.states[:, k])
            q = self.q(k, logs.exp(), self.continuation(k, logs))
            best = self.best(k, logs.exp(), x[:, -1], q)
            own = self.at_levels(q, x[:, -1:] + run.impulses[:, k, -1:])[:, 0]
            gap = (best - own - run.impulse_rewards[:, k]).clamp(min=0)
            lost += math.exp(-problem.discount_rate * k * problem.dt) * float(gap.mean())
            optima.append(float(best[0]))
        return lost, abs(optima[0])


def _case(d, f, impulses, levels, start, move, running=None, terminal=None, leak=0):
    def of_state(reward):
        return reward and (lambda *a: reward(*a[:-1], f.logs(a[-1]).exp(), a[-1][:, -1]))

    dynamics, x0 = f.dynamics(leak), [*f.x0, start]
    problem = d.problem(dynamics, impulses, x0, of_state(running), of_state(terminal))
    rewards = running or (lambda t, p, level: 0), terminal or (lambda p, level: 0)
    levels = torch.as_tensor(levels, dtype=torch.float64)
    programme = Programme(f, problem, levels, move, *rewards, leak)
    return Case(problem, programme.loss, programme.optimum)


def _only(allowed, reward):
    return torch.where(allowed, reward, -math.inf)


def stopping(d):
    """One right or several, on the dearest, the cheapest or the mean of the prices."""
    d.dates(2, 4, 8, 12, 25, 50)
    f, rights, strike = Factors(d, 2), d.rng.choice([1, 1, 2, 5]), d.rng.uniform(0.85, 1.15)
    blend = getattr(torch, d.choose("amax", "amin", "mean"))
    kind = d.choose("put", "call", "straddle", "capped call")
    d.tags.append(f"{rights} rights")

    def payoff(p):
        gap = blend(p, -1) - strike
        shapes = {
            "put": -gap,
            "call": gap,
            "straddle": gap.abs(),
            "capped call": gap.clamp(max=0.3),
        }
        return d.money * shapes[kind].clamp(min=0)

    use = rmc.ResetImpulse(0, lambda t, x: payoff(f.logs(x).exp()) * x[:, -1], coords=[f.count])
    if rights > 1:
        use = rmc.GeneralImpulse(
            lambda t, x, z: -z[:, 0] * payoff(f.logs(x).exp()),
            lambda t, x: -x[:, -1].clamp(max=1),
            0,
            coords=[f.count],
            integer=True,
        )
    return _case(
        *(d, f, [use], range(rights + 1), rights),
        move=lambda t, p, old, new: _only(new == old - 1, payoff(p)),
        terminal=lambda p, level: payoff(p) * level.clamp(max=1),
    )


def store(d):
    """Buy and sell into a store, in whole units or in any amount."""
    d.dates(5, 12, 20, 30)
    kind = d.choose("whole", "whole", "fractions", "odd fractions", "convex costs", "leaking")
    f, top = Factors(d, 2 if kind == "whole" else 1), d.rng.choice([3, 6, 12])
    up, down = (d.rng.randint(1, 3) for _ in range(2))
    if kind == "odd fractions":
        up, down = (d.rng.randint(7, 25) / 10 for _ in range(2))
    fee, spread, season = d.rng.choice([0, d.about(0.05)]), d.about(0.02), d.rng.choice([0, 0.2])
    bend, salvage = d.about(0.03) * (kind == "convex costs"), d.rng.uniform(0.3, 1)

    def trade(t, p, size):
        price = p.mean(-1) * (1 + season * math.cos(2 * t))
        return -d.money * (size * price + spread * size.abs() + bend * size**2 + fee)

    def move(t, p, old, new):
        return _only((new - old <= up + 1e-9) & (old - new <= down + 1e-9), trade(t, p, new - old))

    impulse = rmc.GeneralImpulse(
        lambda t, x, z: trade(t, f.logs(x).exp(), z[:, 0]),
        lambda t, x: (-x[:, -1]).clamp(-down, 0),
        lambda t, x: (top - x[:, -1]).clamp(0, up),
        coords=[f.count],
        integer=kind == "whole",
    )
    levels = np.linspace(0, top, top * (1 if kind in ("whole", "fractions") else 10) + 1)
    start, leak = d.rng.randint(1, top), d.about(0.02) * (kind == "leaking")
    if leak:  # it shifts the kinks, and a grid without them would fault a policy that finds them
        kinks = np.arange(top) / (1 - leak) ** np.array([[1], [2]])
        levels = np.union1d(levels.round(9), kinks.clip(max=top).round(9))
    return _case(
        *(d, f, [impulse], levels, start, move),
        terminal=lambda p, level: d.money * salvage * p.mean(-1) * level,
        leak=leak,
    )


def modes(d):
    """A plant that earns on one price and may pay another, and is set to a mode by resets."""
    d.dates(5, 12, 25, 60)
    f, count, fee = Factors(d, 2), d.rng.randint(2, 5), d.about(0.06)
    base, rise, shut = d.rng.uniform(0.75, 1.05), d.about(0.06), d.rng.choice([1, 0.2])

    def profit(t, p, mode):
        fuel = p[..., -1] if f.prices > 1 else 1
        return d.money * mode * (p[..., 0] - (base + rise * (mode - 1)) * fuel)

    def cost(old, new):
        return -d.money * fee * torch.where(new > old, 1 + (new - old) / 2, shut)

    impulses = [
        rmc.ResetImpulse(m, lambda t, x, m=m: cost(x[:, -1], x[:, -1] * 0 + m), coords=[f.count])
        for m in range(count)
    ]
    return _case(d, f, impulses, range(count), 0, lambda t, p, old, new: cost(old, new), profit)


def expansion(d):
    """A capacity that wears out earns on a price, and grows without limit at a lump cost."""
    d.dates(5, 12, 25)
    f, power, fee = Factors(d, 1), d.rng.uniform(0.3, 0.55), d.about(0.15)
    unit_cost, shape = d.about(1.5), {"linear": 1, "concave": 0.9}[d.choose("linear", "concave")]

    def cost(size):
        return -d.money * (fee + unit_cost * size.abs() ** shape)

    return _case(
        *(d, f, [rmc.GeneralImpulse(lambda t, x, z: cost(z[:, 0]), 0, coords=[f.count])]),
        *(np.geomspace(0.02, 2000, 241), d.about(0.6)),
        move=lambda t, p, old, new: _only(new > old, cost(new - old)),
        running=lambda t, p, size: d.money * p[..., 0] * size**power,
        terminal=lambda p, size: 2 * d.money * p[..., 0] * size**power,
        leak=1 - math.exp(-d.about(0.12) * d.dt),
    )
