"""Whether losses are silent, warnings idle or bounds false, on a seeded draw of `hazards.py`.

    python experiments/hazard_draw.py --first 5000 --count 200

The reference's own error is taken to be what halving its nodes changes, and is allowed for.
"""

import argparse
import time
import warnings

import numpy as np
import torch
from certificate_honesty import miss
from hazards import drawn

import torch_rmc as rmc


def measure(seed, effort):
    hazard = drawn(seed)
    problem, exact, began = hazard.problem, hazard.exact(), time.process_time()
    policy = rmc.solve(problem, seed=seed)
    solved, found = time.process_time(), rmc.certify(problem, policy, effort=effort, seed=seed)
    times, size = f"{solved - began:.1f} + {time.process_time() - solved:.1f} s", abs(exact.optimum)
    slack = abs(exact.optimum - hazard.exact(0.5).optimum) + 1e-7 * size
    regret, errors = exact.regret(policy), miss(found, exact.optimum, slack)
    short = (exact.optimum - slack - found.upper - 2 * found.upper_stderr) / size
    print(
        f"{seed} lost {regret:z.3%}, {found.kind} {found.gap:.3%} ± "
        f"{found.upper_stderr / size:.3%}, "
        f"miss {errors:.1f} by {max(short, 0):.4%}, reference ± {slack / size:.3%}, {times}: "
        f"{hazard.words}",
        *policy.diagnostics.warnings,
        *[found.method] * (found.kind == "estimate"),
        sep="\n        ",
        flush=True,
    )
    return regret, bool(policy.diagnostics.warnings), found.kind == "bound", errors, short


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=5000, help="the first model's seed")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seeds", type=int, nargs="+", help="these models instead")
    parser.add_argument("--effort", type=float, default=1, help="of the certificates")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    seeds = arguments.seeds or range(arguments.first, arguments.first + arguments.count)
    table = [measure(seed, arguments.effort) for seed in seeds]
    regret, warned, bound, errors, short = map(np.array, zip(*table, strict=True))
    print(
        f"{np.sum(errors[bound] <= 1.96)} of {bound.sum()} bounds hold, and the worst is false by "
        f"{short[bound].max(initial=0):.4%}; {np.sum(regret > 5e-3)} lose over 0.5%, "
        f"{np.sum((regret > 5e-3) & ~warned)} of them with no warning; "
        f"{np.sum((regret < 1e-3) & warned)} of the {np.sum(regret < 1e-3)} within 0.1% warn"
    )
