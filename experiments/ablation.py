"""What each mechanism is worth: regret and CPU time on a few families, with it and without it.

    python experiments/ablation.py                  # rewrites docs/ablation.md
    python experiments/ablation.py levels heads     # prints the rows whose names hold these words

Most have no public switch, so this script reaches into the solver. The cases are small, so that
the whole table takes under an hour.
"""

import signal
import sys
import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest.mock import patch

import from_data
import hazards
import numpy as np
import torch
from coupled import chains, lattices, money, others
from scoreboard import ROWS, measure
from varied_problems import drawn

import torch_rmc as rmc
from torch_rmc._decision.proposal import Heads
from torch_rmc._model.rare_search import no_rare_events
from torch_rmc._model.rows import Rows, padded
from torch_rmc._solver.pilot.settings import Phase, Tuning
from torch_rmc._solver.sweep.backward import Backward


def on_a_grid(problem, *axes):
    return others.Case(problem, rmc.solve_grid(problem, axes=axes or None).regret)


def generated(seed):
    case = drawn(seed)[0]
    return others.Case(case.problem, lambda policy: np.divide(*case.loss(policy)), case.stationary)


def against(problem, best, stationary=False):
    """Where only the best known value is at hand, so the regret has sampling noise."""

    def regret(policy):
        return (best - rmc.evaluate(problem, policy, paths=2**16).value) / abs(best)

    return others.Case(problem, regret, stationary)


def against_the_default(problem, stationary=False):
    """Where no answer is known, on common noise."""
    usual = rmc.solve(problem, seed=1, stationary=stationary)

    def regret(policy):
        found = rmc.compare(problem, usual, policy, paths=4096)
        return found.difference / abs(found.a.value)

    return others.Case(problem, regret, stationary)


def shop():
    problem = from_data.shop(5)
    products = from_data.product_table(0, 100)
    return others.Case(
        problem, lambda policy: from_data.regrets(problem, policy, products).mean(), starts=products
    )


def four_items():
    costs = {"fixed_cost": 200, "unit_cost": 0.1, "holding_cost": 2, "backlog_cost": 20}
    return problems.replenishment(yearly_demand=[520, 1040, 1560, 2080], steps=200, **costs)


def five_items():
    def cost(t, x):
        return -(x.clamp(min=0) * x.new_tensor([1, 0.5, 2, 1, 0.7]) - 9 * x.clamp(max=0)).sum(1)

    demand = rmc.BrownianMotion([-5, -3, -8, -2, -4], [1.5, 1, 2, 1, 1])
    return rmc.Problem(demand, [rmc.LinearImpulse("up", 60, 0.5)], [5] * 5, 10, 10, 0, cost)


def tills():
    """Cash that is topped up or banked. After it come a till's volatility, fee and shortage cost.
    Eight of the 60 tills are checked, each on a grid of its own."""

    def till(own, x0):
        def step(t, x, noise):
            return torch.cat([x[:, :1] + own(x)[:, :1] * noise, x[:, 1:]], 1)

        def cost(t, x):
            return -torch.maximum(x[:, 0], -own(x)[:, 2] * x[:, 0])

        move = rmc.GeneralImpulse(lambda t, x, z: -own(x)[:, 1], -50, 50, coords=[0])
        return rmc.Problem(rmc.Transition(step, 1), [move], x0, 8, 8, 0, cost)

    def regret(policy):
        def of_one(row):
            grid = rmc.solve_grid(till(lambda x: row.expand(len(x), -1), [0]), axes=[row[0] * axis])
            return grid.regret(
                lambda k, x: policy.action(k, torch.cat([x, row.expand(len(x), -1)], 1))[:, :1]
            )

        return np.mean(list(map(of_one, starts[:8, 1:])))

    axis, rng = torch.linspace(-12, 12, 481), np.random.default_rng(0)
    starts = torch.tensor(rng.uniform([0, 0.5, 1, 3], [0, 2, 8, 12], (60, 4)))
    return others.Case(till(lambda x: x[:, 1:], [0, 1, 3, 6]), regret, starts=starts)


def long_cycles():
    problem = problems.inventory(mean_demand=1, fixed_cost=2000, steps=4000)
    exact = rmc.solve(problem, stationary=True)

    def regret(policy):
        found = rmc.compare(problem, policy, exact, paths=1024)
        return found.difference / found.b.value

    return others.Case(problem, regret, stationary=True)


def hazard(seed):
    case = hazards.drawn(seed)
    return others.Case(case.problem, case.exact().regret)


def copies(name, d, steps):
    one, many = (getattr(rmc.problems, name)(d=n, horizon=steps, steps=steps) for n in (1, d))
    return against(many, d * rmc.solve_grid(one).optimum)


problems = rmc.problems
CASES = {
    "investment": lambda: on_a_grid(problems.investment(), np.geomspace(0.5, 2e4, 1301)),
    "capacity": lambda: on_a_grid(
        problems.capacity(horizon=6, steps=12, x0=(1, 8)),
        np.geomspace(0.3, 3.5, 71),
        np.geomspace(2, 2000, 141),
    ),
    "two accounts": lambda: against_the_default(problems.two_accounts(steps=4)),
    "lot sizes": lambda: others.lot_sizing(noise=0.01),
    "known demand": lambda: generated(4038),
    "dividends, 1": lambda: on_a_grid(problems.dividends(d=1)),
    "harvest": lambda: generated(5003),
    "swing": lambda: others.minimum_total(),
    "put, 10 factors": lambda: against(problems.put(steps=12, factors=10), 4.4503),
    "switching, 20 factors": lambda: against(problems.switching(factors=20), 2.2025),
    "max_call, 5": lambda: against(problems.max_call(d=5), 26.16),
    "harvesting, 4": lambda: copies("harvesting", 4, 3),
    "repricing, 4": lambda: others.repricing(4, steps=10),
    "trading": lambda: others.trading(3, 10),
    "one machine": lambda: lattices.one_machine(steps=10),
    "warehouse": lambda: lattices.warehouse(room=6, top=14, steps=8),
    "tandem": lambda: lattices.tandem(room=16),
    "long cycles": long_cycles,
    "assembly": lambda: lattices.assembly(room=18),
    "accounts, 5": lambda: money.accounts(5),
    "treasury": money.treasury,
    "chain": lambda: chains.serial(6),
    "chain with lots": lambda: chains.serial(502),
    "noisy chain": lambda: chains.serial(619),
    "urgent chain": lambda: chains.serial(602),
    "steady chain": lambda: chains.serial(506),
    "straying chain": lambda: chains.serial(957),
    "long chain": lambda: chains.long_chain(24),
    "stationary chain": ROWS["serial"][1],
    "blind lead time": lambda: others.long_lead(3, 8, blind=True),
    "whole units": lambda: others.whole_units(3, 8),
    "known chain": lambda: chains.known(304),
    "products": shop,
    "lead time": lambda: others.long_lead(3, 8),
    "hedge": money.hedge,
    "swept lead time": lambda: others.long_lead(3, 8),
    "own noise": lambda: others.long_lead(
        3, 8, step=lambda t, x, _: x - 5 + 1.5 * torch.randn_like(x)
    ),
    "kinked stocks": lambda: generated(19019),
    "changing fees": lambda: generated(30011),
    "twelve items": ROWS["replenishment"][2],
    "own network, lead time": lambda: others.long_lead(3, 8),
    "own network, chain": lambda: chains.serial(6),
    "own network, trading": lambda: others.trading(3, 10),
    "slow growth": lambda: on_a_grid(
        problems.investment(volatility=0.003, steps=25), np.geomspace(0.5, 2e3, 2001)
    ),
    "tills": tills,
    "five items": lambda: against_the_default(five_items()),
    "four items": lambda: against_the_default(four_items(), stationary=True),
    "rare loss": lambda: hazard(5069),
    "rare jump": lambda: hazard(5005),
    "far box": lambda: hazard(5191),
    "far bump": lambda: hazard(5199),
}
SPARSE_CASES = ["one machine", "warehouse", "tandem"]
SWEPT_CASES = ["kinked stocks", "changing fees", "four items", "harvesting, 4", "repricing, 4"]
SWEPT_CASES += ["swept lead time", "assembly"]
SEEDS = dict.fromkeys([*SPARSE_CASES, "hedge", "lot sizes", "known demand", "products"], range(3))
SEEDS["straying chain"] = [930]
EFFORTS = dict.fromkeys(SPARSE_CASES, 0.05)
PILOTED_CASES = [
    *("lead time", "trading", "accounts, 5", "treasury", "chain", "known chain"),
    *("long chain", "blind lead time", "whole units", "chain with lots", "steady chain"),
    *("urgent chain", "noisy chain", "stationary chain", "twelve items"),
    *("own network, lead time", "own network, chain", "own network, trading", "own noise"),
]
EFFORTS |= dict.fromkeys(PILOTED_CASES, 0.3)
LONGEST = 90  # seconds
LONGER = dict.fromkeys(["products", "own noise", "hedge", "swept lead time", "twelve items"], 240)
LONGER["changing fees"] = 300
NO_PILOT = {"_solver.recipe.Recipe.piloted": False}


def nothing(*arguments):
    return None


def tuned(**changes):
    usual = Tuning.at
    return {"_solver.pilot.settings.Tuning.at": lambda *given: replace(usual(*given), **changes)}


def in_every_round(**figures):
    def phase(tuning, done, like, usual=Tuning.phase):
        return like.new_tensor(Phase(*usual(tuning, done, like).tolist())._replace(**figures))

    return {"_solver.pilot.settings.Tuning.phase": phase}


def then_a_sweep(recipe, plan, best, verdict, sweep):
    """At full effort, on the pilot's paths."""
    return True, sweep


def all_rows(rows, mask, usual=Rows.__init__):
    with padded():
        usual(rows, mask)


def module(inputs):
    nn, width = torch.nn, 16
    middle = [nn.Linear(width, width), nn.Softplus()] * (inputs > 1)
    return nn.Sequential(nn.Linear(inputs, width), nn.Softplus(), *middle, nn.Linear(width, 1))


ONE_WAY = {"_solver.recipe.Recipe.piloted": True, "_solver.planning._after_a_pilot": then_a_sweep}
ONLY_A_PILOT = ONE_WAY | {"_solver.planning._after_a_pilot": lambda *given: (False, given[-1])}
# Each has the cases that try it, and the options or the replacements that switch it off.
MECHANISMS = {
    "The pilot": (["lead time", "trading"], NO_PILOT),
    "The pilot's targets": (
        ["accounts, 5", "twelve items", "long chain"],
        {"_solver.pilot.start.Heads": lambda *given: Heads(*given[:-1], None)},
    ),
    "The pilot's first targets": (
        ["stationary chain", "lead time"],
        {"_solver.pilot.start.opening_sizes": lambda simple, heads, times, steady: steady},
    ),
    "The pilot's Z-hat in a sweep": (
        ["own network, chain", "own network, trading"],
        {"_solver.loop.Backward": lambda *given: Backward(*given[:-1], [])},
    ),
    "A pilot before a sweep": (["own network, lead time", "own network, trading"], NO_PILOT),
    "No sweep after a sound pilot": (["accounts, 5", "trading", "chain"], ONE_WAY),
    "Previews in place of a short pilot": (
        ["investment", "capacity", "lot sizes", "swing"],
        ONE_WAY | tuned(rounds=10, plan_rounds=10),
    ),
    "Flat weights in place of a module": (
        ["investment", "capacity"],
        {"surrogate": rmc.Network(module)},
    ),
    "Skipping idle rows": (["capacity", "two accounts"], {"_model.rows.Rows.__init__": all_rows}),
    "The pilot's falling trace": (["accounts, 5", "trading"], tuned(trace=1)),
    "The pilot's traces": (["long chain", "stationary chain"], in_every_round(trace=0)),
    "The pilot's pathwise gradients": (
        ["long chain", "stationary chain"],
        in_every_round(pathwise=0),
    ),
    "The pilot's say of steep sites": (
        ["long chain", "stationary chain"],
        {"_solver.pilot.q_labels._say": torch.ones_like},
    ),
    "The pilot's early discount": (["twelve items", "stationary chain"], tuned(myopia=0)),
    "The pilot's slowing": (["accounts, 5", "chain"], tuned(fall=0)),
    "The pilot's heads": (["treasury", "noisy chain"], {"_solver.pilot.start._HEADS": 1}),
    "The pilot's differences": (
        ["blind lead time", "whole units"],
        {"_solver.pilot.training.Differences": nothing},
    ),
    "The pilot's plan": (
        ["steady chain", "known chain"],
        {"_solver.pilot.training.Pilot.plan": nothing},
    ),
    "The pilot's timing by the plan": (
        ["chain with lots", "steady chain"],
        {"_solver.pilot.training.timed": lambda actor, plan, aim, weight, pull: (aim, weight)},
    ),
    "A second pilot, held to the plan": (
        ["straying chain"],
        {"_solver.pilot.training.Pilot.strayed": nothing},
    ),
    "The pilot's adverse path": (
        ["urgent chain", "chain with lots"],
        {"_solver.pilot.open_loop._SHORTFALL": 0},
    ),
    "The pilot's programme": (
        ["steady chain", "known chain"],
        {"_solver.pilot.open_loop.programmed": nothing},
    ),
    "Excursions": (
        ["hedge", "swept lead time"],
        {
            "_solver.sweep.simulating.candidates.excursions": lambda _, guide, k, starts, *__: (
                starts[:0]
            )
        },
    ),
    "Sweeping on while a pipeline gains": (
        ["own noise", "hedge"],
        {"_solver.sweep.tuning._PROGRESS": np.inf},
    ),
    "Warm starts": (["investment", "capacity"], {"surrogate": rmc.MLP(warm_start=False)}),
    "Stratified replicates": (["investment", "capacity"], {"variance_reduction": False}),
    "Z-hat": (["capacity", "harvest"], {"z_hat": False}),
    "Scanning each item": (
        ["kinked stocks", "changing fees"],
        {"_decision.search._Search.may_have_peaks": nothing},
    ),
    "Polishing Z-hat": (
        ["products", "kinked stocks"],
        {"_decision.z_hat_training._WORTH_POLISHING": 9},
    ),
    "A common target": (
        ["four items", "five items"],
        {"_decision.z_hat_training.has_common_target": nothing},
    ),
    "Z-hat's nearest example": (
        ["products", "known demand"],
        {"_decision.z_hat.ZHat._recalled": lambda *_: []},
    ),
    "Tiny networks for parameters": (
        ["products", "tills"],
        {"_solver.sweep.tuning._mostly_parameters": nothing},
    ),
    "Renewing idle units": (
        ["investment", "lot sizes", "dividends, 1"],
        {"_surrogates.mlp.renew_units": lambda layers, flat, *rest: flat},
    ),
    "A table of misses": (["lot sizes", "known demand"], {"_surrogates.mlp.tabulate": nothing}),
    "Merging two impulses": (
        ["lot sizes", "slow growth"],
        {
            "_solver.sweep.simulating.growth.merged_sides": lambda rules, _: (
                0 * rules[0].q.model.pushed > 0
            )
        },
    ),
    "Absorbing levels": (
        ["dividends, 1", "harvest"],
        {
            "_solver.sweep.simulating.drawing.absorbing_levels": lambda model, _: (
                model.x0 + torch.tensor([[-torch.inf], [torch.inf]])
            )
        },
    ),
    "Levels": (["swing", "put, 10 factors"], {"_structure.discovery.find_levels": nothing}),
    "Combining factors": (
        ["put, 10 factors", "switching, 20 factors"],
        {"_structure.discovery.reduce_factors": nothing},
    ),
    "Rewards as inputs": (["max_call, 5"], {"_structure.discovery.choose_reward_inputs": nothing}),
    "Gradient labels": (["max_call, 5"], {"_structure.discovery.differentiable": nothing}),
    "Adam in principal axes": (
        ["harvesting, 4", "repricing, 4", "one machine"],
        {"torch.linalg.eigh": lambda moments: (1 + 0 * moments[0], torch.eye(len(moments)))},
    ),
    "Strata of rare events": (
        ["rare loss", "rare jump"],
        {"_model.model.rare_events": lambda model, _: no_rare_events(model)},
    ),
    "Detours to distant optima": (
        ["far box", "far bump"],
        {"_solver.evaluation.evaluator.best_detour": nothing},
    ),
    "Sums on a lattice": (
        SPARSE_CASES,
        {"_solver.sweep.summing.workload.Workload.pays": nothing},
    ),
    "Sums in place of a whole pilot": (
        SPARSE_CASES,
        {"effort": 1} | ONLY_A_PILOT,
    ),
    "Remembered targets": (
        SPARSE_CASES,
        {"_decision.remembered.Remembered.__call__": lambda self, y, fitted: fitted(y)},
    ),
    "The pessimism penalty": (
        SPARSE_CASES,
        {"_solver.sweep.backward._PESSIMISM": 0, "_solver.sweep.backward._PESSIMISM_BEYOND": 0},
    ),
    "Sites from the next best options": (
        SPARSE_CASES,
        {"_solver.sweep.summing.survey._RANKED": (0.93, 0)},
    ),
    "Sites anywhere in the box": (SPARSE_CASES, {"_solver.sweep.summing.survey._ANYWHERE": 0}),
    "Borrowed moves": (["assembly"], {"_solver.sweep.summing.options.BORROWING": 1e9}),
    "Several iterations for one fit": (
        ["long cycles", "tandem"],
        {"_solver.sweep.summing.sampler._MOST_BACKUPS": 1},
    ),
}

PAGE = """# What each mechanism is worth

From `experiments/ablation.py`: regret and CPU seconds on one thread, with `surrogate="mlp"` and
seed 0. [The method](method.md) describes each mechanism. The cases are small.

- The pilot's rows are at `effort=0.3`, as are those with an own network or with own noise,
  which no seed repeats. Kinked stocks, changing fees, four items, `harvesting`, `repricing`,
  assembly and the swept lead time are solved with the pilot switched off.
- One machine, warehouse and tandem are at `effort=0.05`, so that they have more states than
  sites. They give the mean of three seeds, as do lot sizes, known demand, products and the hedge.
- `put`, `switching`, `max_call` and `harvesting` are simulated, which leaves up to 0.03% of
  noise. Four and five items are set against another seed's default policy, and twelve against the
  published one. They can beat those.

{}

At `effort=0.3` the pilot is erratic on chains with fees, and no second pilot is allowed there.
Where a sweep follows a pilot unasked, the better policy is kept. With a short pilot in place of
previews, `capacity` over its whole horizon loses 0.36%, with a warning. Without gradient labels,
`max_call` on 50 assets loses 0.17% and takes half as long again.

The second pilot, at the default effort and seed 930, guards against the rare split of a planned
order. The plan's timing helps no first pilot here, but the second is held by it. "A whole pilot"
has the default effort and one seed.

Borrowed moves buy time and memory alone. Polishing and merging each help one family, which misses
its targets without them. Z-hat's nearest example helps known demand alone, but stored policies
decide by it.
"""


class Stopped(BaseException):
    """A probe would take an ordinary error within the model's functions for a refusal."""


def stop(*arguments):
    raise Stopped


@cache
def case_of(name):
    case = CASES[name]()
    return (
        case if hasattr(case, "starts") else others.Case(case.problem, case.regret, case.stationary)
    )


def outcome(name, change):
    surrogate = rmc.MLP(branches=8) if name.startswith("own network") else "mlp"
    usual = {"surrogate": surrogate, "effort": EFFORTS.get(name, 1)}
    change = usual | change | (NO_PILOT if name in SWEPT_CASES else {})
    if name != "own noise":  # so that no sweep hides a pilot's loss
        change |= {"_solver.planning._FAIR_EFFORT": 1}
    options = {key: value for key, value in change.items() if "." not in key}
    case, seeds = case_of(name), SEEDS.get(name, [0])
    seeds = seeds if options["effort"] == usual["effort"] else seeds[:1]
    with ExitStack() as patches:
        for target in change.keys() - options.keys():
            inside = "torch_rmc." * target.startswith("_")
            patches.enter_context(patch(inside + target, change[target]))
        signal.setitimer(signal.ITIMER_PROF, longest := LONGER.get(name, LONGEST))
        try:
            runs = [measure(case, seed=seed, **options)[:2] for seed in seeds]
        except rmc.ModelError as error:
            return type(error).__name__
        except Stopped:
            return f"Stopped after {longest / len(seeds):.0f} s"
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    regret, seconds = np.mean(runs, 0)
    return f"{regret:z.4%}, {seconds:.1f} s"


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, stop)
    usual, rows = cache(lambda name: outcome(name, {})), []
    for mechanism, (names, change) in MECHANISMS.items():
        if not sys.argv[1:] or any(word in mechanism.lower() for word in sys.argv[1:]):
            for name in names:
                rows.append(f"| {mechanism} | {name} | {usual(name)} | {outcome(name, change)} |")
                print(rows[-1], flush=True)
    if not sys.argv[1:]:
        table = "\n".join(["| Mechanism | Case | With | Without |", "|---" * 4 + "|", *rows])
        (Path(__file__).parents[1] / "docs" / "ablation.md").write_text(PAGE.format(table))
