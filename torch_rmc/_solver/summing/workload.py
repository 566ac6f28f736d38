"""How much of a lattice a step can afford."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..._decision.listing import search_cost
from ..._model.impulses.listing import Choices
from ..._model.keys import distinct
from ..._runtime.tensors import thin
from ..._simulation.lattice import Lattice
from ..._simulation.outcomes import Outcomes, all_outcomes, sampled_outcomes

# Work is counted in edges that are kept. One that is worked out anew counts for more.
_ANEW = 4
_BRANCHES, _OPTIONS = 2e6, 4e6  # at each of up to `_STEPS` steps, at an effort of one
_STEPS = 24
_MOST_SITES, _FEWEST_SITES = 40_000, 48
_MOST_OUTCOMES, _SAMPLED_OUTCOMES, _RARE = 1024, 512, 1e-7
_MOST_LISTED = 2048
_KEPT_EDGES, _KEPT_POSTS = 12e6, 1e6


@dataclass
class Workload:
    lattice: Lattice
    _outcomes: dict[int, Outcomes] = field(default_factory=dict)

    def outcomes(self, k: int) -> Outcomes:
        """All of them, or a sample that every site shares."""
        k, model = 0 if self.lattice.steady_dynamics else k, self.lattice.model
        if k not in self._outcomes:
            cells = self.lattice.cells(k)
            exact = all_outcomes(model, cells, _MOST_OUTCOMES, _RARE)
            self._outcomes[k] = exact or sampled_outcomes(model, cells, _SAMPLED_OUTCOMES)
        return self._outcomes[k]

    @property
    def most_listed(self) -> int:
        """Beyond so many moves in a state, a search takes less time."""
        return _MOST_LISTED // (1 if self.lattice.steady_impulses else _ANEW)

    def sites(self, k: int, effort: float) -> int:
        cost = len(self.outcomes(k).chances) * (1 if self.lattice.steady_dynamics else _ANEW / 2)
        return max(_FEWEST_SITES, round(self._share(effort) * min(_MOST_SITES, _BRANCHES / cost)))

    def options(self, effort: float) -> float:
        return self._share(effort) * _OPTIONS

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

    def pays(self) -> bool:
        """Whether states recur so often that enough sites can have their sums. Else their next
        states are all new, and a few replicates at many sites tell more."""
        lattice, box = self.lattice, self.lattice.first_box()
        k = lattice.trial.times[middle := len(lattice.trial.times) // 2]
        y, noise = thin(lattice.trial.after[middle], _FEWEST_SITES), self.outcomes(k).noise
        x = lattice.model.step(k, y.repeat_interleave(len(noise), 0), noise.repeat(len(y), 1))
        x = x[distinct(lattice.keys(x))[1]].clamp(*box)
        return len(x) * float(self.cost(k, thin(x, 256), box).mean()) < _OPTIONS

    def _share(self, effort: float) -> float:
        steps = _STEPS if self.lattice.stationary else self.lattice.model.steps
        return effort * min(1, math.sqrt(_STEPS / steps))
