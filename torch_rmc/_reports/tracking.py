"""TensorBoard logs of a run.

Lightning's logger is not used: it drops all logs where the environment has a stray `RANK`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Concatenate, ParamSpec

from torch.utils.tensorboard import SummaryWriter

from .._certificates.certificate import Certificate
from .._decision.rule import Rule
from .._model.boundaries import boundaries_of
from .._runtime.folders import latest_numbered, new_numbered
from .._solver.settings import Settings
from .._solver.state import State, StepRecord

P = ParamSpec("P")


def _spared(
    write: Callable[Concatenate[Tracker, P], None],
) -> Callable[Concatenate[Tracker, P], None]:
    """No log is worth a solve. After a failure no more is written, and `solve` warns."""

    def attempt(tracker: Tracker, /, *arguments: P.args, **keywords: P.kwargs) -> None:
        try:
            if tracker.failure is None:
                write(tracker, *arguments, **keywords)
        except Exception as error:
            tracker.failure = (
                f"the TensorBoard logs are incomplete: {type(error).__name__}: {error}"
            )

    return attempt


class Tracker:
    """The horizontal axis counts backward steps: 0 is the last decision, `k = steps − 1`.

    A stationary run counts its iterations. Preview passes log only the value at `x0`, in `pilot/`.
    """

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.settings = settings
        self.failure: str | None = None
        self.previews_only, self._rounds = True, 0
        self.writer = SummaryWriter(new_numbered(folder, "version_", first=0))

    def __enter__(self) -> Tracker:
        return self

    def __exit__(self, *_: Any) -> None:
        self._close()

    @_spared
    def _close(self) -> None:
        self.writer.close()

    def catch_up(self, state: State) -> None:
        """A resumed run logs again the steps of its pass that it need not redo."""
        if state.plan.finished and state.latest:
            state = replace(state, rules=state.latest.rules, records=state.latest.records)
        for count in range(1, len(state.records) + 1):
            rules = state.rules[-count:] if len(state.rules) == len(state.records) else []
            self.step(replace(state, rules=rules, records=state.records[:count]))

    @_spared
    def step(self, state: State) -> None:
        if state.round:
            _log(self.writer, {"pilot/earned": float(state.round[2])}, self._rounds)
            self._rounds += 1
            return
        plan, record, count = state.plan, state.records[-1], len(state.records) - 1
        if self.settings.stationary:
            count += plan.iterations - len(state.records) * plan.finished
        elif plan.preview:
            _log(self.writer, {"pilot/value_at_x0": record.value_at_x0}, plan.iterations + count)
            return
        elif not plan.finished:  # a repeated pass goes on along the axis
            count += plan.full_passes * plan.length
        self.previews_only = False
        _log(self.writer, _scalars(record) | self._levels(state.rules), count)

    def _levels(self, rules: list[Rule]) -> dict[str, float]:
        if self.settings.model.dim != 1 or not rules:
            return {}
        boundaries = boundaries_of(self.settings.model, [rules[0].bands])
        levels = {}
        for way in ("up", "down"):
            levels[f"policy/trigger_{way}"] = boundaries.triggers(way)[0]
            levels[f"policy/target_{way}"] = boundaries.targets(way)[0]
        return {name: level for name, level in levels.items() if level is not None}

    @_spared
    def certificate(self, certificate: Certificate, seconds: float) -> None:
        _log_certificate(self.writer, certificate, seconds)

    @_spared
    def finish(self, write: Callable[[SummaryWriter], None]) -> None:
        write(self.writer)


def add_certificate(folder: Path, certificate: Certificate, seconds: float) -> None:
    """To the latest run that was logged in `folder`."""
    with SummaryWriter(latest_numbered(folder, "version_", first=0)) as writer:
        _log_certificate(writer, certificate, seconds)


def _log_certificate(writer: SummaryWriter, certificate: Certificate, seconds: float) -> None:
    """On an axis of whole seconds."""
    names = ("lower", "upper", "gap", "confident_gap")
    _log(writer, {f"certificate/{n}": getattr(certificate, n) for n in names}, round(seconds))


def _log(writer: SummaryWriter, scalars: dict[str, float], step: int) -> None:
    for tag, value in scalars.items():
        writer.add_scalar(tag, value, step)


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
