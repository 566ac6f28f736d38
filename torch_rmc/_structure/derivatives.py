"""Directions in which a model's answers change, by autograd or without it."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from .._model.autograd import gradient_of
from .._runtime.tensors import normal, pick

_SHIFTS = (1, -1, 2, -2)
_MOST_ROWS, _MOST_SHIFTED = 32, 1024

# The answers `(n, ·)` in some rows of a table of states, when these get other inputs `(n, m)`.
Ask = Callable[[Tensor, Tensor], Iterable[Tensor]]
Derivatives = Callable[[Ask, Tensor, torch.Generator], Tensor]


def by_autograd(ask: Ask, inputs: Tensor, generator: torch.Generator) -> Tensor:
    """Gradients `(·, m)` of a random blend for each row, so that one speaks for all the columns."""
    gradients = [inputs[:0]]
    with torch.enable_grad():
        inputs = inputs.clone().requires_grad_()
        for answer in ask(torch.arange(len(inputs), device=inputs.device), inputs):
            scale = answer.detach().std(0)
            weights = normal(answer, generator, *answer.shape) / scale.where(scale > 0, 1)
            gradients.append(gradient_of(answer * weights, inputs, again=True))
    return torch.cat(gradients)


def by_differences(ask: Ask, inputs: Tensor, generator: torch.Generator) -> Tensor:
    """Gradients `(·, m)` of each column in a few rows. Two sizes of step must agree, which leaves
    out those that a kink or rounding has spoilt."""
    size, eps = inputs.shape[1], torch.finfo(inputs.dtype).eps
    count = max(2, min(_MOST_ROWS, _MOST_SHIFTED // size))
    rows = pick(torch.arange(len(inputs), device=inputs.device), count, generator)
    spread = (inputs - inputs[0]).abs().mean(0)
    step = 5 * eps ** (1 / 3) * spread.where(spread > 0, 1)
    shifts = inputs.new_tensor(_SHIFTS)[:, None, None] * torch.diag(step)
    shifted = (inputs[rows][:, None, None] + shifts).flatten(0, 2)
    answers = torch.cat(list(ask(rows.repeat_interleave(len(_SHIFTS) * size), shifted)), 1)
    table = answers.view(count, len(_SHIFTS), size, -1).permute(1, 0, 3, 2).flatten(1, 2) / step
    fine, coarse = (table[0] - table[1]) / 2, (table[2] - table[3]) / 4
    doubt = (fine - coarse).abs() + eps * table[0].abs()
    return fine[doubt.norm(dim=1) < eps**0.5 / 3 * fine.norm(dim=1)]
