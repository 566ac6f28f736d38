"""The problems behind the files of format 3: one for each kind of thing that it stores.

`python tests/stored.py FOLDER` writes those files with the release that is installed. The ones in
`fixtures/version3` are from commit 04e10b1, and must never be written again.
"""

import json
import os
import sys
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy import stats

import torch_rmc as rmc
from torch_rmc import problems

STOCKS = 'name,start,holding,demand,shortage,lost\nshop,1,0.5,"binom(3, 0.5)",9,yes\n'
ROUTES = "source,target,lead_time,fixed_cost,max_size\n,shop,1,3,6\n"
RUNS = {
    "forest": "forest --set steps=3 --set horizon=1.5",
    "network": "supply_chain --stocks stocks.csv --routes routes.csv --set steps=3",
    "starts": "investment --set steps=2 --set horizon=1 --starts starts.csv --effort 0.1",
}


def tracking(impulses, dim=2, steps=2):
    flows = rmc.BrownianMotion([-0.5] * dim, 0.4)
    return rmc.Problem(flows, impulses, [0] * dim, steps, steps, 0.1, lambda t, x: -(x * x).sum(1))


def transfers():
    move = rmc.LinearImpulse(
        "both", 0.1, coords=[0], effect=lambda t, x, z: torch.cat([0 * z, -z], 1)
    )
    return tracking([rmc.together(move, rmc.LinearImpulse("up", 0.2, coords=[1]))])


def recorded():
    prices = np.random.default_rng(0).normal(size=(60, 3)).cumsum(1)
    dynamics = rmc.Transition(lambda t, x, w: torch.cat([w, x[:, 1:]], 1), noise=rmc.Paths(prices))
    trade = rmc.GeneralImpulse(lambda t, x, z: -z[:, 0] * x[:, 0], -1, 1, [1], integer=True)
    return rmc.Problem(dynamics, [trade], [0, 1], 3, 3, bounds=([None, 0], [None, 2]))


def two_suppliers():
    routes = [rmc.Route(None, "shop", unit_cost=1, multiple=size) for size in (2, 3)]
    return rmc.supply_chain({"shop": rmc.Stock(0, 1, stats.binom(5, 0.5), 9)}, routes, 2)


def smooth():
    return tracking([rmc.GeneralImpulse(lambda t, x, z: -(z * z).sum(1))], dim=4)


def own_network(inputs):
    layers = torch.nn.Linear(inputs, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
    return torch.nn.Sequential(*layers)


def squares(t, x):
    return x * x


UP = rmc.LinearImpulse("up", 0.3, 0.1)
LITTLE = {"effort": 0.05}
POLICIES = {
    "reset": (problems.forest(horizon=1, steps=2), {"tolerance": 0.05}),
    "first_order": (problems.cash(horizon=2, steps=2), {"dtype": "float32"}),
    "common_target": (tracking([UP]), LITTLE),
    "z_hat": (tracking([replace(UP, item_cost=0.2)]), LITTLE),
    "search": (problems.capacity(horizon=1, steps=2), LITTLE | {"z_hat": False}),
    "idle": (tracking([UP, rmc.GeneralImpulse(lambda t, x, z: 0, 1, lambda t, x: 2 * t)]), LITTLE),
    "parts": (transfers(), LITTLE),
    "control": (problems.steering(horizon=1, steps=2), LITTLE),
    "levels": (problems.swing(steps=3, total_limit=2, factors=3), LITTLE),
    "rewards_as_inputs": (problems.max_call(d=3, steps=2), LITTLE),
    "absorbing": (problems.dividends(d=1, horizon=2, steps=2), LITTLE),
    "misses": (problems.lot_sizing(demands=[5, 3], order_costs=[4, 4]), LITTLE),
    "remembered": (two_suppliers(), LITTLE),
    "straying": (problems.depot(steps=3), LITTLE | {"surrogate": rmc.MLP(features=squares)}),
    "table": (two_suppliers(), {"surrogate": "table"}),
    "stationary_table": (
        problems.inventory(mean_demand=2, fixed_cost=5, steps=20),
        {"surrogate": "table", "stationary": True},
    ),
    "actor": (smooth(), {"effort": 0.2}),
    "actor_with_own_network": (smooth(), LITTLE | {"surrogate": rmc.Network(own_network)}),
    "gated_actor": (problems.depot(steps=3), {"effort": 0.2}),
    "stationary_actor": (
        problems.serial(lead_times=[1, 1], holding_costs=[1, 0.5], steps=20),
        {"effort": 0.2, "stationary": True},
    ),
    "paths": (recorded(), LITTLE),
    "starts": (tracking([UP], dim=1), LITTLE | {"starts": [[-1], [2]]}),
    "spline": (tracking([UP], dim=1), LITTLE | {"surrogate": "spline"}),
    "gp": (tracking([UP], dim=1), LITTLE | {"surrogate": "gp"}),
    "own_network": (tracking([UP], dim=1), LITTLE | {"surrogate": rmc.Network(own_network)}),
    "features": (tracking([UP], dim=1), LITTLE | {"surrogate": rmc.MLP(features=squares)}),
}
CHECKPOINTS = ("z_hat", "remembered", "table", "actor")


def earned(policy):
    """On plain paths, whose noise no change to `evaluate` alters."""
    return rmc.simulate(policy.problem, policy, paths=2048).total_rewards


def answers(policy):
    k = min(1, policy.problem.steps - 1)
    x = rmc.simulate(policy.problem, policy, paths=8).states[:, k]
    found = {name: getattr(policy, name)(k, x).tolist() for name in ("q", "action")}
    return found | {"step": k, "states": x.tolist(), "earned": float(earned(policy).mean())}


def write(folder):
    from torch_rmc._solver.backward import Backward

    from torch_rmc._command.main import main

    expected, step = {}, Backward.step

    def only_one(backward, position, done):
        if done:
            raise KeyboardInterrupt
        return step(backward, position, done)

    for name, (problem, options) in POLICIES.items():
        finished = folder / f"finished_{name}.safetensors" if name in CHECKPOINTS else None
        policy = rmc.solve(problem, **options, checkpoint=finished)
        policy.save(folder / f"{name}.safetensors")
        expected[name] = answers(policy)
        if finished and name != "table":
            Backward.step = only_one
            with suppress(KeyboardInterrupt):
                rmc.solve(problem, **options, checkpoint=folder / f"unfinished_{name}.safetensors")
            Backward.step = step
    lines = (f" {json.dumps(name)}: {json.dumps(each)}" for name, each in expected.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "folders").mkdir()
    os.chdir(folder / "folders")
    inputs = {"stocks.csv": STOCKS, "routes.csv": ROUTES, "starts.csv": "capacity\n8\n50\n"}
    for name, text in inputs.items():
        Path(name).write_text(text)
    for name, words in RUNS.items():
        main(f"solve {words} --out {name} --no-figures --no-tensorboard --quiet".split())
    for name in inputs:
        Path(name).unlink()
    for lock in Path().rglob("*.lock"):
        lock.unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore", rmc.SolverWarning)
    write(Path(sys.argv[1]).resolve())
