"""How often a bound's interval holds the optimum, on a seeded draw of varied problems.

    python experiments/certificate_honesty.py --first 9000 --count 100

Each problem is certified with its own policy, and with one that was solved in haste for a wrong
model, which also builds its own upper side. The reference's error is taken to be what halving its
nodes changes, and is allowed for.
"""

import argparse
import time
import warnings
from dataclasses import replace

import numpy as np
from varied_problems import drawn

import torch_rmc as rmc


def misjudged(problem):
    """Rewards for the state count for less, and the future for much less."""

    def scaled(reward):
        return reward and (lambda *arguments: 0.6 * reward(*arguments))

    return replace(
        problem,
        running_reward=scaled(problem.running_reward),
        terminal_reward=scaled(problem.terminal_reward),
        discount_rate=problem.discount_rate + 2 / problem.horizon,
    )


def miss(found, optimum, slack):
    """By how many standard errors the optimum lies outside the two sides."""
    below, above = found.lower - optimum - slack, optimum - slack - found.upper
    sides = (below, found.lower_stderr), (above, found.upper_stderr)
    return max(0 if by <= 0 else by / stderr if stderr else np.inf for by, stderr in sides)


def measure(seed, effort):
    case, description = drawn(seed)
    problem, optimum = case.short or case.problem, case.optimum(False)
    slack, misses = abs(optimum - case.optimum(True)) + 1e-12 * abs(optimum), []
    policies = {
        "own": rmc.solve(case.problem, seed=seed, stationary=case.stationary),
        "damaged": rmc.solve(misjudged(problem), seed=seed, effort=0.03),
    }
    for name, policy in policies.items():
        started = time.perf_counter()
        found = rmc.certify(problem, policy, effort=effort, seed=seed)
        size = abs(optimum) or 1
        print(
            f"{seed} {name:7} {found.kind:8} miss {miss(found, optimum, slack):.1f} "
            f"lower {(found.lower - optimum) / size:+.4%} ± {found.lower_stderr / size:.4%} "
            f"upper {(found.upper - optimum) / size:+.4%} ± {found.upper_stderr / size:.4%} "
            f"reference ± {slack / size:.4%} {time.perf_counter() - started:.0f} s  {description}",
            *([found.method] if found.kind == "estimate" else []),
            flush=True,
        )
        misses += [miss(found, optimum, slack)] if found.kind == "bound" else []
    return misses


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=9000, help="the first problem's seed")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--every", type=int, default=1, help="20 stays within one family")
    parser.add_argument("--effort", type=float, default=1, help="of the certificates")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(
        arguments.first, arguments.first + arguments.count * arguments.every, arguments.every
    )
    misses = np.array([own for seed in seeds for own in measure(seed, arguments.effort)])
    held = np.sum(misses <= 1.96)
    print(
        f"{held} of {len(misses)} bounds hold the optimum; worst miss {misses.max(initial=0):.1f}"
    )
