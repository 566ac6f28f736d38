"""`torch-rmc evaluate`, `backtest` and `export`, and opening a stored run."""

import sys
from argparse import Namespace

import torch

from .._model.display import abridged
from .._model.dynamics import columns_of, noise_names
from .._model.problem import transition_of
from .._model.tables import matches
from .._policies import simulation
from .._policies.policy import Policy
from .._runtime.errors import warn
from .._runtime.folders import as_path
from . import launching, replacing, run_folder, sources, trust
from .inputs import tell, with_inputs
from .options import Options
from .report import against_baseline, print_result
from .writing import in_full


def evaluate(arguments: Namespace) -> None:
    policy, request = load(arguments, arguments.device)
    seed = request.options.get("seed", 0) if arguments.seed is None else arguments.seed
    result = against_baseline(policy, x0=arguments.x0, paths=arguments.paths, seed=seed)
    print_result(policy, result)
    for message in policy.diagnostics.warnings:
        warn(message)


def backtest(arguments: Namespace) -> None:
    """A long record is cut into horizons, and each starts afresh."""
    from .tables.series import read_series

    policy, request = load(arguments, "cpu")
    problem, steps, noise = policy.problem, policy.problem.steps, transition_of(policy.problem)
    names = request.inputs.get("columns") or noise_names(noise)
    history, labels, notes = read_series(
        arguments.history, columns_of(noise), Options.of(arguments), None, names
    )
    if names and labels and not arguments.columns and not any(matches(labels, names)):
        notes.append(f"{abridged(labels)} was read in the place of {abridged(names)}")
    tell(notes)
    if len(history) == 1 and (count := history.shape[1] // steps):
        if rest := history.shape[1] % steps:
            print(f"note: the last {rest} rows fill no horizon, and are left out", file=sys.stderr)
        history = history[0, : count * steps].reshape(count, steps, -1)
    run = simulation.backtest(problem, policy, history, arguments.x0)
    print("path,total_reward,impulses")
    for i, figures in enumerate(
        zip(run.total_rewards.tolist(), run.acted.sum(1).tolist(), strict=True)
    ):
        print(in_full([i, *figures]))
    mean, worst = float(run.total_rewards.mean()), run.cvar(0.1)
    print(f"note: the mean is {mean:.6g}, and that of the worst tenth {worst:.6g}", file=sys.stderr)


def export(arguments: Namespace) -> None:
    policy, _ = load(arguments, "cpu")
    k = step_of(policy, arguments)
    path = arguments.out or arguments.folder / run_folder.exported(None if policy.stationary else k)
    policy.export(path, k)
    print(f"saved in {path}")
    for message in policy.diagnostics.warnings:
        warn(message)


def step_of(policy: Policy, arguments: Namespace) -> int:
    if arguments.step is None and not policy.stationary:
        raise ValueError(f"this policy needs --step K, from 0 to {policy.problem.steps - 1}")
    return int(arguments.step or 0)


def load(arguments: Namespace, device: str | torch.device) -> tuple[Policy, run_folder.Request]:
    replacing.settle(arguments.folder)
    request, path = run_folder.read_request(arguments.folder), arguments.folder / run_folder.POLICY
    if not path.exists():
        raise FileNotFoundError(f"{arguments.folder} has no policy yet: finish it with --resume")
    if model_file := sources.file_of(arguments.model or request.source):
        if not arguments.model:
            trust.require_trusted(*model_file, arguments.folder)
        if (file := as_path(model_file[0])).is_file() and launching.leads():
            print(f"note: running {file}", file=sys.stderr)
    try:
        problem = sources.load_problem(arguments.model or request.source, request)
    except sources.MissingModel as error:
        raise FileNotFoundError(f"{error}. If it has moved, pass --model FILE.py:NAME") from None
    return Policy.load(path, with_inputs(problem, request.inputs), device=device), request
