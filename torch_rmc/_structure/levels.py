"""Finding the coordinates that take few values: rights, modes, and units in store."""

import math
from collections.abc import Callable
from functools import partial
from itertools import product

import torch
from torch import Tensor

from .._decision.levels import Levels
from .._model.impulses.base import Move
from .._model.impulses.reset import ResetMove
from .._model.model import Model
from .._runtime.tensors import thin
from .._simulation.probe import Trial
from .linearity import is_store, kept_share, linear_between, linear_in_size

_MOST_LEVELS, _MOST_KINKS = 64, 128
_GRID = 33
_CONTEXTS = 16  # the steps at which the limits are looked at


def find_levels(trial: Trial) -> Levels | None:
    """The coordinates that only resets and whole moves change, if their joint values are few."""
    model, axes = trial.simple.model, {}
    for i in (model.controlled & trial.steady & ~_tied(model)).nonzero()[:, 0].tolist():
        whole = all(m.integer or isinstance(m, ResetMove) for m in model.moves if i in m.coords)
        start = model.x0[i : i + 1]
        if (
            whole
            and (values := _closure(trial, i, start, _MOST_LEVELS)) is not None
            and len(values) > 1
        ):
            axes[i] = values
    # A move that also changes another coordinate cannot be chosen from a table of levels.
    while mixed := [m for m in model.moves if set() < set(m.coords) & set(axes) < set(m.coords)]:
        axes = {i: values for i, values in axes.items() if i not in mixed[0].coords}
    if not axes or math.prod(map(len, axes.values())) > _MOST_LEVELS:
        return _blended(trial)
    coords = torch.tensor(list(axes), device=model.device)
    values = torch.cartesian_prod(*axes.values()).view(-1, len(axes))
    return Levels(coords, values, blended=False)


def _tied(model: Model) -> Tensor:
    """The coordinates that an impulse with an effect changes, which no table of levels can hold."""
    tied = model.spilled
    for move in model.moves:
        tied = tied | (~move.others & move.spills)
    return tied


def _blended(trial: Trial) -> Levels | None:
    """A bounded store whose rewards are linear in its level and in the size of a move.

    Its best moves then end at a limit or at a kink of the value, which a smooth network would
    round off.
    """
    model = trial.simple.model

    def earned(k: int, y: Tensor) -> Tensor:
        return model.running(k, y) + model.transition(k, y, trial.noise[0])[1]

    for i in (model.controlled & trial.limited & ~_tied(model)).nonzero()[:, 0].tolist():
        moves = [move for move in model.moves if i in move.coords]
        if any(move.size > 1 or move.integer for move in moves):
            continue
        if not all(linear_in_size(trial, move) for move in moves):
            continue
        ends = _range(trial, i)
        if ends is None or not (linear_between(trial, i, ends, earned) and is_store(trial, i)):
            continue
        coords = torch.tensor([i], device=model.device)
        return Levels(coords, _nodes(trial, i, moves, ends)[:, None], blended=True)
    return None


def _nodes(trial: Trial, i: int, moves: list[Move], ends: Tensor) -> Tensor:
    """The kinks of a store's value: where moves to the limits lead, and where they lead from.
    A grid stands in if those are many, and joins them if a limit or the end bends between, or if a
    leak shifts them.
    """
    model = trial.simple.model
    kinks, complete = _kinks(trial, i, moves)
    if not trial.steady[i]:  # each is then felt a step before, at a higher level
        share = kept_share(trial.after[..., i], trial.following[..., i])
        shifted = torch.cat([ends, kinks / share])
        kinks, complete = _distinct(shifted.clamp(*ends))[:_MOST_KINKS], False
    shapes: list[Callable[[int, Tensor], Tensor]] = [lambda k, x: model.terminal(x)]
    shapes += [partial(_limit, move, side) for move in moves for side in (0, 1)]
    if complete and all(linear_between(trial, i, kinks, shape) for shape in shapes):
        return kinks
    shares = torch.linspace(0, 1, _GRID, device=ends.device, dtype=ends.dtype)
    grid = ends[0].lerp(ends[1], shares)
    if not len(kinks):
        return grid
    # If there is no room for the whole grid, its points nearest to a kink are left out.
    furthest = (grid[:, None] - kinks).abs().amin(1).argsort(descending=True)
    return _distinct(torch.cat([kinks, grid[furthest[: _MOST_KINKS - len(kinks)]]]))


def _kinks(trial: Trial, i: int, moves: list[Move]) -> tuple[Tensor, bool]:
    """As many as there is room for, and whether those are all."""
    starts = trial.simple.model.x0[i : i + 1]
    kinks = starts[:0]
    while (wider := _closure(trial, i, starts, _MOST_KINKS)) is not None:
        if len(wider) == len(kinks):
            return wider, True
        kinks, starts = wider, _distinct(torch.cat([wider, _sources(trial, i, moves, wider)]))
    return kinks, False


def _limit(move: Move, side: int, k: int, x: Tensor) -> Tensor:
    return move.limits(k, x)[side][:, 0]


def _sources(trial: Trial, i: int, moves: list[Move], nodes: Tensor) -> Tensor:
    """The levels from which a move to its limit lands on a node. It can pay to stop at one."""
    sources, rounding = [nodes[:0]], _rounding(nodes)
    for (k, x), move, side in product(trial.some(trial.before, _CONTEXTS), moves, (0, 1)):
        sizes = _distinct(_limit(move, side, k, _at_each(x, i, nodes)))
        starts = _distinct((nodes[:, None] - sizes).flatten().clamp(nodes[0], nodes[-1]))
        tried = _at_each(x, i, starts)
        landed = tried[:, i] + _limit(move, side, k, tried)
        size_fits = ((landed - tried[:, i])[:, None] - sizes).abs().amin(1) <= rounding
        on_node = (landed[:, None] - nodes).abs().amin(1) <= rounding
        sources.append(tried[size_fits & on_node & move.on_offer(k, tried), i].unique())
    return torch.cat(sources)


def _at_each(x: Tensor, i: int, values: Tensor) -> Tensor:
    """Some of the states, with each of the values as coordinate `i`."""
    x = thin(x, 4 * _CONTEXTS).repeat(len(values), 1)
    x[:, i] = values.repeat_interleave(len(x) // len(values))
    return x


def _range(trial: Trial, i: int) -> Tensor | None:
    """The least and the most that impulses can make of coordinate `i`, if they come to an end."""
    ends = torch.stack(torch.cat([trial.before, trial.after])[..., i].aminmax())
    for _ in range(_MOST_LEVELS):
        reached = _one_move_from(trial, i, ends)
        if reached is None or reached.min() == reached.max():
            break
        ends, before = torch.stack(reached.aminmax()), ends
        if ((ends - before).abs() <= 1e-6 * ends.diff()).all():
            return ends
    return None


def _closure(trial: Trial, i: int, starts: Tensor, most: int) -> Tensor | None:
    """Every value that whole moves, and others that go to their limits, can give coordinate `i`
    from `starts`. `None` if there are over `most`."""
    fresh = known = starts
    while len(fresh):
        reached = _one_move_from(trial, i, fresh)
        if reached is None or len(wider := _distinct(torch.cat([known, reached]))) > most:
            return None
        near = ((wider[:, None] - known).abs() <= _rounding(wider)).any(1)
        known, fresh = wider, wider[~near]
    return known


def _one_move_from(trial: Trial, i: int, starts: Tensor) -> Tensor | None:
    targets = [starts]
    for k, x in trial.some(trial.before, _CONTEXTS):
        x = _at_each(x, i, starts)
        for move in (move for move in trial.simple.model.moves if i in move.coords):
            column = move.coords.index(i)
            if isinstance(move, ResetMove):
                targets.append(move.target[column, None])
                continue
            lower, upper = move.limits(k, x)
            ends = torch.stack([lower[:, column], upper[:, column]], 1) + x[:, i : i + 1]
            ends = ends[(lower <= upper).all(1)]
            if move.sizes.unit is None:
                targets.append(ends.flatten())
                continue
            unit = move.sizes.unit[column]
            if not (ends[:, 1] - ends[:, 0] < _MOST_LEVELS * unit).all():
                return None
            values = ends[:, :1] + unit * torch.arange(_MOST_LEVELS, device=x.device)
            targets.append(values[values < ends[:, 1:] + unit / 2])
    reached = torch.cat(targets)
    return reached if reached.isfinite().all() else None


def _rounding(values: Tensor) -> Tensor:
    return 1e-6 * values.abs().max()


def _distinct(values: Tensor) -> Tensor:
    """In ascending order, and with those that differ by rounding taken as one."""
    values = values.unique()
    apart = values.diff() > _rounding(values)
    return torch.cat([values[:1], values[1:][apart]])
