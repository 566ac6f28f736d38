"""Checks a GPU against one thread of the CPU, and prints the manual's table.

    PYTHONPATH=. python experiments/gpu_check.py
    PYTHONPATH=. python experiments/gpu_check.py depot uses --device cuda:1 --out table.md

A word picks the cases whose names start with it, and `--list` names them all. Each solve has a
process of its own. Those on the CPU run side by side, and those on the GPU one at a time. Every
policy is judged on the CPU, from its file. It fails if the GPU's is clearly worse.
"""

import _thread
import argparse
import os
import sys
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import scoreboard
import torch
from coupled import money, others

import torch_rmc as rmc

CASES = {
    "investment": partial(scoreboard.on_a_grid, "investment"),
    "storage 10": scoreboard.ROWS["gallery"][4],
    "dual_sourcing": scoreboard.ROWS["dual_sourcing"][0],
    "lost_sales 8": scoreboard.ROWS["lost_sales"][1],
    "accounts 20": partial(money.accounts, 20),
    "repricing 30": partial(others.repricing, 30),
    "harvesting 20": scoreboard.ROWS["harvesting"][1],
    "max_call 50": scoreboard.ROWS["max_call"][1],
    "long_lead 8": partial(others.long_lead, 8),
    "serial": scoreboard.ROWS["serial"][1],
    "replenishment 12": scoreboard.ROWS["replenishment"][0],
    "replenishment 50": scoreboard.ROWS["replenishment"][3],
    "depot 10": partial(scoreboard.depot, 10),
    "depot 50": partial(scoreboard.depot, 50),
}
USES = {
    "uses of a sweep": partial(rmc.problems.investment, steps=20),
    "uses of a pilot": partial(others.two_stages, steps=6),
}
USUAL = "investment", "accounts", "repricing", "uses"
SLACK = 0.005  # of regret: what seeds differ by on the hardest of these


def solved(name, device, effort, folder):
    """The seconds that it took, but for starting the device."""
    case, _ = CASES[name](), torch.ones(1, device=device).item()
    began = time.perf_counter()
    policy = rmc.solve(case.problem, stationary=case.stationary, device=device, effort=effort)
    seconds = time.perf_counter() - began
    policy.save(Path(folder, f"{name} {device}"))
    return seconds


def regret(name, device, folder):
    case = CASES[name]()
    with warnings.catch_warnings(action="ignore", category=rmc.SolverWarning):
        return case.regret(rmc.Policy.load(Path(folder, f"{name} {device}"), case.problem))


def alike(a, b):
    """Rounding may turn a near tie."""
    return float(torch.isclose(a.cpu(), b.cpu(), 1e-3, 1e-3).all(1).double().mean()) > 0.99


def uses(name, device, folder):
    """Whether each thing that is done with a run works on the device."""
    warnings.simplefilter("ignore", rmc.SolverWarning)
    problem, folder = USES[name](), Path(folder, name)
    folder.mkdir()
    solve = partial(rmc.solve, problem, effort=0.1, device=device)
    policy, on_cpu = solve(log_dir=folder / "logs"), solve(device="cpu")
    x = rmc.simulate(problem, on_cpu, paths=1000).states[:, 2]

    def moves(policy, to):
        policy.save(folder / "policy")
        loaded = rmc.Policy.load(folder / "policy", problem, device=to)
        return alike(loaded.action(2, x), policy.action(2, x))

    def resumes():
        with suppress(KeyboardInterrupt):
            stop = threading.Timer(policy.diagnostics.solve_seconds / 3, _thread.interrupt_main)
            stop.start()
            solve(checkpoint=folder / "checkpoint")
            stop.join()
        found = rmc.compare(problem, solve(checkpoint=folder / "checkpoint"), policy, paths=1024)
        return abs(found.difference) <= 4 * found.stderr + 1e-6 * abs(found.b.value)

    def certifies():
        found, earned = rmc.certify(problem, policy, effort=0.02), rmc.evaluate(problem, on_cpu)
        slack = 4 * (found.upper_stderr + earned.stderr) + 4 * SLACK * abs(earned.value)
        return found.upper > earned.value - slack and found.gap < 0.1

    def exports():
        policy.export(folder / "rule.pt2", 2)
        return alike(torch.export.load(folder / "rule.pt2").module()(x), policy.action(2, x))

    return {
        "saves for the CPU": moves(policy, "cpu"),
        "loads from the CPU": moves(on_cpu, device),
        "resumes": resumes(),
        "certifies": certifies(),
        "exports": exports(),
        "logs": any((folder / "logs").rglob("events.*")),
    }


def report(names, device, effort, baseline):
    """Lines of Markdown. One that ends in FAILED is a fault."""
    fresh = partial(
        ProcessPoolExecutor, initializer=partial(torch.set_num_threads, 1), max_tasks_per_child=1
    )
    cores = max(1, (os.cpu_count() or 1) - 1)
    with tempfile.TemporaryDirectory() as folder, fresh(1) as gpu, fresh(cores) as cpu:
        places = [(gpu, device)] + [(cpu, "cpu")] * baseline
        solves = {
            name: [(pool.submit(solved, name, on, effort, folder), on) for pool, on in places]
            for name in names
            if name in CASES
        }
        checks = {name: gpu.submit(uses, name, device, folder) for name in names if name in USES}
        yield f"{torch.cuda.get_device_name(device)}, torch {torch.__version__}\n"
        yield "| Case | Regret, GPU | CPU | Solve, GPU | CPU | Speed-up |\n" + "|---" * 6 + "|"
        judged = {
            name: [(run.result(), cpu.submit(regret, name, on, folder)) for run, on in runs]
            for name, runs in solves.items()
        }
        for name, runs in judged.items():
            (there, lost), *beside = ((seconds, found.result()) for seconds, found in runs)
            cells = [f"{lost:z.3%}", "", f"{there:.1f} s", "", ""]
            for here, usual in beside:
                cells[1::2], cells[4] = (f"{usual:z.3%}", f"{here:.1f} s"), f"{here / there:.1f}"
                cells[4] += "" if lost < usual + SLACK else " FAILED"
            yield f"| `{name}` | {' | '.join(cells)} |"
        for name, found in checks.items():
            said = (use if works else f"{use} FAILED" for use, works in found.result().items())
            yield f"\n{name.capitalize()}: {', '.join(said)}."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=USUAL)
    parser.add_argument("--list", action="store_true")
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--effort", type=float, default=1)
    parser.add_argument("--no-cpu", action="store_true", help="leave out the CPU's solves")
    parser.add_argument("--out", type=Path, help="write the table there too")
    given = parser.parse_args()
    names = [name for name in CASES | USES if name.startswith(tuple(given.cases))]
    if given.list or not names:
        parser.exit(not given.list, f"The cases: {', '.join(CASES | USES)}\n")
    if not torch.cuda.is_available():
        parser.exit(1, "This PyTorch sees no CUDA device.\n")
    lines = []
    for line in report(names, given.device, given.effort, not given.no_cpu):
        print(line, flush=True)
        lines.append(line)
    if given.out:
        given.out.write_text("\n".join(lines) + "\n")
    sys.exit(any("FAILED" in line for line in lines))
