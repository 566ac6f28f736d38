"""Regret on a seeded draw of varied one- and two-dimensional problems, with default settings.

    python experiments/varied_problems.py --first 3000 --count 60

Regret is the loss against the grid solver, over |optimum|. A constant added to the reward is
taken out of that optimum first. Where the optimum is under a tenth of the gain over never
acting, the gain is the divisor.
"""

import argparse
import math
import random
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import torch

import torch_rmc as rmc


@dataclass
class Draw:
    """A model in natural units `u`. The problem sees `x = origin + unit·u`, in `money`."""

    rng: random.Random
    steps: int
    dt: float
    unit: float
    money: float
    twist: str
    origin: float = 0
    tags: list[str] = field(default_factory=list)

    def choose(self, *options):
        self.tags.append(self.rng.choice(options))
        return self.tags[-1]

    def about(self, value):
        return value * 2 ** self.rng.uniform(-1, 1)

    def u(self, x):
        return (x[:, 0] - self.origin) / self.unit

    def x(self, u):
        return None if u is None else self.origin + self.unit * u

    def fixed_cost(self, usual):
        return {"never": 1e3, "always": 0, "no fixed cost": 0}.get(self.twist, 1) * self.about(
            usual
        )

    def impulses(self, ways, fixed, unit_cost, bounds=(None, None), coords=None):
        """Linear, concave or convex costs, or a limit on the size."""
        shape = self.choose("linear", "linear", "concave", "convex", "capped")
        low, high = map(self.x, bounds)
        if shape == "linear":
            costs = fixed * self.money, unit_cost * self.money / self.unit
            return [
                rmc.LinearImpulse(way, *costs, coords=coords, bounds=(low, high)) for way in ways
            ]
        power = {"concave": 0.8, "convex": 1.6, "capped": 1}[shape]
        cap = self.about(0.6) * self.unit if shape == "capped" else math.inf

        def reward(t, x, z):
            return -self.money * (fixed + unit_cost * (z[:, 0] / self.unit).abs() ** power)

        def lower(t, x):
            return -cap if low is None else (low - x[:, 0]).clamp(-cap, cap)

        def upper(t, x):
            return cap if high is None else (high - x[:, 0]).clamp(-cap, cap)

        limits = lower if "down" in ways else 0, upper if "up" in ways else 0
        return [rmc.GeneralImpulse(reward, *limits, coords=coords)]

    def penalty(self):
        ratio = self.about(3)
        if self.choose("quadratic", "kinked") == "quadratic":
            return lambda gap: -self.money * gap**2
        return lambda gap: -self.money * torch.maximum(gap, -ratio * gap)

    def problem(self, dynamics, impulses, x0, running=None, terminal=None):
        rate = 0 if self.twist == "no discount" else self.about(0.1)
        horizon = self.steps * self.dt
        return rmc.Problem(dynamics, impulses, x0, horizon, self.steps, rate, running, terminal)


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


def generate(seed):
    """The problem, its description, and the value of any constant added to its reward."""
    rng = random.Random(seed)
    family = (tracking, production, two_coordinates, tracking, harvest)[seed % 5]
    lengths = [1, 2, 5, 12, 20, 30] + ([] if family is two_coordinates else [30, 50, 50, 100, 500])
    steps = rng.choice(lengths)
    dt = min(1, rng.uniform(4, 12) / steps)
    unit, money = (10 ** rng.uniform(-4, 8) for _ in range(2))
    twists = ["never", "always", "no fixed cost", "no discount", "deep start", "constant"]
    draw = Draw(rng, steps, dt, unit, money, rng.choice(twists + ["plain"] * 4))
    problem, constant = family(draw), 0
    if draw.twist == "constant":
        level, running = 1e6 * money, problem.running_reward or (lambda t, x: 0)
        problem = replace(problem, running_reward=lambda t, x: level + running(t, x))
        constant = sum(level * dt * math.exp(-problem.discount_rate * k * dt) for k in range(steps))
    return (
        problem,
        f"{family.__name__}, {steps} steps, {draw.twist}, {', '.join(draw.tags)}",
        constant,
    )


def measure(seed):
    problem, description, constant = generate(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rmc.SolverWarning)
        policy = rmc.solve(problem, seed=seed)
    found = policy.diagnostics
    with warnings.catch_warnings(record=True) as grid_doubts:
        warnings.simplefilter("always")
        nodes = [15, 101] if "regime" in description else None
        grid = rmc.solve_grid(problem, points=801 if problem.dim == 1 else 81, nodes=nodes)
        value = grid.policy_value(policy)
    never = rmc.evaluate(problem, None, paths=2048).value
    size, gain = abs(grid.optimum - constant), grid.optimum - never
    regret = (grid.optimum - value) / ((gain if size < gain / 10 else size) or 1)
    notes = [*found.warnings, *(f"grid: {doubt.message}" for doubt in grid_doubts)]
    timing = f"{found.solve_seconds:5.1f} s {found.passes:2} passes"
    print(f"{seed:5} {regret:9.4%} {timing}  {description}", *notes, sep="\n        ", flush=True)
    return regret, bool(found.warnings), found.solve_seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=3000, help="the first problem's seed")
    parser.add_argument("--count", type=int, default=60)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    regrets, warned, seconds = map(np.array, zip(*map(measure, seeds), strict=True))
    print(
        f"median {np.median(regrets):.5%}, worst {regrets.max():.3%}, "
        f"{np.mean(regrets <= 1e-3):.1%} within 0.1%, {warned.sum()} with a warning, "
        f"{np.sum((regrets > 1e-2) & ~warned)} above 1% without one; "
        f"median solve {np.median(seconds):.1f} s, longest {seconds.max():.0f} s"
    )
