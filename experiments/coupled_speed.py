"""CPU seconds on the coupled models beside an earlier commit, in turns and on one thread.

    python experiments/coupled_speed.py a35d5c2

The earlier solver is stopped once it has taken 20 times as long, or four times and over two
minutes. So the ratios are the least that they can be.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import geometric_mean

HERE = Path(__file__).parent
CASES = [
    *("maintenance", "dual_sourcing", "one_machine", "warehouse", "late_demand"),
    *("lot_sizing:noise=0.01", "minimum_total", "final_level", "trading", "serial"),
    "repricing:products=4",
    *("problems.lost_sales:lead_time=4", "problems.replenishment:instance='2D_CaseMMM'"),
]
TIMED = """
import os, signal, sys, time, torch, torch_rmc as rmc
from coupled_models import built, parse
torch.set_num_threads(1)
if sys.argv[1].startswith("problems."):
    name, parameters = parse(sys.argv[1].removeprefix("problems."))
    problem, stationary = getattr(rmc.problems, name)(**parameters), True
else:
    problem, stationary = (case := built(sys.argv[1])).problem, case.stationary
signal.signal(signal.SIGPROF, lambda *_: (print(sys.argv[2], flush=True), os._exit(0)))
signal.setitimer(signal.ITIMER_PROF, float(sys.argv[2]))
began = time.process_time()
rmc.solve(problem, stationary=stationary)
print(time.process_time() - began)
"""


def seconds(tree, case, most):
    words = [sys.executable, "-P", "-W", "ignore", "-c", TIMED, case, str(most)]
    variables = os.environ | {"PYTHONPATH": f"{tree}{os.pathsep}{HERE}"}
    return float(subprocess.check_output(words, env=variables))


if __name__ == "__main__":
    ratios = []
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", sys.argv[1]], cwd=HERE.parent)
        subprocess.run(["tar", "x", "-C", old], input=archive, check=True)
        for case in sys.argv[2:] or CASES:
            now = seconds(HERE.parent, case, 1e4)
            then = seconds(old, case, most := min(20 * now, max(120, 4 * now)))
            ratios.append(then / now)
            print(f"{case}: {now:.1f} s against {'over ' * (then == most)}{then:.1f} s", flush=True)
    print(f"geometric mean: at least {geometric_mean(ratios):.1f} times")
