"""Finding the coordinates that take few values: rights, modes, and units in store."""

import math

import torch
from torch import Tensor

from .._control.levels import Levels
from .._model.model import Model
from .._model.moves import ResetMove
from .._runtime import thin
from .linearity import linear_between, linear_in_size
from .trial import Trial

_MOST_LEVELS = 64
_GRID = 33
_CONTEXTS = 16  # the steps at which the limits are looked at


def find_levels(trial: Trial) -> Levels | None:
    """The coordinates that only resets and whole moves change, if their joint values are few."""
    model, axes = trial.simple.model, {}
    for i in (model.controlled & trial.steady & ~_tied(model)).nonzero()[:, 0].tolist():
        whole = all(m.integer or isinstance(m, ResetMove) for m in model.moves if i in m.coords)
        if whole and (values := _closure(trial, i)) is not None and len(values) > 1:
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
    found = model.spilled
    for move in model.moves:
        found = found | (~move.others & move.spills)
    return found


def _blended(trial: Trial) -> Levels | None:
    """A bounded store whose rewards are linear in its level and in the size of a move.

    Its best moves then end at a limit or at a kink of the value, which a smooth network would
    round off. The kinks lie where moves to the limits lead. If those are many, a grid stands in.
    """
    model = trial.simple.model

    def earned(k: int, y: Tensor) -> Tensor:
        return model.running(k, y) + model.transition(k, y, trial.noise[0])[1]

    for i in (
        (model.controlled & trial.steady & trial.limited & ~_tied(model)).nonzero()[:, 0].tolist()
    ):
        moves = [move for move in model.moves if i in move.coords]
        if any(move.size > 1 or move.integer for move in moves):
            continue
        if not all(linear_in_size(trial, move) for move in moves):
            continue
        ends = _range(trial, i)
        if ends is None or not linear_between(trial, i, ends, earned):
            continue
        nodes = _closure(trial, i)
        if nodes is None or not linear_between(trial, i, nodes, lambda k, x: model.terminal(x)):
            shares = torch.linspace(0, 1, _GRID, device=model.device, dtype=model.dtype)
            nodes = ends[0].lerp(ends[1], shares)
        coords = torch.tensor([i], device=model.device)
        return Levels(coords, nodes[:, None], blended=True)
    return None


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


def _closure(trial: Trial, i: int) -> Tensor | None:
    """Every value that whole moves, and others that go to their limits, can give coordinate `i`.
    `None` if they are many."""
    fresh = known = trial.simple.model.x0[i : i + 1]
    while len(fresh):
        reached = _one_move_from(trial, i, fresh)
        if reached is None or len(wider := _distinct(torch.cat([known, reached]))) > _MOST_LEVELS:
            return None
        near = ((wider[:, None] - known).abs() <= 1e-6 * wider.abs().max()).any(1)
        known, fresh = wider, wider[~near]
    return known


def _one_move_from(trial: Trial, i: int, starts: Tensor) -> Tensor | None:
    found = [starts]
    for k, x in trial.some(trial.before, _CONTEXTS):
        x = thin(x, 4 * _CONTEXTS).repeat(len(starts), 1)
        x[:, i] = starts.repeat_interleave(len(x) // len(starts))
        for move in (move for move in trial.simple.model.moves if i in move.coords):
            column = move.coords.index(i)
            if isinstance(move, ResetMove):
                found.append(move.target[column, None])
                continue
            lower, upper = move.limits(k, x)
            ends = torch.stack([lower[:, column], upper[:, column]], 1) + x[:, i : i + 1]
            ends = ends[(lower <= upper).all(1)]
            if move.sizes.unit is None:
                found.append(ends.flatten())
                continue
            unit = move.sizes.unit[column]
            if not (ends[:, 1] - ends[:, 0] < _MOST_LEVELS * unit).all():
                return None
            values = ends[:, :1] + unit * torch.arange(_MOST_LEVELS, device=x.device)
            found.append(values[values < ends[:, 1:] + unit / 2])
    reached = torch.cat(found)
    return reached if reached.isfinite().all() else None


def _distinct(values: Tensor) -> Tensor:
    """In ascending order, and with those that differ by rounding taken as one."""
    values = values.unique()
    apart = values.diff() > 1e-6 * values.abs().max()
    return torch.cat([values[:1], values[1:][apart]])
