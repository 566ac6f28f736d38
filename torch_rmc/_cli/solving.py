"""`torch-rmc solve`."""

import inspect
import math
import warnings
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from .. import __version__, _solve
from .._certifying.certificate import figures_of
from .._errors import ModelError, SolverWarning
from .._evaluation import Comparison
from .._model.arguments import whole
from .._policy import Policy
from .._storage.files import write_atomically
from .._team import Team
from . import processes, run_folder, sources
from .catalogue import STATIONARY
from .report import against_baseline, print_result
from .run_folder import Request

_OPTIONS = (
    "seed",
    "effort",
    "surrogate",
    "design",
    "lookahead",
    "stationary",
    "dtype",
    "tolerance",
    "time_limit",
)


def solve(arguments: Namespace) -> None:
    prepared = _prepare(arguments) if processes.leads() else None
    fabric = processes.launch(arguments.device, arguments.devices)
    team = Team(fabric)
    folder, request = team.agree(prepared[:2] if prepared else None)  # type: ignore[misc]
    settings = sources.parse_settings(request.settings)
    problem = prepared[2] if prepared else sources.load_problem(arguments.problem, settings)
    policy = _solve.solve(
        problem,
        **request.options,
        device=arguments.device,
        fabric=fabric,
        log_dir=None if arguments.no_tensorboard else folder / run_folder.LOGS,
        checkpoint=folder / run_folder.CHECKPOINT,
        progress=not arguments.quiet,
    )
    if team.leads:
        policy.save(folder / run_folder.POLICY)
        run_folder.write_request(folder, request)
    seed = request.options.get("seed", 0)
    result = against_baseline(policy, paths=arguments.paths, seed=seed, fabric=fabric)
    if not team.leads:
        return
    run_folder.write_json(folder / run_folder.SUMMARY, _summary(request, policy, result, team))
    print_result(policy, result)
    if problem.dim == 1:
        write_atomically(folder / run_folder.BOUNDARIES, _boundary_table(policy).encode())
    if not arguments.no_figures:
        _save_figures(folder, policy, _closed_form(request.source, settings))
    print(f"{'saved in':24}{folder}")


def _prepare(arguments: Namespace) -> tuple[Path, Request, Any]:
    """Check all that can be checked, and only then touch the run's folder."""
    source = sources.absolute(arguments.problem)
    folder = arguments.out or run_folder.default_folder(
        sources.short_name(source), arguments.resume
    )
    given = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    request = Request(source, arguments.set, {"stationary": source in STATIONARY} | given)
    resuming = arguments.resume and run_folder.holds_run(folder)
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"--out {folder} is a file, expected a folder")
    if resuming:
        if not (folder / run_folder.CHECKPOINT).exists():
            raise FileNotFoundError(f"{folder} has no checkpoint to resume from. Use --overwrite")
        stored = run_folder.read_request(folder)
        request = Request(source, arguments.set or stored.settings, stored.options | given)
    elif run_folder.holds_run(folder) and not arguments.overwrite:
        raise FileExistsError(
            f"{folder} already holds a run. Use --resume, --overwrite or another --out"
        )
    problem = sources.load_problem(arguments.problem, sources.parse_settings(request.settings))
    processes.layout(arguments.device, arguments.devices)
    if arguments.paths is not None:
        whole("--paths", arguments.paths, least=2)
    _solve.checked_recipe(problem, **request.options)
    if not resuming:
        if run_folder.holds_run(folder):
            run_folder.clear(folder)
        run_folder.write_request(folder, request)
    return folder, request, problem


def _summary(request: Request, policy: Policy, result: Comparison, team: Team) -> dict[str, Any]:
    found = policy.diagnostics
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
        "solve_seconds": found.solve_seconds,
        "device": str(policy.device),
        "processes": team.size,
        "diagnostics": asdict(found) | {"value_gap": found.value_gap},
        "versions": {"torch-rmc": __version__, "torch": torch.__version__},
    }


def _boundary_table(policy: Policy) -> str:
    found, lines = policy.boundaries(), ["step,time,direction,trigger,target,low,high"]
    for k, (time, bands) in enumerate(zip(found.times, found.bands, strict=True)):
        rows = [
            f"{b.direction},{b.trigger:.10g},{b.target:.10g},{b.low:.10g},{b.high:.10g}"
            for b in bands
        ]
        lines += [f"{k},{time:.10g},{row}" for row in rows or ["none,,,,"]]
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


def _save_figures(folder: Path, policy: Policy, exact: Any) -> None:
    from ..plots import overview

    try:
        figures = overview(policy, exact=exact)
    except ModelError as error:  # a figure's plane may hold states that cannot occur
        warnings.warn(f"no figures were saved: {error}", SolverWarning, stacklevel=2)
        return
    run_folder.save_figures(folder, figures)
