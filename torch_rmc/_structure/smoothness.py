"""Whether autograd tells the truth about how the model changes with the factors.

The mean of gradients is the gradient of the mean only for functions with no jumps. So the model
is followed along lines from one state to another, where every change must be what the gradients
at the two ends of that piece allow.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor

from .._decision.inputs import Encoding
from .._decision.search import FEW_ITEMS
from .._model.impulses.base import Move
from .._model.model import Model
from .._runtime.tensors import normal, stream, thin, uniform
from .._simulation.probe import Trial

_STEPS, _LINES, _PIECES = 8, 128, 32
_FURTHER = 8  # than the wild paths' moves
_UNEXPLAINED = 0.01  # the share of all change that may be, as a piece can hold several kinks


def differentiable(trial: Trial, encoding: Encoding, impulses: bool = True) -> bool:
    model = encoding.model
    generator = stream(model.device, "smoothness")
    finer = 1 if impulses else min(1 + model.dim // 4, _LINES // 8)  # each stock brings a kink
    shares = torch.linspace(0, 1, finer * _PIECES + 1, device=model.device, dtype=model.dtype)
    tables = torch.cat([trial.following, trial.noise], 2)
    for k, table in trial.some(tables, _STEPS):
        ends, noise = thin(table, _LINES // finer).tensor_split([model.dim], 1)
        apart = encoding.free(ends).roll(1, 0) - encoding.free(ends)
        with torch.enable_grad():
            along = shares.repeat(len(ends)).requires_grad_()
            x, apart, noise = (t.repeat_interleave(len(shares), 0) for t in (ends, apart, noise))
            answers = _answers(trial, k, encoding.shifted(x, along[:, None] * apart), noise)
            for answer in answers if impulses else islice(answers, 2):
                # One gradient speaks for all the columns.
                scale = answer.detach().std(0)
                mix = normal(x, generator, answer.shape[1]) / scale.where(scale > 0, torch.inf)
                if not _explained(answer @ mix, along, finer * _UNEXPLAINED, len(shares) - 1):
                    return False
    return True


def gated(trial: Trial) -> bool:
    """Whether they do so once fixed costs have gates and sizes any amount. That is less exact than
    a choice by Q-hat, so it is kept for many parts that compete, or moves that arrive later."""
    model = trial.simple.model
    move, carried = model.moves[0], (trial.influenced & ~model.controlled).any()
    if len(model.moves) > 1 or not (carried or move.shares and move.size > FEW_ITEMS):
        return False
    if _bounds_beyond_limits(model, move) or move.relaxed() is None:
        return False
    return differentiable(trial, Encoding(model), impulses=False)


def steerable(trial: Trial) -> bool:
    """Whether gradients through the simulator tell all about a policy: there is one move, of any
    size, whose reward starts from nothing, and no jump anywhere."""
    model = trial.simple.model
    if (
        len(model.moves) > 1
        or (move := model.moves[0]).resets
        or move.sizes.coarse
        or move.sizes.total
    ):
        return False
    if _bounds_beyond_limits(model, move):
        return False
    shares = torch.linspace(0, 1, _PIECES + 1, device=model.device, dtype=model.dtype)
    for k, x in trial.some(trial.before, _STEPS):
        lower, upper = trial.simple.limits(move, k, x := thin(x, _LINES))
        if (lower > upper).any():
            return False
        lower, upper = (_FURTHER * torch.stack([lower, upper])).clamp(*move.limits(k, x))
        # Lines from no move, and lines that start with some coordinates moved and others not.
        draws = uniform(x, stream(x.device, "steerable"), 3, *lower.shape)
        ends = (lower.lerp(upper, draws[:2]) * draws[2, :, :1] ** 2).clamp(lower, upper)
        start = (ends[0] * (ends[0] > ends[1].roll(1, 1))).clamp(lower, upper)
        for near in (torch.zeros_like(start).clamp(lower, upper), start):
            with torch.enable_grad():
                along = shares.repeat(len(x)).requires_grad_()
                states, first, last = (
                    part.repeat_interleave(len(shares), 0) for part in (x, near, ends[1])
                )
                z = move.kept(k, states, first.lerp(last, along[:, None]))
                paid = move.reward(k, states, z)
                paid = paid - paid.detach() * (z == 0).all(1)
                if not all(
                    _explained(part, along, _UNEXPLAINED / 20)
                    for part in (paid, move.widen(k, states, z).sum(1))
                ):
                    return False
    return differentiable(trial, Encoding(model))


def _bounds_beyond_limits(model: Model, move: Move) -> bool:
    """Whether there are bounds that clamping the move to its limits would not keep."""
    if model.safe is None:
        return False
    return move.spills or bool((model.safe.table.isfinite() & move.others).any())


def _answers(trial: Trial, k: int, x: Tensor, noise: Tensor) -> Iterator[Tensor]:
    model = trial.simple.model
    yield torch.column_stack(model.transition(k, x, noise))
    yield torch.stack([model.running(k, x), model.terminal(x)], 1)
    # Keeping a coordinate positive is a habit of the wild paths, and no limit of the model.
    unsigned = replace(trial.simple, positive=torch.zeros_like(trial.simple.positive))
    for move in model.moves:
        lower, upper = unsigned.limits(move, k, x)
        yield torch.cat([lower, upper], 1)
        sizes = torch.stack([lower, upper], 1)
        allowed = (lower <= upper).all(1, keepdim=True) & (sizes != 0).any(2)
        yield move.rewards(k, x, sizes, allowed).masked_fill(~allowed, 0)


def _explained(
    values: Tensor, along: Tensor, unexplained: float = _UNEXPLAINED, pieces: int = _PIECES
) -> bool:
    slopes = torch.zeros_like(along)
    if values.requires_grad:
        (slopes,) = torch.autograd.grad(
            values.sum(), along, retain_graph=True, materialize_grads=True
        )
    change = values.detach().view(-1, pieces + 1).diff()
    first, second = (slopes.view(-1, pieces + 1) / pieces).unfold(1, 2, 1).unbind(2)
    left = change - change.clamp(first.minimum(second), first.maximum(second))
    rounding = 100 * torch.finfo(values.dtype).eps * values.detach().norm()
    return bool(left.norm() <= unexplained * change.norm() + rounding)
