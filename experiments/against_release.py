"""Elapsed times beside those of an earlier commit, in turns, on an otherwise idle machine.

python experiments/against_release.py a18b3b7 investment forest cash --rounds 3
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

ROOT = Path(__file__).parents[1]
TIMED = """
import sys, time, torch_rmc as rmc
name, seed = sys.argv[1], int(sys.argv[2])
problem, solve = getattr(rmc.problems, name)(), rmc.solve
started = time.perf_counter()
solve(problem, seed=seed)
print(time.perf_counter() - started)
"""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("commit")
parser.add_argument("problems", nargs="+")
parser.add_argument("--rounds", type=int, default=3)
arguments = parser.parse_args()


def seconds(tree, name, seed):
    command = [sys.executable, "-P", "-W", "ignore", "-c", TIMED, name, str(seed)]
    return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(tree)}))


with tempfile.TemporaryDirectory() as old:
    archive = subprocess.check_output(["git", "archive", arguments.commit], cwd=ROOT)
    subprocess.run(["tar", "x", "-C", old], input=archive, check=True)
    for name in arguments.problems:
        pairs = [[seconds(tree, name, i) for tree in (old, ROOT)] for i in range(arguments.rounds)]
        then, now = map(median, zip(*pairs, strict=True))
        print(f"{name}: {now:.2f} s against {then:.2f} s", flush=True)
