"""Regret, CPU time and memory on every family, with default settings and one thread.

    python experiments/scoreboard.py --list
    python experiments/scoreboard.py known treasury --first 200 --count 5
    python experiments/scoreboard.py                       # every row: hours

A word picks the rows whose names start with it. A draw takes `count` problems from the seed `first`
on. Any other row solves its problems with the seed `first`. Each solve has a process of its own.
"""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import count, islice

import from_data
import gallery
import numpy as np
import torch
import varied_problems
from coupled import awkward, chains, lattices, money, networks, others
from coupled.others import Case
from depots import Echelon

import torch_rmc as rmc
from torch_rmc import problems

AXES = {
    "investment": [np.geomspace(0.5, 2e4, 2001)],
    "forest": [np.linspace(-12, 6, 3601)],
    "cash": [np.linspace(-4, 4, 1601)],
    "capacity": gallery.AXES["capacity"],
}

PUBLISHED = {"12D_CaseLLL": 6237, "12D_CaseMMM": 16637, "12D_CaseHHH": 29768, "50D_CaseMM": 48529}


def on_a_grid(name):
    problem = getattr(problems, name)()
    return Case(problem, lambda policy: rmc.solve_grid(problem, axes=AXES[name]).regret(policy))


def against(name, best, paths=None, **parameters):
    """The best value that is known, which leaves sampling noise."""
    case = money.earning(getattr(problems, name)(**parameters), best, paths)
    return case._replace(stationary=name == "replenishment")


def long_run(name, best, **parameters):
    """The best reward a period that is known."""
    problem = getattr(problems, name)(**parameters)

    def regret(policy):
        run = rmc.simulate(replace(problem, horizon=860, steps=860), policy, paths=3000)
        return float((run.running_rewards + run.impulse_rewards)[:, 60:].mean()) / best - 1

    return Case(problem, regret, stationary=True)


def depot(shops):
    """Against a tuned echelon rule, so that the regret is below zero."""
    problem = problems.depot(shops=shops)

    def regret(policy):
        found = rmc.compare(problem, policy, Echelon(problem, shops).tuned(), paths=2048)
        return found.difference / found.b.value

    return Case(problem, regret)


def products(number):
    """The worst of them."""
    problem, starts = from_data.shop(12), from_data.product_table(0, number)
    return Case(
        problem, lambda p: float(from_data.regrets(problem, p, starts).max()), starts=starts
    )


def varied(seed):
    case = varied_problems.drawn(seed)[0]
    return Case(case.problem, lambda policy: np.divide(*case.loss(policy)), case.stationary)


def brute_force(family, seed):
    exact = family(seed)[0]
    return Case(getattr(exact, "stated", exact.problem), exact.regret, exact.stationary)


def lattice(seed):
    return brute_force(lattices.drawn, seed)


def network(seed):
    return brute_force(networks.drawn, seed)


def each(make, *values):
    return [partial(make, value) for value in values]


# A draw has a function of the seed, and a test of the seeds that belong to it.
DRAWS = {
    "chains": (chains.serial, lambda seed: not chains.is_steady_with_a_fee(seed)),
    "steady_chains": (chains.serial, chains.is_steady_with_a_fee),
    "known": (chains.known, None),
    "varied": (varied, None),
    "lattices": (lattice, None),
    "networks": (network, None),
}
ROWS = {
    "awkward": list(map(partial, awkward.ALL)),
    "treasury": [partial(money.treasury)],
    "long_lead": each(others.long_lead, 3, 5, 8),
    "no_gradients": [
        partial(others.long_lead, 5, blind=True),
        partial(others.whole_units),
        partial(others.by_the_truck),
    ],
    "long_chain": [partial(chains.long_chain)],
    "accounts": each(money.accounts, 5, 20),
    "trading": [partial(others.trading)],
    "repricing": each(others.repricing, 10, 30),
    "long_memory": [partial(money.long_memory)],
    "unrelated": each(chains.unrelated, 3, 300),
    "leaking": each(varied, 9327, 9211),
    "classic": each(on_a_grid, *AXES),
    "gallery": each(gallery.case_of, *gallery.CASES),
    "max_call": [
        partial(against, "max_call", best, 2**19, d=d) for d, best in ((5, 26.156), (50, 69.893))
    ],
    "harvesting": [partial(against, "harvesting", -1.00498 * d, 2**17, d=d) for d in (6, 20)],
    "dividends": [partial(against, "dividends", 6 * 1.95764, 2**17, d=6)],
    "steering": [partial(against, "steering", -1.5452)],
    "lost_sales": each(
        gallery.case_of, "lost_sales:penalty=9,lead_time=4", "lost_sales:penalty=9,lead_time=8"
    ),
    "serial": [
        partial(long_run, "serial", best, shortage=cost)
        for cost, best in ((4, -6.899), (39, -10.701))
    ],
    "dual_sourcing": [partial(long_run, "dual_sourcing", -25.0398, lead_time=4)],
    "replenishment": [
        partial(against, "replenishment", -cost, 1024, instance=name)
        for name, cost in PUBLISHED.items()
    ],
    "depot": each(depot, 3, 10, 50),
    "products": each(products, 300),
}


def measure(case, **options):
    """The regret, the CPU seconds, the peak gigabytes, and the warnings."""
    torch.set_num_threads(1)
    case, began = case() if callable(case) else case, time.process_time()
    with warnings.catch_warnings(action="ignore", category=rmc.SolverWarning):
        policy = rmc.solve(case.problem, stationary=case.stationary, starts=case.starts, **options)
        seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF)
        policy = policy if policy.device.type == "cpu" else policy.to("cpu")
        return case.regret(policy), seconds, peak.ru_maxrss / 1e6, policy.diagnostics.warnings


def label(make):
    given = [*map(str, make.args), *(f"{key}={value}" for key, value in make.keywords.items())]
    return f"{make.func.__name__}({', '.join(given)})"


def show(name, first, number, **options):
    cases, found = ROWS.get(name), []
    if name in DRAWS:
        make, belongs = DRAWS[name]
        cases = each(make, *islice(filter(belongs or (lambda _: True), count(first)), number))
    for case in cases:
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:
            regret, seconds, peak, said = fresh.submit(
                measure, case, seed=first, **options
            ).result()
        line = f"{name}: {label(case)}: {regret:z.4%}, {seconds:.1f} s, {peak:.1f} GB"
        print(line, *said, sep="\n    ", flush=True)
        found.append((regret, seconds))
    if name in DRAWS:
        (regret, seconds), (worst, longest) = np.median(found, 0), np.max(found, 0)
        print(
            f"{name}: median {regret:z.4%} in {seconds:.1f} s; "
            f"worst {worst:z.4%}, longest {longest:.0f} s"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("rows", nargs="*", default=[""])
    parser.add_argument("--list", action="store_true")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--effort", type=float, default=1)
    parser.add_argument("--surrogate", default="auto")
    parser.add_argument("--device", default="cpu")
    given = parser.parse_args()
    names = [name for name in DRAWS | ROWS if name.startswith(tuple(given.rows))]
    if given.list or not names:
        parser.exit(not given.list, f"The rows: {', '.join(DRAWS | ROWS)}\n")
    for name in names:
        options = {key: getattr(given, key) for key in ("effort", "surrogate", "device")}
        show(name, given.first, given.count, **options)
