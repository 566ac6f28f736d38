"""The gaps that `certify` gives default policies, and the time it takes.

python experiments/certificates.py [investment capacity:factors=10 ...]
python experiments/certificates.py max_call:d=20 --tolerance 0.002
"""

import argparse
import time

from gallery import parse

import torch_rmc as rmc

CASES = [
    *("investment", "forest", "cash", "put", "capacity", "capacity:factors=10"),
    *("put:steps=12,factors=10", "swing:factors=10", "storage:factors=10", "switching:factors=20"),
    "max_call:d=5",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--tolerance", type=float)
    parser.add_argument("--time-limit", type=float)
    arguments = parser.parse_args()
    goal = {"tolerance": arguments.tolerance, "time_limit": arguments.time_limit}
    for case in arguments.cases:
        name, parameters = parse(case)
        problem = getattr(rmc.problems, name)(**parameters)
        for seed in arguments.seeds:
            policy, started = rmc.solve(problem, seed=seed, **goal), time.perf_counter()
            found = policy.certificate or rmc.certify(problem, policy, seed=seed)
            print(
                f"{case} seed {seed}: {found}. With standard errors {found.confident_gap:.4%}; "
                f"solve {policy.diagnostics.solve_seconds:.1f} s, "
                f"then {time.perf_counter() - started:.1f} s",
                flush=True,
            )
