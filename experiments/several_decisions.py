"""Steering, the serial chains and dual sourcing, against their published optima.

python experiments/several_decisions.py [steering:steps=200 serial:shortage=9 …] [--seed 0]
"""

import argparse
import time
from dataclasses import replace

import torch
from gallery import parse

import torch_rmc as rmc

OPTIMA = {
    "steering:steps=50": -1.5452,
    "steering:steps=200": -1.5842,
    "serial:shortage=4": -6.899,
    "serial:shortage=9": -8.367,
    "serial:shortage=19": -9.608,
    "serial:shortage=39": -10.701,
    "dual_sourcing:lead_time=2": -23.0714,
    "dual_sourcing:lead_time=3": -24.3356,
    "dual_sourcing:lead_time=4": -25.0398,
}


def earned(problem, policy):
    """With its standard error. For a stationary rule, the long-run reward a period."""
    if not policy.stationary:
        found = rmc.evaluate(problem, policy)
        return found.value, found.stderr
    run = rmc.simulate(replace(problem, horizon=860, steps=860), policy, paths=3000)
    means = (run.running_rewards + run.impulse_rewards)[:, 60:].mean(1)
    return float(means.mean()), float(means.std()) / len(means) ** 0.5


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=OPTIMA)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for case in arguments.cases:
        (name, parameters), began = parse(case), time.process_time()
        problem = getattr(rmc.problems, name)(**parameters)
        policy = rmc.solve(problem, seed=arguments.seed, stationary=name != "steering")
        seconds, (value, stderr), best = (
            time.process_time() - began,
            earned(problem, policy),
            OPTIMA[case],
        )
        lost = f"{value / best - 1:.3%} ± {-stderr / best:.3%} lost"
        print(f"{case}: {value:.4f}, {lost}, in {seconds:.0f} s", flush=True)
