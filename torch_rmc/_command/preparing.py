"""What `torch-rmc solve` is to do and where, checked before any run is touched."""

import sys
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from .._model.limits import limited
from .._model.problem import Problem
from .._runs.solve import checked_recipe
from .._solver.recipe import Recipe
from . import launching, replacing, run_folder, sources, trust
from .catalogue import NETWORK, STATIONARY
from .inputs import read_inputs, read_network, with_inputs
from .run_folder import Request
from .stored import load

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


class Job(NamedTuple):
    folder: Path
    work: Path  # the same, unless a run in it is being replaced
    request: Request


def prepare(arguments: Namespace, locks: ExitStack) -> tuple[Job, Recipe]:
    source, folder = sources.absolute(arguments.problem), arguments.out
    if folder is None and arguments.resume:
        folder = run_folder.latest_folder(sources.short_name(source))
    given = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    tables = read_network(source, arguments)
    request = Request(source, arguments.set, {"stationary": source in STATIONARY} | given, tables)
    exists = folder is not None and folder.exists()
    resumed = _hold(folder, arguments, locks) if exists else None
    if resumed:
        stored = run_folder.read_request(resumed)
        kept = [pair for pair in stored.settings if source == NETWORK or not arguments.set]
        latest = {pair.partition("=")[0].strip(): pair for pair in kept + request.settings}
        request = Request(
            source, list(latest.values()), stored.options | given, stored.inputs | tables
        )
    problem = sources.load_problem(arguments.problem, request)
    request = replace(request, inputs=request.inputs | read_inputs(problem, arguments))
    problem = with_inputs(problem, request.inputs)
    launching.layout(arguments.device, arguments.devices)
    if arguments.paths is not None:
        limited("--paths", arguments.paths, "paths", 2)
    recipe = recipe_for(problem, request, arguments)
    if not exists:
        folder = folder or run_folder.new_folder(sources.short_name(source))
        _hold(folder, arguments, locks)
    if model_file := sources.file_of(source):
        trust.remember(model_file[0], folder)
    work = resumed or (replacing.begin(folder) if run_folder.holds_run(folder) else folder)
    if not resumed:
        run_folder.write_request(work, request)
    return Job(folder, work, request), recipe


def recipe_for(
    problem: Problem, request: Request, arguments: Namespace, fabric: Any = None
) -> Recipe:
    place = {"device": arguments.device, "fabric": fabric, "checkpoint": run_folder.CHECKPOINT}
    place["starts"] = request.inputs.get("starts")
    if arguments.initial:
        place["initial"] = load(Namespace(folder=arguments.initial, model=None), "cpu")[0]
    return checked_recipe(problem, **request.options | place)


def _hold(folder: Path, arguments: Namespace, locks: ExitStack) -> Path | None:
    """Lock the folder, and find the run to resume, if that is asked for and there is one."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"--out {folder} is a file, expected a folder")
    locks.enter_context(replacing.held(folder))
    if arguments.overwrite or not run_folder.holds_run(folder):
        return None
    if not arguments.resume:
        raise FileExistsError(
            f"{folder} already holds a run. Use --resume, --overwrite or another --out"
        )
    if replacement := replacing.unfinished(folder):
        print(f"note: going on with the run in {replacement}", file=sys.stderr)
        return replacement
    if not (folder / run_folder.CHECKPOINT).exists():
        raise FileNotFoundError(f"{folder} has no checkpoint to resume from. Use --overwrite")
    return folder
