"""Twelve items that come in packs and share a truck, against the best rule without those limits
once it is rounded to packs and scaled to fit.

    python experiments/truck.py --packs 4 --truck 120 --seed 0
"""

import argparse
from dataclasses import replace

import torch

import torch_rmc as rmc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--packs", type=int, default=4)
parser.add_argument("--truck", type=int, default=120)
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()
pack, truck = arguments.packs, arguments.truck

free = rmc.problems.replenishment("12D_CaseMMM")
problem = replace(free, impulses=[replace(free.impulses[0], multiple=pack, max_total=truck)])
unlimited = rmc.solve(free, stationary=True, seed=arguments.seed)


def fitted(k, x):
    """Scaled to the truck and rounded down. The packs left over go to the largest remainders."""
    wanted = unlimited.action(k, x) / pack
    room = wanted.round().sum(1, keepdim=True).clamp(max=truck // pack)
    wanted *= (room / wanted.sum(1, keepdim=True)).nan_to_num(0)
    rank = wanted.frac().argsort(1, descending=True).argsort(1)
    return pack * (wanted.floor() + (rank < room - wanted.floor().sum(1, keepdim=True)))


policy = rmc.solve(problem, stationary=True, seed=arguments.seed)
decade = replace(problem, steps=520, horizon=10)
loads = rmc.simulate(decade, policy, paths=50).impulses.sum(2)
wishes = rmc.simulate(replace(free, steps=520, horizon=10), unlimited, paths=50).impulses.sum(2)
result = rmc.compare(problem, policy, fitted, paths=512)
print(
    f"cost {-result.a.value:,.0f} against {-result.b.value:,.0f}: {result}, "
    f"{result.difference / -result.b.value:.2%}, after {policy.diagnostics.solve_seconds:.0f} s",
    f"the truck is full on {torch.mean(1.0 * (loads[loads > 0] > truck - pack)):.0%} of its trips, "
    f"and orders with no limit average {wishes[wishes > 0].mean():.0f}",
    *policy.diagnostics.warnings,
    sep="\n",
)
