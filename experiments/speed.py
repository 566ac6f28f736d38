"""Speed and memory. Run one part at a time on an otherwise idle machine.

python experiments/speed.py actions | memory | scaling | growth | products | command
python experiments/speed.py cores | processes
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

import torch
from coupled import others
from lightning.fabric import Fabric

import torch_rmc as rmc
from torch_rmc._runs.solve import checked_recipe
from torch_rmc._solver.pilot.training import Pilot


def seconds(function, *arguments, **keywords):
    started = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - started


def actions():
    """On states from the policy's own paths."""
    for problem, stationary in (
        (rmc.problems.investment(), False),
        (rmc.problems.replenishment(steps=32), True),
    ):
        policy = rmc.solve(problem, stationary=stationary)
        x = rmc.simulate(problem, policy, paths=10**6 // problem.steps).states.flatten(0, 1)
        best = min(seconds(policy.action, 0, x) for _ in range(5))
        print(f"dimension {problem.dim}: {len(x) / best / 1e6:.1f} million states a second")


def measured(sites=None, steps=100, paths=None):
    problem, solve = rmc.problems.investment(steps=steps), rmc.solve
    policy = solve(problem, design=rmc.Design(sites=sites))
    spent = (
        seconds(rmc.evaluate, problem, policy, paths=paths)
        if paths
        else policy.diagnostics.solve_seconds
    )
    return f"{spent:.1f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"


def in_fresh_process(**size):
    print(size, alone(partial(measured, **size)), flush=True)


def memory():
    in_fresh_process(paths=10**7)


def scaling():
    for name, size in (("sites", 1000), ("steps", 100), ("paths", 10**5)):
        in_fresh_process(**{name: size})
        in_fresh_process(**{name: 10 * size})


def piloted(problem):
    torch.set_num_threads(1)
    spent = seconds(rmc.solve, problem())
    return f"{spent:.0f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"


def alone(function, *arguments):
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:
        return fresh.submit(function, *arguments).result()


def repricing(prices, steps):
    return others.repricing(prices, steps).problem


def growth():
    """The pilot, at ten times the steps and ten times the dimension."""
    for size in ((4, 10), (4, 100), (40, 10)):
        print(f"prices and steps {size}: {alone(piloted, partial(repricing, *size))}", flush=True)


def a_round(problem, threads, fabric=None):
    """The median seconds of the pilot's first rounds, as all are alike."""
    torch.set_num_threads(threads)
    with torch.no_grad():
        pilot = Pilot(checked_recipe(problem(), fabric=fabric), 1, [], "timed", False)
        return median(seconds(pilot.round) for _ in range(12))


def cores():
    depot = partial(rmc.problems.depot, shops=50)
    for name, problem in (("repricing", partial(repricing, 30, 30)), ("depot", depot)):
        one, two = (alone(a_round, problem, threads) for threads in (1, 2))
        fabric = Fabric(accelerator="cpu", devices=2, strategy="ddp_spawn")
        ranks = fabric.launch(partial(a_round, problem, 1))
        print(f"{name}: {one:.3f} s; two threads {two:.3f} s; two processes {ranks:.3f} s")


def products():
    """A solve cut to 16 iterations, as the profiler keeps every operation."""
    problem = rmc.problems.replenishment(steps=4)
    with torch.profiler.profile(with_flops=True) as profile:
        rmc.solve(problem, stationary=True)
    events = profile.key_averages()
    matrix = [event for event in events if event.key in ("aten::mm", "aten::addmm", "aten::bmm")]
    spent = sum(event.self_cpu_time_total for event in matrix)
    square = torch.randn(2048, 2048)
    plain = 2 * 2048**3 / min(seconds(torch.mm, square, square) for _ in range(5))
    print(
        f"matrix products: {spent / 1e6 / seconds(rmc.solve, problem, stationary=True):.0%} of the "
        f"time, at {sum(event.flops for event in matrix) / spent / 1e3:.0f} GFLOP/s; "
        f"a plain torch.mm: {plain / 1e9:.0f} GFLOP/s"
    )


def run_command(line, **variables):
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "torch_rmc", *line.split()]
        options = {
            "cwd": folder,
            "env": os.environ | variables,
            "capture_output": True,
            "check": True,
        }
        spent = seconds(subprocess.run, words, **options)
        return spent, [json.loads(path.read_text()) for path in Path(folder).rglob("summary.json")]


def command():
    for line in ("--help", "solve investment"):
        print(f"{line}: {run_command(line)[0]:.2f} s")


def processes():
    line = "solve replenishment --paths 1024 --no-tensorboard --no-figures --devices"
    for count in (1, 2):
        (run,) = run_command(f"{line} {count}", OMP_NUM_THREADS="1")[1]
        work = f"{run['solve_seconds']:.1f} s, {run['diagnostics']['passes']} passes"
        print(f"{count}: {work}, value {run['value']:.1f} ± {run['stderr']:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rmc.SolverWarning)
    every = actions, memory, scaling, growth, products, command, cores, processes
    parts = {part.__name__: part for part in every}
    for name in sys.argv[1:] or parts:
        parts[name]()
