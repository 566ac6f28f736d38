"""TensorBoard logs of a run, through Lightning's logger."""

from __future__ import annotations

import textwrap
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning_fabric.loggers import TensorBoardLogger

from ._certifying.certificate import Certificate
from ._control.rule import Rule
from ._errors import ModelError, SolverWarning
from ._evaluation import evaluate
from ._model.boundaries import boundaries_of
from ._model.display import abridged
from ._policy import Policy, bands_of
from ._solver.settings import Settings
from ._solver.state import State, StepRecord
from ._storage.checkpoint import options


class Tracker:
    """The horizontal axis counts backward steps: 0 is the last decision, `k = steps − 1`.

    A stationary run counts its iterations. Pilot passes log only the value at `x0`, in `pilot/`.
    """

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.settings = settings
        folder.mkdir(parents=True, exist_ok=True)
        self.logger = TensorBoardLogger(folder, name="", default_hp_metric=False)

    def __enter__(self) -> Tracker:
        return self

    def __exit__(self, error: Any, *_: Any) -> None:
        self.logger.finalize("failed" if error else "success")

    def catch_up(self, state: State) -> None:
        """A resumed run logs again the steps of its pass that it need not redo."""
        if state.plan.finished and state.latest:
            state = replace(state, rules=state.latest.rules, records=state.latest.records)
        for count in range(1, len(state.records) + 1):
            rules = state.rules[-count:] if len(state.rules) == len(state.records) else []
            self.step(replace(state, rules=rules, records=state.records[:count]))

    def step(self, state: State) -> None:
        plan, record, count = state.plan, state.records[-1], len(state.records) - 1
        if self.settings.stationary:
            count += plan.iterations - len(state.records) * plan.finished
        elif plan.pilot:
            self.logger.log_metrics(
                {"pilot/value_at_x0": record.value_at_x0}, plan.iterations + count
            )
            return
        elif not plan.finished:  # a repeated pass goes on along the axis
            count += plan.full_passes * plan.length
        self.logger.log_metrics(_scalars(record) | self._levels(state.rules), count)

    def _levels(self, rules: list[Rule]) -> dict[str, float]:
        if self.settings.model.dim != 1 or not rules:
            return {}
        found = boundaries_of(self.settings.model, [bands_of(rules[0])])
        levels = {}
        for way in ("up", "down"):
            levels[f"policy/trigger_{way}"] = found.triggers(way)[0]
            levels[f"policy/target_{way}"] = found.targets(way)[0]
        return {name: level for name, level in levels.items() if level is not None}

    def certificate(self, found: Certificate, seconds: float) -> None:
        _log_certificate(self.logger, found, seconds)

    def finish(self, policy: Policy) -> None:
        from .plots import overview

        found, problem = policy.diagnostics, policy.problem
        value, stderr = found.simulated_value, found.simulated_stderr
        if not policy.stationary:  # the same noise for every run, so that close ones can be ranked
            priced = evaluate(problem, policy)
            value, stderr = priced.value, priced.stderr
        results = {
            "result/value": value,
            "result/stderr": stderr,
            "result/network_value": found.network_value,
            "result/solve_seconds": found.solve_seconds,
        }
        if policy.certificate:
            results["result/gap"] = policy.certificate.gap
        described = {
            "dimension": problem.dim,
            "horizon": problem.horizon,
            "discount_rate": problem.discount_rate,
            "processes": self.settings.team.size,
        } | ({"names": abridged(problem.names)} if problem.names else {})
        # One type for each column, or the HParams tab leaves cells empty.
        chosen = options(self.settings) | {"lookahead": str(self.settings.lookahead)}
        self.logger.log_hyperparams(chosen | described | _numbers(problem), results)
        # Indented, so that no name is taken for Markdown.
        self.logger.experiment.add_text("rule", textwrap.indent(policy.describe(), "    "))
        try:
            figures = overview(policy)
        except ModelError as error:  # a figure's plane may hold states that cannot occur
            warnings.warn(f"no figures were logged: {error}", SolverWarning, stacklevel=4)
            return
        for name, figure in figures.items():
            self.logger.experiment.add_figure(f"figures/{name}", figure, close=False)


def add_certificate(folder: Path, found: Certificate, seconds: float) -> None:
    """To the latest run that was logged in `folder`."""
    fresh = TensorBoardLogger(folder, name="").version
    logger = TensorBoardLogger(folder, name="", version=max(0, int(fresh) - 1))
    _log_certificate(logger, found, seconds)
    logger.finalize("success")


def _log_certificate(logger: TensorBoardLogger, found: Certificate, seconds: float) -> None:
    """On an axis of whole seconds."""
    names = ("lower", "upper", "gap", "confident_gap")
    logger.log_metrics({f"certificate/{n}": getattr(found, n) for n in names}, round(seconds))


def _scalars(record: StepRecord) -> dict[str, float]:
    return {
        "loss/q_hat": record.q_loss,
        "loss/q_hat_held_out": record.held_out_loss,
        "loss/z_hat": record.z_loss,
        "loss/z_hat_shortfall": record.z_shortfall,
        "work/iterations": record.iterations,
        "work/seconds": record.seconds,
        "policy/value_at_x0": record.value_at_x0,
        "policy/acting_share": record.acting_share,
    }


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
