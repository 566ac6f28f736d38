"""The true loss, where a table of modest size holds the model: both sides are sums."""

import math

import torch
from torch import Tensor

from .._exact.graph import TooLarge
from .._exact.recursion import Tick
from .._exact.table import NEGLIGIBLE, ExactTable, exact_table
from .._model.calls import probing
from .._runtime.tensors import sums_at
from .._simulation.lattice import Lattice, NoLattice
from .._simulation.outcomes import CHECKED_DRAWS, stated_cells
from .certificate import Certificate
from .task import Task, least_chance
from .tracks import Breakdown, Losses

_MOST_STATES, _MOST_WORK = 300_000, 1e7  # the second counts each state at each step
_UNSEEN, _LIKELY = 1e-13, 1e-6  # chances
_SHOWN = 2**17  # of the decisions, for the breakdown


def by_table(task: Task) -> Certificate | None:
    """`None` unless it is exact, but for a cut that the best policy does not feel."""
    model = task.model
    most = min(_MOST_STATES, _MOST_WORK / model.steps) * max(task.effort, 1 / 4)
    try:
        lattice = Lattice.of(model, task.x0, stationary=False)
        table = exact_table(
            lattice, task.x0, task.scanned, most, lambda states: _ticks(task, states)
        )
        if not table.confirmed or table.cut.any() and not task.scanned.points:
            return None
        lower, losses = _followed(task, table, most)
    except (NoLattice, TooLarge):
        return None
    upper, cut = table.solution.worth, bool(table.cut.any())
    # What rounding, the rarest outcomes and a cut may hide.
    allowance = (NEGLIGIBLE if cut else 1e-10 * model.steps) * abs(upper)
    if lower > upper + 10 * allowance + 1e-12:  # so the policy has found something beyond the cut
        return None
    method = f"a table of {len(table.solution.graph.posts):,} states"
    method += f", cut off where the best policy never goes; {task.scanned.in_words(model)}" * cut
    upper = max(lower, upper) + allowance
    return Certificate(
        lower,
        0,
        upper,
        0,
        "bound",
        method,
        0,
        Breakdown.of(losses, model),
        0 if all(stated_cells(model)) else least_chance(CHECKED_DRAWS),
    )


def _ticks(task: Task, states: int) -> Tick:
    tick = task.progress(f"a table of {states:,} states", task.model.steps)
    return lambda value: tick()


def _followed(task: Task, table: ExactTable, most: float) -> tuple[float, Losses]:
    """What the policy earns over its own law, and what each decision in the table loses."""
    model, graph = task.model, table.solution.graph
    x, total = task.x0[None], 0.0
    mass, lost, tick = x.new_ones(1), [], task.progress("following the policy", model.steps)
    for k, stage in enumerate(table.solution.stages):
        z, reward = _decided(task, k, x, mass)
        states, posts = graph.states.add(x), graph.posts.add(x + z)
        gap = _known(stage.layer.states, stage.values, states, len(graph.states)) - reward
        gap -= _known(stage.layer.posts, stage.q, posts, len(graph.posts))
        amounts = model.discount**k * mass * gap.nan_to_num(0).clamp(min=0)
        rows = amounts.topk(min(len(x), max(1, _SHOWN // model.steps))).indices
        lost.append(Losses(torch.full_like(rows, k), x[rows], amounts[rows]))
        posts, places = posts.unique(return_inverse=True)
        landed = sums_at(places, mass, len(posts))
        y, branches = graph.posts.states[posts], graph.branches(k, posts)
        total += model.discount**k * float(
            mass @ reward + landed @ (model.running(k, y) + branches.earned)
        )
        mass = branches.spread(landed, len(graph.states))
        x, mass = graph.states.states[live := mass > _UNSEEN * model.rare.rarity], mass[live]
        if len(graph.posts) > 2 * most:
            raise TooLarge("the policy leaves the table far behind")
        tick()
    if graph.lattice.steady_dynamics and graph.lattice.refined_by([graph.posts.states]):
        raise NoLattice("the noise has further outcomes where the policy goes")
    total += model.discount**model.steps * float(mass @ model.terminal(x))
    return total, Losses(*map(torch.cat, zip(*lost, strict=True)))


def _decided(task: Task, k: int, x: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """A simulation would meet the likely states, so those alone are worth a warning or an error."""
    decide, likely = task.deciders[-1], mass > _LIKELY
    with probing():
        z, reward, _ = decide(k, x)
    if task.model.safe and task.model.barred(k, x + z).any():
        raise NoLattice("the policy can meet a dead end")
    if likely.any() and not torch.allclose(decide(k, x[likely]).z, z[likely]):
        raise NoLattice("the policy answers in two ways")
    return z, reward


def _known(numbers: Tensor, values: Tensor, asked: Tensor, count: int) -> Tensor:
    return values.new_full((count,), math.nan).index_put_((numbers,), values)[asked]
