"""Elapsed times beside those of an earlier commit, in turns, on an otherwise idle machine.

    python experiments/against_release.py a18b3b7 investment capacity evaluate command --rounds 3

A case is a ready-made problem to solve, `evaluate` for half a million paths of `investment`, or
`command` for `torch-rmc solve investment` from start to end.
"""

import argparse
import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

ROOT = Path(__file__).parents[1]
TIMED = """
import sys, time, torch_rmc as rmc
name, seed, solve, evaluate = sys.argv[1], int(sys.argv[2]), rmc.solve, rmc.evaluate
problem = getattr(rmc.problems, "investment" if name == "evaluate" else name)()
started = time.perf_counter()
policy = solve(problem, seed=seed)
if name == "evaluate":
    started = time.perf_counter()
    evaluate(problem, policy, paths=500_000)
print(time.perf_counter() - started)
"""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("commit")
parser.add_argument("cases", nargs="+")
parser.add_argument("--rounds", type=int, default=3)
arguments = parser.parse_args()


def seconds(tree, name, seed):
    python = [sys.executable, "-P", "-W", "ignore"]
    options = {"env": os.environ | {"PYTHONPATH": str(tree)}, "cwd": tree}
    if name != "command":
        return float(subprocess.check_output([*python, "-c", TIMED, name, str(seed)], **options))
    words, started = f"-m torch_rmc solve investment --seed {seed}".split(), time.perf_counter()
    subprocess.run(python + words, capture_output=True, check=True, **options)
    return time.perf_counter() - started


with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as new:
    archive = subprocess.check_output(["git", "archive", arguments.commit], cwd=ROOT)
    subprocess.run(["tar", "x", "-C", old], input=archive, check=True)
    shutil.copytree(ROOT / "torch_rmc", Path(new, "torch_rmc"))
    for tree in (old, new):  # as an installation would
        compileall.compile_dir(Path(tree, "torch_rmc"), quiet=1)
    for name in arguments.cases:
        pairs = [[seconds(tree, name, i) for tree in (old, new)] for i in range(arguments.rounds)]
        then, now = map(median, zip(*pairs, strict=True))
        ratios = ", ".join(f"{before / after:.2f}" for before, after in pairs)
        print(f"{name}: {now:.2f} s against {then:.2f} s; ratios {ratios}", flush=True)
