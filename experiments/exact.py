"""Exact and nearly exact measures of a policy, for the other scripts. None uses the solver."""

import math
import warnings
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse, stats

import torch_rmc as rmc


def regret_along_paths(policy, grid, reduce, paths=4096):
    """The mean of `Σ discount·(V(x) − κ − Q(x + z))` and its standard error. `grid` solves a twin
    problem, whose states `reduce` gives."""
    problem = policy.problem
    run = rmc.simulate(problem, policy, paths=paths * max(1, 32 // problem.steps))
    lost = 0
    for k in range(problem.steps):
        x, z = run.states[:, k], run.impulses[:, k]
        gap = grid.value(k, reduce(x)) - run.impulse_rewards[:, k] - grid.q(k, reduce(x + z))
        lost += math.exp(-problem.discount_rate * k * problem.dt) * gap
    return float(lost.mean()), float(lost.std() / math.sqrt(len(lost)))


def long_run_cost(policy, periods=500, paths=4096):
    """The cost a period, and its standard error, after a warm-up that is not counted."""
    problem, warm_up = policy.problem, 60

    def counted(t, x):
        return problem.running_reward(t, x) * (t >= warm_up)

    steps = warm_up + periods
    late = replace(problem, running_reward=counted, horizon=steps, steps=steps)
    result = rmc.evaluate(late, policy, paths=paths)
    return -result.value / periods, result.stderr / periods


class Chain:
    """A stationary problem in whole units, driven by one noise, whose last coordinate is a slot
    for the order. Stocks above `tops` are thrown away, so those must be ample."""

    def __init__(self, problem, tops, most):
        self.problem, self.orders = problem, most + 1
        shape = [top + 1 for top in tops]
        axes = [torch.arange(n, dtype=torch.float64) for n in (*shape, self.orders)]
        after = torch.cartesian_prod(*axes)
        self.states = after[:: self.orders]
        rows, columns, chances = [], [], []
        for noise, chance in self._outcomes(after[-1]):
            following = problem.dynamics.step(0, after, after.new_full((len(after), 1), noise))
            cells = np.ravel_multi_index(following[:, :-1].long().T.numpy(), shape, mode="clip")
            rows.append(np.arange(len(after))), columns.append(cells)
            chances.append(np.full(len(after), chance))
        index = np.concatenate(rows), np.concatenate(columns)
        self.moves = sparse.csr_array((np.concatenate(chances), index))
        self.moves.resize(len(after), len(self.states))
        order, size = problem.impulses[0], after[:, -1]
        cost = order.fixed_cost * (size > 0) + order.unit_cost * size
        self.rewards = (problem.running_reward(0, after) - cost).numpy()
        self.discount = math.exp(-problem.discount_rate)

    def _outcomes(self, fullest):
        """One noise for each demand that some full state tells apart, and its chance."""
        noise = torch.linspace(-7, 7, 700_001, dtype=torch.float64)[:, None]
        full = fullest.expand(len(fullest), -1).triu()  # stock that expires hides small demands
        step = self.problem.dynamics.step
        left = sum(step(0, x.expand(len(noise), -1), noise).sum(1) for x in full)
        ends = left.unique_consecutive(return_counts=True)[1].cumsum(0) - 1
        below = np.r_[0, stats.norm.cdf(noise[ends[:-1], 0] + 1e-5), 1]
        return zip(noise[ends, 0].tolist(), np.diff(below), strict=True)

    def optimum_over(self, steps):
        """From empty stocks, over a finite horizon."""
        value = np.zeros(len(self.states))
        for _ in range(steps):
            q = self.rewards + self.discount * (self.moves @ value)
            value = q.reshape(-1, self.orders).max(1)
        return float(value[0])

    def value(self, policy=None):
        """From empty stocks, or the reward a period without discounting. The optimum by default."""
        value, rows = np.zeros(len(self.states)), np.arange(len(self.states))
        if policy is not None:
            with warnings.catch_warnings(action="ignore"):  # most of these states never occur
                orders = policy.action(0, self.states)[:, -1]
            chosen = orders.long().clamp(max=self.orders - 1).numpy()
        for _ in range(20_000):
            q = (self.rewards + self.discount * (self.moves @ value)).reshape(-1, self.orders)
            change = (q.max(1) if policy is None else q[rows, chosen]) - value
            value += 0.9 * (change - change[0])  # damped, as the chain may be periodic
            if np.ptp(change) < 1e-7:
                break
        return change[0] if self.discount == 1 else change[0] / (1 - self.discount)


def perishable_regret(policy):
    most = int(policy.problem.impulses[0].bounds[1])
    chain = Chain(policy.problem, [most] * (policy.problem.dim - 1), most)
    optimum = chain.value()
    return (optimum - chain.value(policy)) / abs(optimum), optimum
