"""Whether autograd tells the truth about how the model changes with the factors.

The mean of gradients is the gradient of the mean only for functions with no jumps. So the model
is followed along lines from one state to another, where every change must be what the gradients
at the two ends of that piece allow.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product

import torch
from torch import Tensor

from .._decision.inputs import Encoding
from .._runtime.tensors import normal, stream, thin, uniform
from .._simulation.probe import Trial

_STEPS, _LINES, _PIECES = 8, 128, 32
_FURTHER = 8  # than the random paths' moves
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


def has_gradients(trial: Trial) -> bool:
    """Whether they tell all about a policy but its fees. A function that must see whole sizes says
    nothing of those between."""
    model = trial.simple.model
    if any(move.sizes.coarse and not move.linear for move in model.moves):
        return False
    return _smooth_moves(trial) and differentiable(trial, Encoding(model), impulses=False)


def _smooth_moves(trial: Trial) -> bool:
    """Whether κ has no jump among moves of any amounts that use the same parts."""
    model, simple = trial.simple.model, trial.simple
    shares = torch.linspace(0, 1, _PIECES + 1, device=model.device, dtype=model.dtype)
    # An order's slot shows no scale of its own, and takes that of what it feeds.
    fed = simple.scale.where(trial.influenced, 0).amax()
    simple = replace(simple, scale=simple.scale.where(~simple.still, fed))
    for (k, states), move in product(trial.some(trial.before, _STEPS), model.moves):
        x = thin(states, _LINES)
        lower, upper = simple.limits(move, k, x)
        lower, upper = (_FURTHER * torch.stack([lower, upper])).clamp(*move.limits(k, x))
        rows = (lower <= upper).all(1).nonzero()[:, 0]
        if move.linear or move.sizes.coarse or not len(rows):
            continue
        draws = uniform(x, stream(x.device, "gradients"), 2, len(rows), move.size)
        first = lower[rows].lerp(upper[rows], draws[0])
        last = (first * draws[1]).clamp(lower[rows], upper[rows])
        with torch.enable_grad():
            along = shares.repeat(len(rows)).requires_grad_()
            here, there, first, last = (
                part.repeat_interleave(len(shares), 0)
                for part in (x[rows], x[rows.roll(1)], first, last)
            )
            z, between = first.lerp(last, along[:, None]), here.lerp(there, along[:, None])
            changes = move.reward(k, here, z), move.widen(k, here, z).sum(1)
            if not all(_explained(part, along, _UNEXPLAINED / 20) for part in changes):
                return False  # stricter, as a fee may be small beside the price of the units
            if not _explained(move.reward(k, between, first), along):
                return False
    return True


def _answers(trial: Trial, k: int, x: Tensor, noise: Tensor) -> Iterator[Tensor]:
    model = trial.simple.model
    yield torch.column_stack(model.transition(k, x, noise))
    yield torch.stack([model.running(k, x), model.terminal(x)], 1)
    # Keeping a coordinate positive is a habit of the random paths, and no limit of the model.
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
