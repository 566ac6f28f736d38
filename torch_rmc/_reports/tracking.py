"""TensorBoard logs of a run.

Lightning's logger is not used: it drops all logs where the environment has a stray `RANK`.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Concatenate, ParamSpec

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from .._certificates.certificate import Certificate
from .._decision.rule import Rule
from .._model.boundaries import boundaries_of
from .._runtime.folders import latest_numbered, new_numbered
from .._simulation.estimation import mean_and_stderr
from .._solver.settings import Settings
from .._solver.state import Round, State, StepRecord

P = ParamSpec("P")


def _spared(
    write: Callable[Concatenate[Tracker, P], None],
) -> Callable[Concatenate[Tracker, P], None]:
    """No log is worth a solve. After a failure no more is written, and `solve` warns."""

    def attempt(tracker: Tracker, /, *arguments: P.args, **keywords: P.kwargs) -> None:
        try:
            if tracker.failure is None:
                write(tracker, *arguments, **keywords)
        except (OSError, ValueError, ImportError) as error:
            tracker.failure = (
                f"the TensorBoard logs are incomplete: {type(error).__name__}: {error}"
            )

    return attempt


class Tracker:
    """The horizontal axis counts backward steps: 0 is the last decision, `k = steps − 1`.

    A stationary run counts its iterations. Previews log only the value at `x0`, in
    `pilot/`.
    """

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.settings = settings
        self.failure: str | None = None
        self.previews_only, self._rounds, self._certificates = True, 0, 0
        self._clock, self._iterates = time.perf_counter(), 0
        self._first_value: float | None = None
        self.writer = SummaryWriter(new_numbered(folder, "version_", first=0))

    def __enter__(self) -> Tracker:
        return self

    def __exit__(self, *_: Any) -> None:
        self._close()

    @_spared
    def _close(self) -> None:
        self.writer.close()

    def catch_up(self, state: State) -> None:
        """A resumed run logs again the steps of its sweep that it need not redo."""
        if state.plan.finished and state.latest:
            state = replace(state, rules=state.latest.rules, records=state.latest.records)
        for count in range(1, len(state.records) + 1):
            rules = state.rules[-count:] if len(state.rules) == len(state.records) else []
            self.step(replace(state, rules=rules, records=state.records[:count]))

    @_spared
    def step(self, state: State) -> None:
        if state.round:
            figures = dict(zip(Round.FIGURES, state.round.figures.tolist(), strict=True))
            figures["paths_a_second"] = state.round.paths / self._lap()
            _log(self.writer, {f"pilot/{n}": f for n, f in figures.items()}, self._rounds)
            self._rounds += 1
            return
        plan, record, count = state.plan, state.records[-1], len(state.records) - 1
        if self.settings.stationary:
            count += plan.iterations - len(state.records) * plan.finished
        elif plan.preview:
            _log(self.writer, {"pilot/value_at_x0": record.value_at_x0}, plan.iterations + count)
            return
        elif not plan.finished:  # a repeated sweep goes on along the axis
            count += plan.full_sweeps * plan.length
        self.previews_only = False
        _log(self.writer, _scalars(record) | self._levels(state.rules), count)

    def _lap(self) -> float:
        before, self._clock = self._clock, time.perf_counter()
        return self._clock - before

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
    def evaluated(self, state: State) -> None:
        """Each policy once. Scalars are float32, so its gain on the first is logged too."""
        if (index := state.plan.index) <= self._iterates or not (
            valuation := state.latest and state.latest.valuation
        ):
            return
        self._iterates = index
        self._first_value = valuation.value if self._first_value is None else self._first_value
        figures = {
            "value": valuation.value,
            "stderr": mean_and_stderr(valuation.by_path)[1],
            "gain": valuation.value - self._first_value,
        }
        _log(self.writer, {f"pass/{name}": figure for name, figure in figures.items()}, index)

    @_spared
    def certificate(self, certificate: Certificate, seconds: float) -> None:
        _log_certificate(self.writer, certificate, seconds, self._certificates)
        self._certificates += 1

    @_spared
    def finish(self, write: Callable[[SummaryWriter], None]) -> None:
        write(self.writer)


def add_certificate(folder: Path, certificate: Certificate, seconds: float) -> None:
    """To the latest run that was logged in `folder`."""
    logs = EventAccumulator(str(latest := latest_numbered(folder, "version_", first=0))).Reload()
    earlier = logs.Scalars("certificate/gap") if "certificate/gap" in logs.Tags()["scalars"] else []
    with SummaryWriter(latest) as writer:
        _log_certificate(writer, certificate, seconds, len(earlier))


def _log_certificate(
    writer: SummaryWriter, certificate: Certificate, seconds: float, count: int
) -> None:
    """The axis counts them, as TensorBoard drops the points before any step back."""
    names = ("lower", "upper", "gap", "confident_gap")
    figures = {name: getattr(certificate, name) for name in names} | {"seconds": seconds}
    _log(writer, {f"certificate/{name}": figure for name, figure in figures.items()}, count)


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
        "work/paths_a_second": record.paths / (record.seconds or math.inf),
        "policy/value_at_x0": record.value_at_x0,
        "policy/value_error": math.sqrt(record.held_out_loss) * record.spread,
        "policy/acting_share": record.acting_share,
    }
