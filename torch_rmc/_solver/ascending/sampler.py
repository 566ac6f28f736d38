"""A pass that first trains Z-hat through the simulator, and then fits Q-hat to that policy."""

import math
from dataclasses import replace

from torch import Tensor

from ..._decision.maximisers import Maximiser
from ..._decision.q_function import QFunction
from ..._decision.steering import Steering
from ..._model.impulses.base import Move
from ..._runtime.errors import DivergedError, ModelError
from ..planning import scouted
from ..recipe import Recipe
from ..simulating.coverage import survey
from ..simulating.rollouts import Rollouts
from ..simulating.sampler import Simulating, explored
from ..state import Findings, Pass, Plan, State, StepRecord
from .ascent import Ascent, Ticking

_SCOUTING = 0.4  # of the effort
_VALUING = 32  # iterations, for the values of a stationary policy that is given


class Ascending(Simulating):
    def __init__(self, recipe: Recipe, ticking: Ticking) -> None:
        super().__init__(recipe)
        self.ticking = ticking

    def first_plan(self) -> Plan:
        plan = super().first_plan()
        length = _VALUING if self.recipe.settings.stationary else plan.length
        return replace(plan, pilot=False, steered=True, length=length)

    def may_end(self, plan: Plan) -> bool:
        return not self.recipe.scouts

    def rollouts(self, state: State) -> Rollouts:
        recipe, plan, structure = self.recipe, state.plan, self.recipe.structure
        effort = recipe.settings.effort * 2**plan.retries * (_SCOUTING if recipe.scouts else 1)
        self.ascent = Ascent(recipe.settings, structure.simple, effort, structure.gated)
        try:
            self.ascent.run(self.ticking)
        except ModelError as error:  # if the model is at fault, an ordinary pass will say so
            raise DivergedError from error
        if not self.ascent.sees_everything():
            raise DivergedError
        return explored(recipe, [self.ascent.decider()], plan.index, plan.length)

    def maximiser(self, q: QFunction, move: Move) -> Maximiser:
        return Steering(q, move, self.ascent.network.at(q.k))

    def review(self, ended: State, standings: State, priced: Tensor) -> Plan:
        latest, settings, settled = standings.latest, self.recipe.settings, None
        assert latest is not None
        if settings.stationary:
            latest.records, settled = self._with_simulated_drift(latest), self.ascent.forgets
        outside = survey(ended.rules, Rollouts.of_plain(priced)).outside
        latest.findings = settings.processes.agree(Findings(outside, settled=settled))
        value = latest.price.value if latest.price else math.nan
        plan = ended.plan.followed(value, 0)
        return scouted(self.recipe, plan) if self.recipe.scouts else replace(plan, finished=True)

    def _with_simulated_drift(self, whole: Pass) -> list[StepRecord]:
        """The few iterations give Q-hat its shape, and the paths tell what a period earns."""
        assert whole.price is not None
        discount, value = self.recipe.model.discount, whole.price.value
        drift = value / len(self.recipe.schedule.priced())
        if discount != 1:
            fitted = self.recipe.course().first_values(whole.rules).mean()
            drift = (value - float(fitted)) * (1 - discount)
        return [replace(record, drift=drift, rise=0) for record in whole.records]
