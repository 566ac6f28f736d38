"""Gradients of the user's functions and of Q-hat."""

import torch
from torch import Tensor

from .refusals import Blaming


def gradient_of(values: Tensor, inputs: Tensor, again: bool = False) -> Tensor:
    """Each row's gradient, by autograd. Zero where the values do not depend on the inputs.

    `again` keeps the graph for another call.
    """
    if not values.requires_grad:
        return torch.zeros_like(inputs)
    with Blaming("the gradient of a function of the model"):
        return torch.autograd.grad(
            values.sum(), inputs, retain_graph=again, materialize_grads=True
        )[0]


def passing(smooth: Tensor, values: Tensor) -> Tensor:
    """The `values`, with the gradient of a `smooth` stand-in."""
    if not smooth.requires_grad:
        return values
    return values.detach() + (smooth - smooth.detach()).nan_to_num(0)
