"""`torch-rmc evaluate` and `torch-rmc act`, which work on a stored run."""

import sys
import warnings
from argparse import Namespace

import torch

from .._errors import SolverWarning
from .._model.arguments import as_states
from .._policy import Policy, model_of, rule_of
from . import run_folder, sources
from .report import against_baseline, print_result
from .spreadsheet import read_states


def evaluate(arguments: Namespace) -> None:
    policy, request = load(arguments, arguments.device)
    seed = request.options.get("seed", 0) if arguments.seed is None else arguments.seed
    result = against_baseline(policy, x0=arguments.x0, paths=arguments.paths, seed=seed)
    print_result(policy, result)
    for message in policy.diagnostics.warnings:
        warnings.warn(message, SolverWarning, stacklevel=1)


def act(arguments: Namespace) -> None:
    policy, _ = load(arguments, arguments.device)
    if arguments.step is None and not policy.stationary:
        raise ValueError(f"this policy needs --step K, from 0 to {policy.problem.steps - 1}")
    k, dim = arguments.step or 0, policy.problem.dim
    states = read_states(arguments.states, dim, arguments.decimal)
    table = as_states("states", states, model_of(policy).x0)
    moves = policy.action(k, table).tolist()

    def columns(name: str) -> list[str]:
        return [name] if dim == 1 else [f"{name}_{i}" for i in range(dim)]

    def cells(values: list[float]) -> list[str]:
        return [f"{value:z.10g}" for value in values]

    print(",".join([*columns("state"), "action", *columns("impulse"), *columns("target")]))
    for x, z in zip(states, moves, strict=True):
        target = [start + move for start, move in zip(x, z, strict=True)]
        print(",".join([*cells(x), "act" if any(z) else "wait", *cells(z), *cells(target)]))
    if outside := int(rule_of(policy, k).q.outside(table).sum()):
        note = f"{outside} of {len(states)} states lie outside the region trained at step {k}"
        print(f"note: {note}", file=sys.stderr)


def load(arguments: Namespace, device: str | torch.device) -> tuple[Policy, run_folder.Request]:
    request, path = run_folder.read_request(arguments.folder), arguments.folder / run_folder.POLICY
    if not path.exists():
        raise FileNotFoundError(f"{arguments.folder} has no policy yet: finish it with --resume")
    try:
        settings = sources.parse_settings(request.settings)
        problem = sources.load_problem(arguments.model or request.source, settings)
    except sources.MissingModel as error:
        raise FileNotFoundError(f"{error}. If it has moved, pass --model FILE.py:NAME") from None
    return Policy.load(path, problem, device=device), request
