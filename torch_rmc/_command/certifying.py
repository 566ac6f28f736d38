"""`torch-rmc certify`."""

import time
from argparse import Namespace
from functools import partial
from typing import Any

from .._certificates.certificate import figures_of
from .._model.arguments import number
from .._policies import certify as _certify
from .._reports.pictures import as_png
from .._runtime.errors import warn
from .._runtime.processes import Processes
from . import launching, replacing, run_folder
from .report import print_certificate
from .stored import load


def certify(arguments: Namespace) -> None:
    run_folder.read_summary(arguments.folder)  # a damaged one is refused before the work
    number("--effort", arguments.effort, positive=True)
    if not launching.launched(partial(_certify_on, arguments), arguments):
        _certify_on(arguments, None)


def _certify_on(arguments: Namespace, fabric: Any) -> None:
    """The run's files describe its own start, so a certificate for another is only printed."""
    folder, (policy, request) = arguments.folder, load(arguments, "cpu")
    written = (folder / run_folder.POLICY).stat().st_mtime_ns
    began = time.perf_counter()
    certificate = _certify.certify(
        policy.problem,
        policy,
        x0=arguments.x0,
        effort=arguments.effort,
        seed=request.options.get("seed", 0) if arguments.seed is None else arguments.seed,
        device=None if fabric else arguments.device,
        fabric=fabric,
        progress=not arguments.quiet,
    )
    if not Processes(fabric).leads:
        return
    seconds = policy.diagnostics.solve_seconds + time.perf_counter() - began
    print_certificate(certificate)
    for message in policy.diagnostics.warnings:
        warn(message)
    if arguments.x0 is not None:
        return
    with replacing.held(folder):
        if (folder / run_folder.POLICY).stat().st_mtime_ns != written:
            raise FileExistsError(f"the run in {folder} has been replaced, so this was not saved")
        figures = {"certificate": figures_of(certificate)}
        run_folder.write_json(
            folder / run_folder.SUMMARY, run_folder.read_summary(folder) | figures
        )
        if not arguments.no_figures:
            with run_folder.dispensable("the figures"):
                from ..plots._overview import gaps

                run_folder.save_pictures(folder, as_png(gaps(policy, certificate)))
        if not arguments.no_tensorboard and (folder / run_folder.LOGS).is_dir():
            with run_folder.dispensable("the TensorBoard logs"):
                from .._reports.tracking import add_certificate

                add_certificate(folder / run_folder.LOGS, certificate, seconds)
