"""The solver's work, joined to a progress bar, a checkpoint and TensorBoard."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from tqdm import tqdm

from .._certificates.certificate import Certificate, percent
from .._files.checkpoint import Checkpoint
from .._policies.certify import certified
from .._policies.policy import Policy
from .._runtime.progress import restart
from .._solver import loop
from .._solver.judging.dead_ends import dead_end_warnings
from .._solver.judging.diagnostics import Diagnostics
from .._solver.judging.judge import Judge
from .._solver.recipe import Recipe
from .._solver.report import diagnose
from .._solver.state import State

if TYPE_CHECKING:
    from .._reports.tracking import Tracker


class _OutOfTime(Exception):
    pass


@dataclass
class Run:
    recipe: Recipe
    store: Checkpoint | None
    tracker: Tracker | None
    bar: tqdm
    started: float

    @cached_property
    def _judge(self) -> Judge:
        return self.recipe.judge()

    def passes(self, state: State, late: Callable[[], bool] = lambda: False) -> State:
        """To the end of the plan, or until it is `late` and there is a whole policy."""

        def on_step(latest: State) -> None:
            nonlocal state
            state = latest
            if self.store:
                self.store.save_if_due(state)
            if self.tracker:
                self.tracker.step(state)
            self._show(state)
            # A pass that has made its last step is worth pricing.
            if state.best and len(state.records) < state.plan.length and late():
                raise _OutOfTime

        try:
            with suppress(_OutOfTime):
                state = loop.run(self.recipe, self._judge, state, on_step)
                if self.tracker and self.tracker.pilots_only:  # of which the last sufficed
                    self.tracker.catch_up(state)
        finally:  # Ctrl-C loses only the step in hand
            if self.store and (state.records or state.best):
                self.store.save(state)
        return state

    def certificate(self, state: State, effort: float, *keys: int | str) -> Certificate:
        model, settings = self.recipe.model, self.recipe.settings
        policy, keys = self._policy(state, self._diagnostics(state)), (settings.seed, *keys)
        found = certified(
            model, policy, policy, model.x0, effort, keys, settings.processes, self.bar
        )
        self.bar.set_postfix_str(f"gap {percent(found.confident_gap)}", refresh=False)
        if self.tracker:
            self.tracker.certificate(found, time.perf_counter() - self.started)
        return found

    def result(
        self, state: State, certificate: Certificate | None = None, warnings: tuple[str, ...] = ()
    ) -> Policy:
        assert state.best is not None
        found, noise = self._diagnostics(state), self.recipe.settings.shared_stream("dead ends")
        warnings += tuple(dead_end_warnings(state.best.rules, self.recipe.schedule.priced(), noise))
        seconds = time.perf_counter() - self.started
        found = replace(found, solve_seconds=seconds, warnings=found.warnings + warnings)
        return self._policy(state, found, certificate)

    def _diagnostics(self, state: State) -> Diagnostics:
        return diagnose(self.recipe, self._judge, state)

    def _policy(
        self, state: State, diagnostics: Diagnostics, certificate: Certificate | None = None
    ) -> Policy:
        assert state.best is not None
        settings, offset = self.recipe.settings, self.recipe.schedule.offset(state.best.records)
        rules = state.best.rules
        return Policy(
            rules, settings.surrogate, settings.stationary, offset, diagnostics, certificate
        )

    def _show(self, state: State) -> None:
        plan = state.plan
        label = f"pass {plan.index + 1}" + (" (pilot)" if plan.pilot else "")
        if not self.bar.disable:
            if self.bar.desc != label:
                restart(self.bar, label, plan.length)
            self.bar.update(len(state.records) - self.bar.n)
