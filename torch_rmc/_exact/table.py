"""The exact answer for a model on a lattice. Where its states have no end they are cut off by a
box, which grows until the best policy keeps clear of its sides and gains nothing from more."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._model.model import Model
from .._runtime.memory import require_memory
from .._simulation.distant_optima import Scan
from .._simulation.lattice import Lattice, NoLattice
from .._simulation.outcomes import Cells, Outcomes, all_outcomes
from .graph import Graph, TooLarge
from .recursion import Solution, Tick, reachable, solved

NEGLIGIBLE = 1e-7  # the chance of meeting a side in a period, and the gain from a wider box
_RARE = 1e-10  # the chance of the outcomes that may be left out
_MOST_OUTCOMES = 2**14
_EDGES_PER_STATE = 32
_MOST_REFINEMENTS = 16
_IDLE_GROWTHS = 5  # while nothing pays, the move that does may be far larger


@dataclass
class ExactTable:
    """`cut`, `(2, d)`, has the sides of the box that some state meets, and `pressed` the most
    that the policy's chance of being at each comes to in a period."""

    solution: Solution
    cut: Tensor
    pressed: Tensor
    idle: bool
    missed: bool = False  # whether a distant optimum lies beyond a cut
    confirmed: bool = False  # whether no wider box is needed

    @staticmethod
    def of(solution: Solution) -> "ExactTable":
        graph, y = solution.graph, solution.graph.posts.states
        near = 0.999 * graph.lattice.strides
        sides = torch.stack([y - near < graph.box[0], y + near > graph.box[1]], 1)
        pressed, acts = y.new_zeros(sides.shape[1:], dtype=torch.float64), False
        for k, states, posts, mass in solution.visits() if sides.any() else ():
            share = min(1, graph.model.discount**k) * mass
            pressed = pressed.maximum(torch.tensordot(share, sides[posts].to(mass), 1))
            acts = acts or bool((graph.states.states[states].clamp(*graph.box) != y[posts]).any())
        return ExactTable(solution, sides.any(0), pressed, not acts)

    @property
    def box(self) -> Tensor:
        """Infinite on the sides that cut nothing off."""
        box = self.solution.graph.box
        return box.where(self.cut, box.new_tensor([[-torch.inf], [torch.inf]]))


def exact_outcomes(model: Model, cells: list[Cells | None]) -> Outcomes:
    if None in cells:
        raise NoLattice(f"noise {cells.index(None)} is continuous, where a sum needs it discrete")
    if (outcomes := all_outcomes(model, cells, _MOST_OUTCOMES, _RARE)) is None:
        raise TooLarge(f"its noise has over {_MOST_OUTCOMES:,} outcomes")
    return outcomes


def exact_table(
    lattice: Lattice, x0: Tensor, scanned: Scan, most_states: float, ticking: Callable[[int], Tick]
) -> ExactTable:
    """Raises `TooLarge` if no box fits. If a later one does not, the last that did is given.

    `ticking` is told the number of states in each box.
    """
    outcomes = partial(lattice.outcomes, kind=exact_outcomes)
    box, table, growths, refinements = lattice.first_box(), None, 0, 0
    while True:
        graph = Graph(lattice, outcomes, box, cuts=True, most_edges=_EDGES_PER_STATE * most_states)
        try:
            layers = reachable(graph, x0, most_states)
            _require_space(graph, sum(len(layer.posts) + len(layer.states) for layer in layers))
        except TooLarge:
            if table is None:
                raise
            break
        if lattice.refined_by([graph.posts.states[layer.posts] for layer in layers]):
            if (refinements := refinements + 1) > _MOST_REFINEMENTS:
                raise NoLattice("its noise has other outcomes in each state. State it with noise=")
            continue
        earlier, table = table, ExactTable.of(solved(graph, layers, ticking(len(graph.posts))))
        if (pressed := table.pressed > NEGLIGIBLE * lattice.model.rare.rarity).any():
            box = lattice.grown(box, pressed, 1 / 2)
            continue
        growths, worth = growths + table.idle, table.solution.worth
        gained = earlier is None or abs(worth - earlier.solution.worth) > NEGLIGIBLE * abs(worth)
        searching = table.idle and growths <= _IDLE_GROWTHS
        if table.cut.any() and (gained or searching):
            box = lattice.grown(box, table.cut, 2 if searching else 1 / 3)
            continue
        goals = torch.stack(
            [x0, *(optimum.state.where(scanned.reach, x0) for optimum in scanned.optima)]
        )
        table.missed = bool((goals.clamp(*table.box) != goals).any())
        if not table.missed:
            table.confirmed = True
            break
        box = lattice.holding(box, goals)
    return table


def _require_space(graph: Graph, entries: int) -> None:
    try:
        require_memory("a table for every step", 48 * entries, "", graph.model.device)
    except ValueError as error:
        raise TooLarge(str(error).rstrip(". ")) from None
