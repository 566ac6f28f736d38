"""`torch-rmc certify`."""

import time
import warnings
from argparse import Namespace

from .. import _certify
from .._certifying.certificate import figures_of
from .._errors import SolverWarning
from .._model.arguments import number
from .._team import Team
from . import processes, run_folder
from .report import print_certificate
from .stored import load


def certify(arguments: Namespace) -> None:
    """The run's files describe its own start, so a certificate for another is only printed."""
    folder, (policy, request) = arguments.folder, load(arguments, "cpu")
    summary, effort = (
        run_folder.read_summary(folder),
        number("--effort", arguments.effort, positive=True),
    )
    fabric, began = processes.launch(arguments.device, arguments.devices), time.perf_counter()
    found = _certify.certify(
        policy.problem,
        policy,
        x0=arguments.x0,
        effort=effort,
        seed=request.options.get("seed", 0) if arguments.seed is None else arguments.seed,
        device=None if fabric else arguments.device,
        fabric=fabric,
        progress=not arguments.quiet,
    )
    if not Team(fabric).leads:
        return
    seconds = policy.diagnostics.solve_seconds + time.perf_counter() - began
    print_certificate(found)
    for message in policy.diagnostics.warnings:
        warnings.warn(message, SolverWarning, stacklevel=1)
    if arguments.x0 is not None:
        return
    run_folder.write_json(folder / run_folder.SUMMARY, summary | {"certificate": figures_of(found)})
    if not arguments.no_figures:
        from ..plots._overview import gaps

        run_folder.save_figures(folder, gaps(policy, found))
    if not arguments.no_tensorboard and (folder / run_folder.LOGS).is_dir():
        from .._tracking import add_certificate

        add_certificate(folder / run_folder.LOGS, found, seconds)
