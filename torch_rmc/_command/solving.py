"""`torch-rmc solve`."""

import inspect
import math
import time
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from typing import Any

import torch

from .. import __version__
from .._certificates.certificate import figures_of
from .._files.files import write_atomically
from .._model.problem import names_of
from .._policies.evaluation import Comparison, evaluate
from .._policies.policy import Policy
from .._reports.pictures import as_png
from .._runs.solve import solved
from .._runs.tolerance import Goal
from .._runtime.processes import Processes
from .._solver.recipe import Recipe
from . import launching, replacing, run_folder, sources
from .inputs import with_inputs
from .preparing import Job, prepare, recipe_for
from .report import against_baseline, print_result
from .run_folder import Request
from .writing import as_text, in_full

_PATHS_A_START = 64


def solve(arguments: Namespace) -> None:
    with ExitStack() as locks:
        job, recipe = prepare(arguments, locks) if launching.leads() else (None, None)
        if not launching.launched(partial(_solve_together, arguments, job), arguments):
            assert job and recipe
            _solve(arguments, job, recipe)


def _solve_together(arguments: Namespace, leaders: Job | None, fabric: Any) -> None:
    job = Processes(fabric).agree(leaders)
    assert job
    request = job.request
    problem = with_inputs(sources.load_problem(arguments.problem, request), request.inputs)
    _solve(arguments, job, recipe_for(problem, request, arguments, fabric), fabric)


def _solve(arguments: Namespace, job: Job, recipe: Recipe, fabric: Any = None) -> None:
    (folder, work, request), problem, processes = job, recipe.model.problem, Processes(fabric)
    settings, started = sources.parse_settings(request.settings), time.perf_counter()
    policy = solved(
        recipe,
        Goal.of(request.options.get("tolerance"), request.options.get("time_limit")),
        None if arguments.no_tensorboard else work / run_folder.LOGS,
        work / run_folder.CHECKPOINT,
        not arguments.quiet,
        started,
        logs_result=False,
    )
    if processes.leads:
        policy.save(work / run_folder.POLICY)
        run_folder.write_request(work, request)
        if work != folder:
            replacing.complete(folder)
    seed = request.options.get("seed", 0)
    result = against_baseline(policy, paths=arguments.paths, seed=seed, fabric=fabric)
    if not processes.leads:
        return
    summary = _summary(request, policy, result, processes)
    try:
        run_folder.write_json(folder / run_folder.SUMMARY, summary)
    finally:
        print_result(policy, result)
    if starts := request.inputs.get("starts"):
        with run_folder.dispensable("the value of each start"):
            write_atomically(
                folder / run_folder.STARTS, _starts_table(policy, starts, seed).encode()
            )
    if problem.dim == 1:
        with run_folder.dispensable("the boundaries"):
            write_atomically(folder / run_folder.BOUNDARIES, _boundary_table(policy).encode())
    pictures: dict[str, bytes] = {}
    if not (arguments.no_figures and arguments.no_tensorboard):
        with run_folder.dispensable("the figures"):
            from ..plots import overview

            pictures = as_png(overview(policy, exact=_closed_form(request.source, settings)))
            run_folder.save_pictures(folder, {} if arguments.no_figures else pictures)
    if not arguments.no_tensorboard:
        with run_folder.dispensable("the TensorBoard logs"):
            from .._runs.result_log import add_result

            evaluated = result.a if seed == 0 and arguments.paths is None else None
            add_result(folder / run_folder.LOGS, recipe.settings, policy, evaluated, pictures)
    print(f"{'saved in':24}{folder}")


def _summary(
    request: Request, policy: Policy, result: Comparison, processes: Processes
) -> dict[str, Any]:
    diagnostics = policy.diagnostics
    return {
        "problem": request.source,
        "parameters": sources.parse_settings(request.settings),
        "names": policy.problem.names,
        "options": request.options,
        **asdict(result.a),
        "gain_over_never_acting": None if math.isnan(result.difference) else result.difference,
        "gain_stderr": None if math.isnan(result.stderr) else result.stderr,
        "rule": policy.describe(),
        "certificate": policy.certificate and figures_of(policy.certificate),
        "solve_seconds": diagnostics.solve_seconds,
        "device": str(policy.device),
        "processes": processes.size,
        "diagnostics": asdict(diagnostics) | {"value_gap": diagnostics.value_gap},
        "versions": {"torch-rmc": __version__, "torch": torch.__version__},
    }


def _starts_table(policy: Policy, starts: list[list[float]], seed: int) -> str:
    names = names_of(policy.problem)
    lines = [",".join([*as_text(list(map(names.column, range(names.dim)))), "value", "stderr"])]
    found = evaluate(
        policy.problem, policy, starts=starts, paths=_PATHS_A_START, seed=seed
    ).by_start
    lines += [in_full([*x, each.value, each.stderr]) for x, each in zip(starts, found, strict=True)]
    return "\n".join(lines) + "\n"


def _boundary_table(policy: Policy) -> str:
    boundaries, lines = policy.boundaries(), ["step,time,direction,trigger,target,low,high"]
    for k, (t, bands) in enumerate(zip(boundaries.times, boundaries.bands, strict=True)):
        rows = [f"{b.direction},{in_full([b.trigger, b.target, b.low, b.high])}" for b in bands]
        lines += [f"{k},{in_full([t])},{row}" for row in rows or ["none,,,,"]]
    return "\n".join(lines) + "\n"


def _closed_form(source: str, settings: dict[str, Any]) -> Any:
    if source not in ("investment", "forest"):
        return None
    from .. import closed_forms

    function = getattr(closed_forms, source)
    known = inspect.signature(function).parameters
    try:
        return function(**{key: value for key, value in settings.items() if key in known})
    except ValueError:  # these parameters have none
        return None
