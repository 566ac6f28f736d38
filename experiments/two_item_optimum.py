"""Exact costs for the two-item replenishment instances, and the solver's regret on them.

    python experiments/two_item_optimum.py --seeds 3

The dynamic programme reads demands and costs off the `Problem` itself, so agreement with the
published optima (Ata, van Eekelen and Zhong) checks the model.
"""

import argparse

import numpy as np
import torch
from scipy import stats

import torch_rmc as rmc

PUBLISHED = {"2D_CaseLMM": 2607.24, "2D_CaseMMM": 2935.16, "2D_CaseHMM": 3214.46}
STOCKS = torch.arange(-60.0, 91, dtype=torch.float64)
STATES = torch.cartesian_prod(STOCKS, STOCKS)


def exact_cost(problem, policy=None):
    """The optimal cost from empty stocks, or that of `policy`."""
    noise = torch.linspace(-8, 8, 1_600_001, dtype=torch.float64)[:, None].expand(-1, 2)
    demands = -problem.dynamics.step(0, 0 * noise, noise).long()
    chances = torch.from_numpy(stats.norm.pdf(noise[:, 0])) * 1e-5
    laws = [column.bincount(chances) for column in demands.T]
    size, order = len(STOCKS), problem.impulses[0]
    # Stocks below the grid always order, so they differ from its edge by the unit cost alone.
    moves, beyond = [], []
    for law, cost in zip(laws, order.unit_cost, strict=True):
        ends = torch.arange(size)[:, None] - torch.arange(len(law))
        moves.append(
            law.new_zeros(size, size).scatter_add(1, ends.clamp(min=0), law.expand(size, -1))
        )
        beyond.append(cost * ends.clamp(max=0).double() @ law)
    running = problem.running_reward(0, STATES).view(size, size) * problem.dt
    worth = (STATES @ STATES.new_tensor(order.unit_cost)).view(size, size)
    if policy is not None:
        z = policy.action(0, STATES)
        rows, columns = (STATES + z - STOCKS[0]).long().T
        fixed = order.fixed_cost * (z != 0).any(1)
    value, discount = 0 * running, np.exp(-problem.discount_rate * problem.dt)
    for _ in range(problem.steps):
        expected = moves[0] @ value @ moves[1].T + beyond[0][:, None] + beyond[1]
        net = running + discount * expected - worth
        if policy is None:
            best = net.flip(0, 1).cummax(0).values.cummax(1).values.flip(0, 1)
            value = torch.maximum(net, best - order.fixed_cost) + worth
        else:
            value = (net[rows, columns] - fixed).view(size, size) + worth
    return -float(value[int(-STOCKS[0]), int(-STOCKS[0])])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances", nargs="*", default=PUBLISHED)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.instances:
        problem = rmc.problems.replenishment(name)
        optimum = exact_cost(problem)
        print(f"{name}: optimum {optimum:.2f}, published {PUBLISHED[name]}", flush=True)
        for seed in range(arguments.seeds):
            policy = rmc.solve(problem, seed=seed, stationary=True)
            cost, found = exact_cost(problem, policy), policy.diagnostics
            timing = f"{found.solve_seconds:.0f} s"
            print(
                f"  seed {seed}: {cost:.2f}, {cost / optimum - 1:.3%} above, {timing}", flush=True
            )
