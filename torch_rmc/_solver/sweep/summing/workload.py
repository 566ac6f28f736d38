"""How much of a lattice a step can afford."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...._decision.listing import search_cost
from ...._model.impulses.listing import Choices
from ...._model.keys import StateIndex, distinct
from ...._model.model import Model
from ...._runtime.tensors import thin
from ...._simulation.lattice import Lattice
from ...._simulation.outcomes import Cells, Outcomes, all_outcomes, sampled_outcomes

# Work is counted in edges that are kept. One that is worked out anew counts for more.
_ANEW = 4
# At each of up to `_STEPS` steps, and an effort of one:
_BRANCHES, _OPTIONS, _POSTS = 2e6, 1e7, 5e5
_STEPS = 24
_MOST_SITES, _FEWEST_SITES = 40_000, 48
_MOST_OUTCOMES, _SAMPLED_OUTCOMES, _RARE = 1024, 512, 1e-7
_MOST_STATES = 3e6  # that random paths spread over, were the coordinates independent
_MOST_LISTED = 2048
BORROWING = 48  # what it costs a state to borrow its moves
_TRIED_SITES, _MOST_FOLLOWING = 1024, 160  # distinct states for each
_KEPT_EDGES, _KEPT_POSTS = 16e6, 1.5e6


@dataclass
class Workload:
    lattice: Lattice

    def outcomes(self, k: int) -> Outcomes:
        return self.lattice.outcomes(k, _all_or_sampled)

    @property
    def most_listed(self) -> int:
        """Beyond so many moves in a state, a search takes less time."""
        return _MOST_LISTED // (1 if self.lattice.steady_impulses else _ANEW)

    def sites(self, k: int, effort: float) -> int:
        cost = len(self.outcomes(k).chances) * (1 if self.lattice.steady_dynamics else _ANEW / 2)
        return max(_FEWEST_SITES, round(self._share(effort) * min(_MOST_SITES, _BRANCHES / cost)))

    def options(self, effort: float) -> float:
        return self._share(effort) * _OPTIONS

    def posts(self, effort: float) -> float:
        """The post-decision states that a step may weigh."""
        return self._share(effort) * _POSTS

    def kept(self, effort: float) -> tuple[float, float]:
        """The edges and post-decision states beyond which a graph is begun afresh."""
        return max(1, effort) * _KEPT_EDGES, max(1, effort) * _KEPT_POSTS

    def cost(self, k: int, x: Tensor, box: Tensor) -> Tensor:
        """Of deciding in each state."""
        cost, each = x.new_ones(len(x)), 1 if self.lattice.steady_impulses else _ANEW
        for move in self.lattice.model.moves:
            total = Choices.of(move, k, x, (box[0], box[1])).total
            cost += torch.where(total > self.most_listed, _ANEW * search_cost(move), each * total)
        return cost

    def lists_every_move(self) -> bool:
        """Whether the states that random paths meet have few enough moves to try them all."""
        lattice = self.lattice
        x = thin(lattice.random_policy.before.flatten(0, 1), _TRIED_SITES)
        low, high = lattice.first_box()
        totals = (Choices.of(move, 0, x, (low, high)).total for move in lattice.model.moves)
        return all(total.median() <= _MOST_LISTED for total in totals)

    def pays(self) -> bool:
        """Whether states recur so often that enough sites can have their sums. Else their next
        states are all new, and a few replicates at many sites tell more. A move with an effect is
        searched poorly by gradients, so there far fewer sites will do."""
        lattice, model = self.lattice, self.lattice.model
        counts = (
            column.unique(return_counts=True)[1]
            for column in lattice.random_policy.after.flatten(0, 1).T
        )
        entropy = sum(float(torch.special.entr(count / count.sum()).sum()) for count in counts)
        effects = any(move.spills and not move.linear for move in model.moves)
        if entropy > math.log(_MOST_STATES) and not effects:
            return False
        k = lattice.trial.times[len(lattice.trial.times) // 2]
        y = thin(lattice.random_policy.after.flatten(0, 1), _TRIED_SITES)
        noise = self.outcomes(k).noise
        y = model.inside(k, y[distinct(lattice.keys(y))[1]])
        following = StateIndex(lattice.keys)
        for part in y.split(64):
            following.add(
                model.step(k, part.repeat_interleave(len(noise), 0), noise.repeat(len(part), 1))
            )
            if len(following) > _MOST_FOLLOWING * max(len(y), _FEWEST_SITES):
                return False
        return True

    def _share(self, effort: float) -> float:
        steps = _STEPS if self.lattice.stationary else self.lattice.model.steps
        return effort * min(1, math.sqrt(_STEPS / steps))


def _all_or_sampled(model: Model, cells: list[Cells | None]) -> Outcomes:
    """Every site shares the sample, so that little of its error is left in their differences."""
    exact = all_outcomes(model, cells, _MOST_OUTCOMES, _RARE)
    return exact or sampled_outcomes(model, cells, _SAMPLED_OUTCOMES)
