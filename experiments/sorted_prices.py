"""What `max_call` gains when the network is also given the prices in sorted order.

python experiments/sorted_prices.py --assets 50 --seed 0
"""

import argparse

import torch_rmc as rmc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--assets", type=int, default=50)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--inputs", nargs="+", choices=["sorted", "plain"], default=["sorted", "plain"])
arguments = parser.parse_args()

problem = rmc.problems.max_call(d=arguments.assets)
hinted = rmc.MLP(features=lambda t, x: x[:, :-1].sort(1).values)
for name in arguments.inputs:
    policy = rmc.solve(
        problem, seed=arguments.seed, surrogate=hinted if name == "sorted" else "mlp"
    )
    result = rmc.evaluate(problem, policy, paths=2**19)
    print(f"{name}: {result}, after {policy.diagnostics.solve_seconds:.0f} s", flush=True)
