"""Working on until a certificate is within a tolerance, or the time is up."""

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

from .._certificates.certificate import Certificate, percent
from .._model.arguments import number
from .._solver.planning import intensified
from .._solver.state import State
from .run import Run

_QUICK, _QUICKEST, _MOST_CERTIFYING = 1 / 16, 1 / 64, 64  # efforts of a certificate
_FIRST_RESERVE = 0.25  # of the time limit, for the final certificate
_NOISY = 0.7  # a gap under this share of the tolerance is over it only by its noise
_STALLED = 0.85  # what is left of the gap after two doublings of the effort


class Goal(NamedTuple):
    tolerance: float | None
    time_limit: float | None

    @staticmethod
    def of(tolerance: float | None, time_limit: float | None) -> "Goal | None":
        if tolerance is not None:
            tolerance = number("tolerance", tolerance, positive=True)
            if tolerance >= 1:
                raise ValueError(f"tolerance is a fraction, as 0.01 for 1%, got {tolerance:g}")
        if time_limit is not None:
            time_limit = number("time_limit", time_limit, positive=True)
        return Goal(tolerance, time_limit) if tolerance or time_limit else None

    def met_by(self, certificate: Certificate) -> bool:
        return self.tolerance is not None and certificate.confident_gap <= self.tolerance


class Outcome(NamedTuple):
    state: State
    certificate: Certificate
    warnings: tuple[str, ...] = ()


@dataclass
class Pursuit:
    goal: Goal
    run: Run
    started: float
    _timed: tuple[float, float] | None = None  # the last certificate's effort and seconds

    def outcome(self, state: State) -> Outcome:
        """Certificates that steer the run are never reported: the final one has its own noise."""
        while True:
            state = self.run.continued(state, lambda: self._left() < self._reserve())
            effort = state.plan.certifying or _QUICK
            if not state.plan.finished or self._affordable(0.5) < effort:
                return self._stop(state, None)
            certificate = self._certificate(state, effort, "steering")
            # A quick estimate may stand where more effort would give a bound.
            if self.goal.met_by(certificate) and (certificate.kind == "bound" or effort >= 1):
                certificate = self._certificate(state, effort, "confirming")
                if self.goal.met_by(certificate):
                    return Outcome(state, certificate)
            following = self._raised(state, certificate, effort)
            if isinstance(following, str):
                return self._stop(state, following)
            state = following

    def _raised(self, state: State, certificate: Certificate, effort: float) -> State | str:
        """More work on whichever of the certificate and the policy is short, or why none helps."""
        plan, tolerance = state.plan, self.goal.tolerance
        if tolerance is not None:
            size = max(abs(certificate.lower), abs(certificate.upper))
            policy_gap = certificate.gap - (certificate.grid_error / size if size else 0)
            gaps = [*plan.gaps, certificate.confident_gap]
            stalled = len(gaps) > 2 and gaps[-1] > _STALLED * gaps[-3]
            # A quick certificate overstates the gap, unless the policy is quicker still.
            noisy = policy_gap <= max(_NOISY * tolerance, certificate.confident_gap / 3)
            if effort < 1 and (
                noisy or stalled or effort < self.run.recipe.sweep.budget(plan).effort
            ):
                return replace(state, plan=replace(plan, certifying=4 * effort, gaps=[]))
            if noisy:
                if effort >= _MOST_CERTIFYING or stalled:
                    return "the certificate's own noise is too large"
                return replace(state, plan=replace(plan, certifying=3 * effort, gaps=gaps))
            if stalled and self.goal.time_limit is None:
                return "more effort no longer narrows the gap"
            effort = effort if effort < 1 else min(1.5 * effort, _MOST_CERTIFYING)
            plan = replace(plan, gaps=gaps, certifying=effort)
        recipe = self.run.recipe
        harder = recipe.settings.processes.agree(intensified(recipe, plan, state.exact))
        return replace(state, plan=harder) if harder else "the effort can be raised no further"

    def _stop(self, state: State, reason: str | None) -> Outcome:
        """Without a `reason`, the time is up."""
        wanted = max(1.0, state.plan.certifying or 1)
        certificate = None if self._timed else self._certificate(state, _QUICKEST, "timing")
        effort = max(_QUICKEST, min(wanted, self._affordable(0.9)))
        if certificate is None or effort > 2 * _QUICKEST:
            certificate = self._certificate(state, effort, "final")
        tolerance = self.goal.tolerance
        if self.goal.met_by(certificate) or (reason and tolerance is None):
            return Outcome(state, certificate)
        reason = reason or f"the time limit of {self.goal.time_limit:g} s was reached"
        kind = "an estimated" if certificate.kind == "estimate" else "a"
        message = (
            f"{reason}. The best policy so far has {kind} gap of {percent(certificate.gap)}, or "
            f"{percent(certificate.confident_gap)} with its standard errors"
        )
        wish = f", and the tolerance is {100 * tolerance:.3g}%" if tolerance else ""
        return Outcome(state, certificate, (message + wish,))

    def _certificate(self, state: State, effort: float, purpose: str) -> Certificate:
        began, plan = time.perf_counter(), state.plan
        certificate = self.run.certificate(
            state, effort, purpose, plan.index, repr(plan.certifying)
        )
        self._timed = effort, self.run.recipe.settings.processes.agree(time.perf_counter() - began)
        return certificate

    def _left(self) -> float:
        if self.goal.time_limit is None:
            return math.inf
        left = self.started + self.goal.time_limit - time.perf_counter()
        return self.run.recipe.settings.processes.agree(left)

    def _reserve(self) -> float:
        """The time kept for a final certificate, with an effort of one if that is modest."""
        most = _FIRST_RESERVE * (self.goal.time_limit or 0)
        if self._timed is None:
            return most
        effort, seconds = self._timed
        return 1.2 * max(seconds, min(most, seconds / effort))

    def _affordable(self, share: float) -> float:
        """The effort of a certificate that takes this share of the time left."""
        left = self._left()
        if self._timed is None:
            return math.inf if left > self._reserve() else 0
        effort, seconds = self._timed
        return effort * share * left / seconds
