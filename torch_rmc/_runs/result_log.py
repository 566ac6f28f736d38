"""A finished run in TensorBoard: its value, settings, rule and figures."""

import textwrap
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from .._files.checkpoint import options
from .._model.display import abridged
from .._policies.evaluation import Evaluation, evaluate
from .._policies.policy import Policy, rule_of, surrogate_of
from .._reports.pictures import as_png, size_of
from .._runtime.folders import latest_numbered
from .._solver.settings import Settings
from .._surrogates.names import name_of
from .._surrogates.network import Perceptron


def log_with_figures(settings: Settings, policy: Policy, writer: SummaryWriter) -> None:
    from ..plots import overview

    _log_result(writer, settings, policy, None, as_png(overview(policy)))


def add_result(
    folder: Path,
    settings: Settings,
    policy: Policy,
    evaluated: Evaluation | None,
    pictures: dict[str, bytes],
) -> None:
    """To the latest run that was logged in `folder`. `evaluated` is from `evaluate`'s defaults."""
    with SummaryWriter(latest_numbered(folder, "version_", first=0)) as writer:
        _log_result(writer, settings, policy, evaluated, pictures)


def _log_result(
    writer: SummaryWriter,
    settings: Settings,
    policy: Policy,
    evaluated: Evaluation | None,
    pictures: dict[str, bytes],
) -> None:
    diagnostics, problem = policy.diagnostics, policy.problem
    value, stderr = diagnostics.simulated_value, diagnostics.simulated_stderr
    if not policy.stationary:  # the same noise for every run, so that close ones can be ranked
        evaluated = evaluated or evaluate(problem, policy)
        value, stderr = evaluated.value, evaluated.stderr
    results = {
        "result/value": value,
        "result/stderr": stderr,
        "result/network_value": diagnostics.network_value,
        "result/solve_seconds": diagnostics.solve_seconds,
    }
    if policy.certificate:
        results["result/gap"] = policy.certificate.gap
    design = vars(settings.placement.design)
    described = {
        "dimension": problem.dim,
        "horizon": problem.horizon,
        "discount_rate": problem.discount_rate,
        "processes": settings.processes.size,
    } | ({"names": abridged(problem.names)} if problem.names else {})
    # One type for each column, or the HParams tab leaves cells empty.
    chosen = options(settings) | _network(policy)
    chosen["lookahead"] = problem.steps if settings.lookahead == "full" else settings.lookahead
    counts = {name: design[name] for name in ("sites", "replicates") if type(design[name]) is int}
    events: Any = writer.file_writer
    # Without the experiment, TensorBoard takes its columns from all runs and not from the first.
    for summary in hparams(chosen | counts | described | _numbers(problem), results)[1:]:
        events.add_summary(summary)
    for tag, figure in results.items():
        writer.add_scalar(tag, figure)
    # Indented, so that no name is taken for Markdown.
    writer.add_text("rule", textwrap.indent(policy.describe(), "    "))
    for name, png in pictures.items():
        width, height = size_of(png)
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        events.add_summary(Summary(value=[Summary.Value(tag=f"figures/{name}", image=image)]))


def _network(policy: Policy) -> dict[str, Any]:
    """The surrogate's settings, and the shape that Q-hat came to have."""
    surrogate, fitted = surrogate_of(policy), rule_of(policy, 0).pieces[0][0].q.fitted
    given = {k: v for k, v in vars(surrogate).items() if isinstance(v, float | int | str)}
    if isinstance(fitted, Perceptron):
        given |= {name: getattr(fitted.layers, name) for name in ("width", "depth", "branches")}
    return given | {"surrogate": name_of(surrogate)}


def _numbers(problem: Any) -> dict[str, float]:
    """The model's scalar parameters, so that a sweep over them shows too."""
    parts = {"dynamics": problem.dynamics}
    parts |= {f"impulse{i}": impulse for i, impulse in enumerate(problem.impulses)}
    return {
        f"{part}.{name}": value
        for part, holder in parts.items()
        for name, value in vars(holder).items()
        if isinstance(value, float)
    }
