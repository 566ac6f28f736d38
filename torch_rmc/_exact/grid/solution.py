"""Dynamic programming on a grid: the optimum, and any policy's value, without sampling noise."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._model.absorption import absorbing_levels
from ..._model.arguments import States, as_states, spread, step_index, whole
from ..._model.boundaries import Boundaries, boundaries_of, find_bands
from ..._model.calls import is_probing, probing
from ..._model.forcing import complying, fine, require_kept
from ..._model.model import Model
from ..._model.problem import Problem
from ..._model.randomness import warn_of_randomness
from ..._runtime.errors import warn
from ..._runtime.memory import require_memory
from ..._runtime.modes import plain_modes
from ..._runtime.tensors import thin
from ..bellman import Stage, backward
from .axes import axes_for, escaping_share, spaced, visited_states
from .expectation import Expectation, Nodes, count_of
from .interpolation import Grid
from .intervention import TabulatedStep

_MOST_ROUNDS = 10
_MOST_ATOMS = 2048
_TOLERATED_ESCAPE = 1e-3


class GridSolution:
    """The exact answer up to the grid's resolution. It also serves as a policy.

    Made by `solve_grid`.
    """

    def __init__(self, model: Model, axes: list[Tensor], nodes: list[Nodes]) -> None:
        self.problem, self._model, self._nodes = model.problem, model, nodes
        states = torch.cartesian_prod(*axes).view(-1, model.dim)
        self._grid = Grid(axes, absorbing_levels(model, states))
        self._expectation = Expectation(model, self._grid, nodes)
        self._escape, self._fined = torch.zeros_like(self._grid.states[:, 0]), False
        self._steps = self._backward(self._optimise)

    @property
    def axes(self) -> list[Tensor]:
        """The grid's nodes along each coordinate."""
        return list(self._grid.axes)

    @property
    def optimum(self) -> float:
        """The optimal value at `x0`."""
        return float(self.value(0, self._model.x0[None]))

    @plain_modes
    def action(self, k: int, x: States) -> Tensor:
        """The optimal impulse, `(n, d)`."""
        x = self._states(x)
        z = self._at(k).best(x)[0]
        if not is_probing():
            require_kept(self._model, k, x, z)
        return z

    @plain_modes
    def value(self, k: int, x: States) -> Tensor:
        """The optimal value, `(n,)`."""
        return self._at(k).best(self._states(x))[1]

    @plain_modes
    def q(self, k: int, x: States) -> Tensor:
        """The value of waiting at step `k` and acting optimally afterwards, `(n,)`."""
        return self._at(k).q(self._states(x))

    @plain_modes
    def boundaries(self) -> Boundaries:
        """The optimal triggers and targets by step, in one dimension."""
        model, scan = self._model, thin(self._grid.states, 257)
        actions = (partial(self.action, k) for k in range(model.steps))
        with probing():
            return boundaries_of(model, (find_bands(model, action, scan) for action in actions))

    @plain_modes
    def policy_value(self, policy: Any, x0: States | None = None) -> float:
        """What a `Policy`, or a function `(k, x) -> z`, truly earns from `x0`."""
        model, action = self._model, getattr(policy, "action", policy)
        start = model.x0[None] if x0 is None else self._states(x0)
        escape = torch.zeros_like(self._escape)

        def follow(step: TabulatedStep) -> tuple[float, Tensor]:
            nonlocal escape
            k, x = step.k, self._grid.states if step.k else start
            z = model.moves_of(action, k, x)
            z, reward = complying(model, k, x, z, model.price(k, x, z))
            values = reward + step.q(model.inside(k, x + z))
            escape = self._escape_from(k, x + z, escape)
            return float(values[0]), values

        value = self._backward(follow)[0]
        if escape[0] > _TOLERATED_ESCAPE or model.hard:
            _warn_of_escape("this policy's", escaping_share(model, self._grid, action, start))
        return value

    def regret(self, policy: Any, x0: States | None = None) -> float:
        """`(optimum − the policy's true value) / |optimum|`."""
        optimum = self.optimum if x0 is None else float(self.value(0, x0)[0])
        if optimum == 0:
            raise ValueError("the optimum is zero, so compare it with policy_value instead")
        return (optimum - self.policy_value(policy, x0)) / abs(optimum)

    def __reduce__(self) -> tuple[Any, ...]:
        """It is solved again from its grid, which is far smaller than its tables."""
        return _solved_again, (self.problem, self.axes, self._nodes)

    def _at(self, k: int) -> TabulatedStep:
        return self._steps[step_index(k, self._model.steps)]

    def _states(self, x: States) -> Tensor:
        return self._model.states("x", x)

    def _backward(self, decide: Callable[[TabulatedStep], tuple[Stage, Tensor]]) -> list[Stage]:
        model, grid, mean = self._model, self._grid, self._expectation
        return backward(
            model,
            model.terminal(grid.states),
            lambda k, values: (mean.earned(k), mean(k, values)),
            lambda k, later: decide(TabulatedStep(model, grid.split_at(model.safe, k), k, later)),
        )

    def _optimise(self, step: TabulatedStep) -> tuple[TabulatedStep, Tensor]:
        model, k, x = self._model, step.k, self._grid.states
        z, values = step.best(x)
        self._escape = self._escape_from(k, x + z, self._escape)
        if model.safe:
            x, z = (x, z) if k else (model.x0[None], step.best(model.x0[None])[0])
            self._fined |= bool(fine(model, k, x, x + z).any())
        return step, values

    def _escape_from(self, k: int, y: Tensor, later: Tensor) -> Tensor:
        chance = (self._expectation.escape(k) + self._expectation(k, later)).clamp(0, 1)
        return self._grid.interpolate(chance, y).masked_fill(self._grid.outside(y), 1)

    def __repr__(self) -> str:
        shape = "×".join(str(len(axis)) for axis in self.axes)
        return f"GridSolution(optimum={self.optimum:.7g}, grid {shape})"


@plain_modes
def solve_grid(
    problem: Problem,
    *,
    axes: Sequence[States] | Mapping[str, States] | None = None,
    points: int | Sequence[int] | None = None,
    nodes: int | Sequence[int] | None = None,
) -> GridSolution:
    """Solve a problem of one or two dimensions on a grid, on the CPU in float64.

    `axes` gives each coordinate's nodes. Without them the solver finds a range that holds the
    optimal paths, and puts `points` nodes along each coordinate. `nodes` is the number of
    quadrature points for each noise: a transition that jumps in its noise needs thousands. A
    discrete distribution or a table is summed over exactly, up to 2,048 outcomes.
    """
    model = Model(problem)
    counts = spread(
        "points", (1201 if model.dim == 1 else 101) if points is None else points, model.dim
    )
    counts = [whole("points", count, least=2) for count in counts]
    if model.dim > 2:
        raise ValueError(
            f"the grid solver serves one or two dimensions, and this problem has {model.dim}: its "
            f"grid would hold {math.prod(map(float, counts)):.1e} states, "
            f"{8e-9 * math.prod(map(float, counts)):.1e} GB a step. "
            "Use solve, or check a smaller version of the model"
        )
    model.try_out()
    warn_of_randomness(model.random_parts)
    if axes is None:
        _require_room(model, math.prod(counts), 1)
        grid = _find_axes(model, counts)
    else:
        grid = _given_axes(model, axes)
    size = math.prod(map(len, grid))
    quadrature = _nodes(model, size, nodes)
    _require_room(model, size, count_of(quadrature))
    solution = GridSolution(model, grid, quadrature)
    escape = solution._grid.interpolate(solution._escape, model.x0[None])
    if escape > _TOLERATED_ESCAPE or solution._fined:
        share = escaping_share(model, solution._grid, solution.action, model.x0[None])
        _warn_of_escape("the optimal", share)
    return solution


@plain_modes
def _solved_again(problem: Problem, axes: list[Tensor], nodes: list[Nodes]) -> GridSolution:
    return GridSolution(Model(problem), axes, nodes)


def _require_room(model: Model, states: int, draws: int) -> None:
    size = states * (8 * model.steps + 400 + 24 * draws * 4**model.dim)
    require_memory(f"a grid of {states:,} states", size, "Use fewer points or nodes, or use solve")


def _given_axes(model: Model, axes: Sequence[States] | Mapping[str, States]) -> list[Tensor]:
    if isinstance(axes, Mapping):
        axes = [each for each in model.names.in_order("axes", axes) if each is not None]
    if len(axes) != model.dim:
        raise ValueError(
            f"axes has {len(axes)} entries, expected one for each of {model.dim} coordinates"
        )
    grid = [spaced(as_states("axes", axis, model.x0[:1])[:, 0]) for axis in axes]
    if not all(
        len(a) and a[0] - 1e-6 * abs(x) <= x <= a[-1] + 1e-6 * abs(x)
        for a, x in zip(grid, model.x0, strict=True)
    ):
        raise ValueError(f"axes must hold x0 = {model.names.state(model.x0)}")
    return grid


def _nodes(
    model: Model, states: int, given: int | Sequence[int] | None, work: float = 1
) -> list[Nodes]:
    atoms = [law and law.atoms for law in model.laws]
    exact = [
        outcomes if outcomes and len(outcomes.points) <= _MOST_ATOMS else None for outcomes in atoms
    ]
    if given is not None:
        counts = [whole("nodes", n, least=3) for n in spread("nodes", given, model.noise_dim)]
    else:
        others, draws = exact.count(None), count_of([outcomes for outcomes in exact if outcomes])
        affordable = (work * 1.2e7 / 4**model.dim / states / draws) ** (1 / max(others, 1))
        most = 20001 if model.rough or model.hard else 121
        least = {1: 41, 2: 15, 3: 9}.get(model.noise_dim, 5)
        counts = [min(most, max(least, int(affordable) | 1))] * model.noise_dim
    return [outcomes or count for outcomes, count in zip(exact, counts, strict=True)]


def _find_axes(model: Model, counts: list[int]) -> list[Tensor]:
    """Solve coarsely and follow the paths, until the grid holds them."""
    action: Callable[[int, Tensor], Tensor] | None = None
    coarse = [min(count, 161 if model.dim == 1 else 29) for count in counts]
    states = visited_states(model, action)
    for failures in range(_MOST_ROUNDS):
        axes = axes_for(model, states, coarse)
        size = math.prod(map(len, axes))
        action = partial(
            model.moves_of, GridSolution(model, axes, _nodes(model, size, None, 0.005)).action
        )
        before, states = states, visited_states(model, action)
        old, new = (torch.where(model.positive, s.log(), s) for s in (before, states))
        slack = 0.1 * (new.amax(0) - new.amin(0))
        held = (new.amin(0) >= old.amin(0) - slack) & (new.amax(0) <= old.amax(0) + slack)
        if held.all():
            return axes_for(model, states, counts)
        if failures:
            states = visited_states(model, action, reach=2.0 ** (failures - 1))
    raise ValueError(
        f"no grid holds the optimal paths: they had reached "
        f"{model.names.state(states.amin(0))} to {model.names.state(states.amax(0))}. The reward "
        "may be unbounded; if it is not, pass axes"
    )


def _warn_of_escape(whose: str, chance: float) -> None:
    if chance > _TOLERATED_ESCAPE:
        message = (
            f"{chance:.1%} of {whose} paths leave the grid, so its value is off. Pass wider axes"
        )
        warn(message)
