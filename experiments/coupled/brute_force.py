"""The optimum of a problem on a box of whole numbers, and any policy's value, with no sampling.

It reads the public description of the problem alone, and shares no code with the solver.
"""

import math
import warnings
from functools import cache
from itertools import product

import numpy as np
import torch
from scipy import sparse

import torch_rmc as rmc


class BruteForce:
    """No impulse may end beyond `low` and `high`, and no step. `seasonal` models read the time."""

    def __init__(self, problem, low, high, stationary=False, seasonal=False):
        self.problem, self.stationary, self.seasonal = problem, stationary, seasonal
        self.low, self.high = (torch.tensor(side, dtype=torch.float64) for side in (low, high))
        self.shape = [b - a + 1 for a, b in zip(low, high, strict=True)]
        self.grid = self.low + torch.from_numpy(np.indices(self.shape).reshape(len(low), -1).T)
        self.discount = math.exp(-problem.discount_rate * problem.dt)
        self.start = self.cell(self.grid.new_tensor([problem.x0]))[0]
        self.noise_at = cache(self._noise) if not seasonal else self._noise
        met = [self.noise_at(k)[0].indices for k in range(problem.steps if seasonal else 1)]
        self.states = np.unique(np.concatenate([*met, [self.start]]))
        self.moves_at = cache(self._moves)

    def cell(self, x):
        return np.ravel_multi_index((x - self.low).round().long().T.numpy(), self.shape)

    def _noise(self, k):
        """The transition matrix, and the period's mean reward."""
        problem, y, earned, cells, chances = self.problem, self.grid, 0, [], []
        laws = problem.dynamics.noise
        supports = [range(int(law.support()[0]), int(law.support()[1]) + 1) for law in laws]
        for outcome in product(*supports):
            chances.append(math.prod(law.pmf(w) for law, w in zip(laws, outcome, strict=True)))
            noise = y.new_tensor(outcome).expand(len(y), -1)
            x, reward = problem.dynamics.step(k * problem.dt, y, noise)
            cells.append(self.cell(x).astype(np.int32))
            earned = earned + chances[-1] * reward.numpy()
        starts = np.arange(len(y) + 1) * len(chances)
        entries = np.tile(chances, len(y)), np.stack(cells, 1).ravel(), starts
        return sparse.csr_array(entries, shape=(len(y), len(y))), earned

    def _moves(self):
        """Where each decision starts and ends, and its reward. Impulses never read the time."""
        x, edges = self.grid[self.states], [(self.states, self.states, 0.0 * self.states)]
        for impulse in self.problem.impulses:
            coords = list(impulse.coords or range(x.shape[1]))
            lower, upper = self._limits(impulse, x, coords)
            ranges = zip(lower.amin(0).int().tolist(), upper.amax(0).int().tolist(), strict=True)
            for size in filter(any, product(*(range(a, b + 1) for a, b in ranges))):
                z = x.new_tensor(size)
                rows = ((lower <= z) & (z <= upper)).all(1).nonzero()[:, 0]
                start, z = x[rows], z.expand(len(rows), -1)
                y = start.index_add(1, torch.tensor(coords), z)
                y += impulse.effect(0, start, z) if getattr(impulse, "effect", None) else 0
                kept = ((y >= self.low) & (y <= self.high)).all(1)
                paid = self._reward(impulse, start, z) + 0 * y[:, 0]
                edges.append((self.states[rows[kept].numpy()], self.cell(y[kept]), paid[kept]))
        starts, ends, rewards = (np.concatenate(part) for part in zip(*edges, strict=True))
        order = np.argsort(starts, kind="stable")
        return starts[order], ends[order], rewards[order]

    def _limits(self, impulse, x, coords):
        lower, upper = (side[coords] - x[:, coords] for side in (self.low, self.high))
        if isinstance(impulse, rmc.ResetImpulse):
            return [x.new_tensor(impulse.target) - x[:, coords]] * 2
        if isinstance(impulse, rmc.LinearImpulse):
            return (0 * lower, upper) if impulse.direction == "up" else (lower, 0 * upper)
        least, most = (
            side(0, x) if callable(side) else x.new_tensor(side)
            for side in (impulse.lower, impulse.upper)
        )
        return lower.maximum(least), upper.minimum(most)

    @staticmethod
    def _reward(impulse, x, z):
        if isinstance(impulse, rmc.ResetImpulse):
            return impulse.reward(0, x)
        if isinstance(impulse, rmc.GeneralImpulse):
            return impulse.reward(0, x, z)
        unit, item = z.new_tensor(impulse.unit_cost), z.new_tensor(impulse.item_cost)
        return -impulse.fixed_cost - (unit * z.abs() + item * (z != 0)).sum(1)

    def optimum(self):
        """From the start, or for a stationary problem, the reward a period."""
        starts, ends, rewards = self.moves_at()
        firsts, value = np.searchsorted(starts, self.states), np.zeros(len(self.grid))
        for k in reversed(range(20_000 if self.stationary else self.problem.steps)):
            matrix, earned = self.noise_at(k * self.seasonal)
            q = earned + self.discount * (matrix @ value)
            gain = np.maximum.reduceat(rewards + q[ends], firsts) - value[self.states]
            if self.stationary and np.ptp(gain) < 1e-8 * abs(gain[0]):
                return gain[0]
            value[self.states] += 0.75 * (gain - gain[0]) if self.stationary else gain
        assert not self.stationary, "the values have not settled"
        return value[self.start]

    def value(self, policy):
        starts, ends, rewards = self.moves_at()
        codes = starts * len(self.grid) + ends
        order = np.lexsort((-rewards, codes))  # the best impulse that allows a move comes first
        codes, rewards, mass = codes[order], rewards[order], np.zeros(len(self.grid))
        mass[self.start], totals = 1, []
        for step in range(600 if self.stationary else self.problem.steps):
            k, live = step * (not self.stationary), np.flatnonzero(mass > 1e-12)
            with warnings.catch_warnings(action="ignore"):
                posts = self.cell(self.grid[live] + policy.action(k, self.grid[live]))
            edges = np.searchsorted(codes, wanted := live * len(self.grid) + posts)
            assert (codes[edges] == wanted).all(), "the policy made a move that is not allowed"
            matrix, earned = self.noise_at(k * self.seasonal)
            totals.append(self.discount**k * mass[live] @ (rewards[edges] + earned[posts]))
            following = mass[live] @ matrix[posts]
            mass = (mass + following) / 2 if self.stationary else following
        return totals[-1] if self.stationary else sum(totals)

    def regret(self, policy):
        optimum = self.optimum()
        return (optimum - self.value(policy)) / abs(optimum)
