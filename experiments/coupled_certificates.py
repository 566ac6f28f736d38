"""The loss that `certify` reports on coupled models, over the true one, for spoiled policies.

    python experiments/coupled_certificates.py [trading maintenance …]

A spoiled policy is a function that skips some moves, and `using` is the good one. With `--own` the
spoiled one is solved for too high a discount rate instead, and builds its own upper side. The true
loss is that of the good policy, and what the spoiled one earns less on common noise. What a
stationary rule loses at the horizon is not known, so there the good one's reported loss stands in.
"""

import argparse
import time
import warnings
from dataclasses import replace

import torch
from coupled import lattices, others
from gallery import parse

import torch_rmc as rmc

CASES = ["maintenance", "dual_sourcing", "one_machine", "warehouse", "late_demand"]
CASES += ["trading", "serial"]
LOSSES, RATES = (0.005, 0.02, 0.1), (0.05, 0.15, 0.4)


def built(case):
    name, parameters = parse(case)
    return (getattr(others, name, None) or getattr(lattices, name))(**parameters)


def skipping(policy, share):
    """It waits in a `share` of the states, which are picked by a hash."""

    def action(k, x):
        mixed = (x @ torch.arange(2, 2 + x.shape[1]).to(x).sqrt() * 977 + 0.37 * k) % 1
        return policy.action(k, x) * (mixed >= share)[:, None]

    return action


def impatient(case, rate):
    rate = case.problem.discount_rate + rate / case.problem.dt
    problem = replace(case.problem, discount_rate=rate)
    return rmc.solve(problem, stationary=case.stationary, effort=0.2)


def lost(case, good, spoiled, paths):
    return rmc.compare(case.problem, good, spoiled, paths=paths).difference


def spoiled_by(case, good, amount):
    share = 0.01
    for _ in range(3):
        share *= min(10, amount / max(lost(case, good, skipping(good, share), 512), 1e-9))
    return skipping(good, min(share, 1))


def calibrate(name, own):
    case, began = built(name), time.process_time()
    good = rmc.solve(case.problem, stationary=case.stationary)
    print(f"{name}: solved in {time.process_time() - began:.0f} s")

    def reported(policy):
        began = time.process_time()
        found = rmc.certify(case.problem, policy, using=good if callable(policy) else None)
        return found, time.process_time() - began

    found, seconds = reported(good)
    size = abs(found.upper)
    base = found.upper - found.lower if case.stationary else case.regret(good) * size
    print(f"    {found.kind} {found.gap:.3%} for {base / size:.3%}, in {seconds:.0f} s")
    for level in RATES if own else LOSSES:
        policy = impatient(case, level) if own else spoiled_by(case, good, level * size)
        (found, seconds), true = reported(policy), base + lost(case, good, policy, 4096)
        gap = found.upper - found.lower
        ratio = f"{gap / true:.2f} times" if true else "no loss"
        print(f"    {found.kind} {gap / size:.3%} for {true / size:.3%}: {ratio}, {seconds:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--own", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rmc.SolverWarning)
    torch.set_num_threads(1)
    for name in arguments.cases:
        calibrate(name, arguments.own)
