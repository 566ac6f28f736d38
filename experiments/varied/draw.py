"""The random choices that make a problem, and what a family gives back."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch

import torch_rmc as rmc


class Case(NamedTuple):
    """`loss(policy)` gives what the policy loses against the best, and the optimum's size.
    `optimum(coarse)` gives the optimum itself, and with `coarse` on about half the nodes."""

    problem: rmc.Problem
    loss: Callable
    optimum: Callable
    stationary: bool = False
    short: rmc.Problem | None = (
        None  # where the horizon is very long, the one that `optimum` is for
    )


@dataclass
class Draw:
    """A model in natural units `u`. The problem sees `x = origin + unit·u`, in `money`."""

    rng: random.Random
    unit: float
    money: float
    steps: int = 1
    dt: float = 1
    twist: str = "plain"
    origin: float = 0
    tags: list[str] = field(default_factory=list)

    def choose(self, *options):
        self.tags.append(self.rng.choice(options))
        return self.tags[-1]

    def dates(self, *counts):
        self.steps = self.rng.choice(counts)
        self.dt = min(1, self.rng.uniform(4, 12) / self.steps)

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
