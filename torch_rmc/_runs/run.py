"""The solver's work, joined to a progress bar, a checkpoint and TensorBoard."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

from tqdm import tqdm

from .._certificates.certificate import Certificate, percent
from .._decision.rule import Rule
from .._files.checkpoint import Checkpoint
from .._policies.certify import certified
from .._policies.policy import Policy
from .._runtime.progress import progress_bar, restart
from .._solver import loop
from .._solver.evaluation.dead_ends import dead_end_warnings
from .._solver.evaluation.diagnostics import Diagnostics
from .._solver.evaluation.evaluator import Evaluator
from .._solver.recipe import Recipe
from .._solver.report import diagnose
from .._solver.state import State
from .._solver.tabulated import tabulated
from .._surrogates.tabular import Table
from .blocks import by_blocks

if TYPE_CHECKING:
    from .._reports.tracking import Tracker

_USUAL_POLICIES = 20  # that a stationary table goes through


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
    def _evaluator(self) -> Evaluator:
        return self.recipe.evaluator()

    def continued(self, state: State, late: Callable[[], bool] = lambda: False) -> State:
        """To the end of the plan, or until it is `late` and there is a whole policy."""

        def on_step(latest: State) -> None:
            nonlocal state
            state = latest
            if self.store:
                self.store.save_if_due(state)
            if self.tracker:
                self.tracker.evaluated(state)
                self.tracker.step(state)
            if state.round:
                figure = "" if self.bar.disable else f"paths earn {state.round.figures[0]:.5g}"
                self._show_count("pilot", state.round.done, state.round.total, figure)
            else:
                self._show(state)
            # An outer iteration that has made its last step is worth evaluating.
            if state.best and len(state.records) < state.plan.length and late():
                raise _OutOfTime

        def on_block(latest: State, done: int) -> None:
            nonlocal state
            state = latest
            if self.store:
                self.store.save_if_due(state)
            self._show_count("unrelated blocks", done, len(self.recipe.model.blocks), "")
            if state.best and late():
                raise _OutOfTime

        try:
            with suppress(_OutOfTime):
                if state.plan.finished:
                    pass
                elif self.recipe.apart:
                    state = by_blocks(self.recipe, state, self._block_solved, on_block)
                elif state.fresh and (table := tabulated(self.recipe, self._table_ticks)):
                    state = table
                else:
                    ticking = partial(self._ticks, "planning")
                    state = loop.run(self.recipe, self._evaluator, state, on_step, ticking)
                if self.tracker:
                    self.tracker.evaluated(state)
                if self.tracker and self.tracker.previews_only:  # or the pilot, which has no steps
                    self.tracker.catch_up(state)
        finally:  # Ctrl-C loses only the step in hand
            if self.store and (state.records or state.best or state.unfinished):
                self.store.save(state)
        return state

    def certificate(self, state: State, effort: float, *keys: int | str) -> Certificate:
        model, settings = self.recipe.model, self.recipe.settings
        policy, keys = self._policy(state, self._diagnostics(state)), (settings.seed, *keys)
        certificate = certified(
            model, policy, policy, model.x0, effort, keys, settings.processes, self.bar
        )
        self.bar.set_postfix_str(f"gap {percent(certificate.confident_gap)}", refresh=False)
        if self.tracker:
            self.tracker.certificate(certificate, time.perf_counter() - self.started)
        return certificate

    def result(
        self, state: State, certificate: Certificate | None = None, warnings: tuple[str, ...] = ()
    ) -> Policy:
        assert state.best is not None
        diagnostics = self._diagnostics(state)
        noise = self.recipe.settings.shared_stream("dead ends")
        warnings += tuple(
            dead_end_warnings(state.best.rules, self.recipe.schedule.evaluated(), noise)
        )
        seconds = time.perf_counter() - self.started
        diagnostics = replace(
            diagnostics,
            solve_seconds=seconds,
            effort=self.recipe.settings.effort,
            warnings=diagnostics.warnings + warnings,
        )
        return self._policy(state, diagnostics, certificate)

    def _block_solved(self, recipe: Recipe) -> tuple[list[Rule], float, Diagnostics]:
        with progress_bar(False, recipe.settings.processes) as hidden:
            run = Run(recipe, None, None, hidden, time.perf_counter())
            state = run.continued(loop.first_state(recipe))
        assert state.best is not None
        return state.best.rules, recipe.schedule.offset(state.best.records), run._diagnostics(state)

    def _diagnostics(self, state: State) -> Diagnostics:
        return diagnose(self.recipe, lambda: self._evaluator, state)

    def _policy(
        self, state: State, diagnostics: Diagnostics, certificate: Certificate | None = None
    ) -> Policy:
        assert state.best is not None
        settings, offset = self.recipe.settings, self.recipe.schedule.offset(state.best.records)
        rules = state.best.rules
        surrogate = Table() if settings.auto and state.exact else settings.surrogate
        return Policy(rules, surrogate, settings.stationary, offset, diagnostics, certificate)

    def _ticks(self, stage: str, expected: int, figure: str = "value") -> Callable[[float], None]:
        restart(self.bar, stage, expected)

        def tick(value: float) -> None:
            if not self.bar.disable:
                self.bar.total = max(expected, self.bar.n + 1)
                self.bar.set_postfix_str(f"{figure} {value:.6g}", refresh=False)
                self.bar.update()

        return tick

    def _table_ticks(self, states: int) -> Callable[[float], None]:
        stage, model = f"a table of {states:,} states", self.recipe.model
        if not self.recipe.settings.stationary:
            return self._ticks(stage, model.steps)
        tick = self._ticks(stage, _USUAL_POLICIES, "reward rate")
        return lambda gain: tick(gain / model.dt)

    def _show_count(self, stage: str, done: int, total: int, figure: str) -> None:
        """For work whose amount is known at the start, so that the time left is true."""
        if self.bar.disable:
            return
        if self.bar.desc != stage or done <= self.bar.n:
            restart(self.bar, stage, total)
        self.bar.set_postfix_str(figure, refresh=False)
        self.bar.update(done - self.bar.n)

    def _show(self, state: State) -> None:
        """One bar for all the sweeps. Its total is what is expected, and changes with the plan."""
        bar, plan = self.bar, state.plan
        if bar.disable:
            return
        done = plan.iterations + len(state.records)
        if not bar.desc.startswith("sweep"):
            restart(bar, "sweep", plan.length)
        bar.total = plan.iterations + plan.length + loop.steps_after(self.recipe, plan)
        bar.set_description_str(
            f"sweep {plan.index + 1}" + " (preview)" * plan.preview, refresh=False
        )
        bar.set_postfix_str(self._value_so_far(state), refresh=False)
        bar.update(done - bar.n)

    def _value_so_far(self, state: State) -> str:
        """What the best policy has earned in simulation, or else what V-hat says."""
        model, schedule, best = self.recipe.model, self.recipe.schedule, state.best
        if self.recipe.settings.stationary and model.discount == 1:
            return f"reward rate {schedule.drift(state.records) / model.dt:.5g}"
        if best and best.valuation:
            return f"value {best.valuation.value:.5g}"
        value = float(state.rules[0].q(model.inside(state.rules[0].q.k, model.x0[None])))
        return f"value about {value + schedule.offset(state.records):.4g}"
