"""The baseline for a depot with shops: a tuned echelon (s, S) rule.

Each shop has an (s, S) rule on its stock and what is on its way, and the depot one on all the
stock in the network. Short stock is shared in proportion. The levels are tuned one by one.
"""

import torch


class Echelon:
    """`levels` has a row `(s, S)` for the depot and each shop."""

    def __init__(self, problem, shops):
        stocks, names = problem.names[: shops + 1], problem.names
        self.problem = problem
        self.places = torch.tensor(
            [[float(n.split("_due")[0] == s) for s in stocks] for n in names]
        )
        self.slots = torch.tensor([int(column.nonzero()[-1]) for column in self.places.T])
        self.places[:, 0] = 1
        self.levels = torch.tensor([[8.0 * shops, 14.0 * shops]] + [[3.0, 7.0]] * shops)

    def sizes(self, x, levels):
        position = x @ self.places.to(x)
        wanted = (levels[..., 1] - position).clamp(min=0) * (position <= levels[..., 0])
        share = (x[:, :1] / wanted[:, 1:].sum(1, keepdim=True)).nan_to_num(1).clamp(max=1)
        shipped = ((wanted[:, 1:] * share).cumsum(1) + 1e-6).floor().diff(prepend=0 * share)
        return torch.cat([wanted[:, :1], shipped], 1)

    def change(self, x, sizes):
        z = torch.zeros_like(x).index_add(1, self.slots, sizes)
        z[:, 0] -= sizes[:, 1:].sum(1)
        return z

    def __call__(self, k, x):
        return self.change(x, self.sizes(x, self.levels))

    def earned(self, tables, demand):
        """By each of several `tables` of levels, on the same demand."""
        problem, paths = self.problem, demand.shape[1]
        fees = torch.tensor([route.fixed_cost for route in problem.impulses[0].routes])
        levels, total = tables.repeat_interleave(paths, 0), 0
        x = torch.tensor(problem.x0).repeat(len(levels), 1)
        for k, sales in enumerate(demand):
            sizes = self.sizes(x, levels)
            y = x + self.change(x, sizes)
            x, reward = problem.dynamics.step(k, y, sales.repeat(len(tables), 1))
            total = total + reward - (sizes > 0).float() @ fees
        return total.view(-1, paths).mean(1)

    def tuned(self, paths=256):
        means = torch.tensor([(2, 1.5, 3, 1, 2.5)[i % 5] for i in range(len(self.levels) - 1)])
        demand = torch.poisson(means.expand(self.problem.steps, paths, -1), torch.manual_seed(1))
        ways = torch.tensor([[0, 0], [1, 0], [0, 1], [1, 1], [-1, 0], [0, -1], [-1, -1]])
        before = None
        while before is None or not torch.equal(before, self.levels):
            before = self.levels
            for i, stride in [(0, len(means)), (0, 3), *((i, 1) for i in range(len(before)))]:
                tables = self.levels.repeat(len(ways), 1, 1)
                tables[:, i] += stride * ways
                self.levels = tables[self.earned(tables, demand).argmax()]
        return self
