"""Weighted least squares for a wide network, by Adam, on values and any gradient labels."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import huber_loss
from torch.optim.adam import adam as adam_step

from .._runtime.memory import GPU_FACTOR
from .._runtime.processes import Processes
from .._runtime.replay import Replayed
from .._runtime.tensors import on_host, pick, stream, thin
from .base import Data, Slopes
from .layers import Layers, Weights

BATCH = 512
_FEWEST_OWN_STEPS = 16
_LARGEST_MISS = 3  # a gradient that is further off pulls no harder
_ADAM: dict[str, Any] = {"beta1": 0.9, "beta2": 0.99, "eps": 1e-8, "weight_decay": 0}
_ADAM |= {"fused": True, "amsgrad": False, "maximize": False}


def batch_for(like: Tensor) -> int:
    """A GPU has more sites, and takes them in as many launches."""
    return BATCH * (GPU_FACTOR if like.is_cuda else 1)


@torch.enable_grad()
def adam(
    layers: Layers, flat: Tensor, data: Data, iterations: int, rate: float, rng: torch.Generator
) -> Tensor:
    """Minibatch steps, with a rate that rises briefly and then falls to zero.

    Each layer's change is learnt in the principal axes of that layer's inputs. Softplus units are
    much alike, and along their own axes Adam would crawl.
    """
    start, change = layers.unpack(flat), torch.zeros_like(flat).requires_grad_()
    axes = _principal_axes(layers, start, thin(data.u, BATCH))

    def moved() -> Weights:
        parts = layers.unpack(change)
        *hidden, output = map(torch.addmm, start.matrices, axes, parts.matrices)
        return Weights(start.branch + parts.branch, hidden, output)

    moments, count = flat.new_zeros(2, len(flat)), flat.new_zeros((), dtype=torch.float32)

    def step(rows: Tensor, rate: Tensor) -> tuple[Tensor, ...]:
        gradients = torch.autograd.grad(_loss(layers, moved(), data.rows(rows), rng), change)
        mean, square = moments
        with torch.no_grad():
            adam_step([change], [*gradients], [mean], [square], [], [count], lr=rate, **_ADAM)
        return ()

    batch = batch_for(flat) // (2 if data.slopes else 1)  # a gradient costs as much as a value
    every = torch.arange(len(data.u), device=flat.device)
    done = torch.arange(iterations, device=flat.device, dtype=torch.float32)
    rates = rate * ((done + 1) / 10).clamp(max=1) * (1 - done / iterations)
    stepping = Replayed(step, [rng]) if flat.is_cuda else step
    for each in zip(pick(every, iterations * batch, rng).split(batch), rates, strict=True):
        stepping(*each)
    return moved().flat().detach()


def _loss(layers: Layers, weights: Weights, data: Data, rng: torch.Generator) -> Tensor:
    fitted = layers.forward(weights, data.u.requires_grad_(data.slopes is not None))
    squares = (fitted - data.v).square().sum(1, keepdim=True)
    if data.slopes:
        squares = squares + _slope_squares(fitted, data.u, data.slopes, rng)
    return (squares * data.root_weight.square()).mean()


def _slope_squares(fitted: Tensor, u: Tensor, slopes: Slopes, rng: torch.Generator) -> Tensor:
    """`(n, 1)`: the squared error of the gradient. One output a row, drawn at random, stands for
    all that vary."""
    rows, output = torch.arange(len(u), device=u.device), pick(slopes.varying, len(u), rng)
    (gradient,) = torch.autograd.grad(fitted[rows, output].sum(), u, create_graph=True)
    direct, through = gradient.tensor_split([slopes.outputs.shape[2]], 1)
    miss = direct + (through[:, :, None] * slopes.inputs).sum(1) - slopes.outputs[rows, output]
    length = miss.nan_to_num(0, 0, 0).norm(dim=1, keepdim=True)
    squares = 2 * huber_loss(
        length, torch.zeros_like(length), reduction="none", delta=_LARGEST_MISS
    )
    return len(slopes.varying) * squares


def _principal_axes(layers: Layers, weights: Weights, u: Tensor) -> list[Tensor]:
    """For each matrix, those of what it multiplies at the rows `u`."""
    activations, ones = layers.activations(weights, u), torch.ones_like(u[:, :1])
    inputs = [torch.cat([seen, ones], 1) for seen in activations[:-1]]
    inputs.append(layers.output_features(activations))
    moments = [seen.T @ seen / len(u) for seen in inputs]
    # One transfer serves all layers, where a device's own eigh would wait once for each.
    return [torch.linalg.eigh(m.double().nan_to_num(0, 0, 0))[1].to(u) for m in on_host(moments)]


def averaged_adam(
    layers: Layers,
    flat: Tensor,
    data: Data,
    iterations: int,
    rate: float,
    generator: torch.Generator,
    processes: Processes,
) -> Tensor:
    """The ranks split the iterations, and average their weights at the end.

    That takes one exchange, not one an iteration. It needs a warm start, from which all ranks
    move only a little.
    """
    if processes.size == 1:
        return adam(layers, flat, data, iterations, rate, generator)
    steps = max(min(iterations, _FEWEST_OWN_STEPS), math.ceil(iterations / processes.size))
    shared = int(torch.randint(2**31, (), generator=generator, device=flat.device))
    private = stream(flat.device, shared, processes.rank)
    flat = adam(layers, flat, data, steps, rate * math.sqrt(iterations / steps), private)
    return processes.total(flat) / processes.size


def solve_output_layer(layers: Layers, flat: Tensor, data: Data, processes: Processes) -> Tensor:
    """One damped, exact step on the output layer, which takes out the jitter that Adam leaves."""
    flat = flat.clone()
    weights = layers.unpack(flat)
    count = len(weights.output)
    moments = flat.new_zeros(count, count + layers.outputs, dtype=torch.float64)
    for u, v, root_weight in zip(
        *(processes.mine(part).split(4096) for part in data[:3]), strict=True
    ):
        activations = layers.activations(weights, u)
        columns = [layers.output_features(activations), v - layers.read_out(weights, activations)]
        table = torch.cat(columns, 1) * root_weight
        moments += table[:, :count].T @ table
    gram, pull = (processes.total(moments) / len(data.u)).split([count, layers.outputs], 1)
    damping = torch.diag(1e-5 * gram.diagonal() + 1e-4 * max(1, 16 * count / len(data.u)) ** 2)
    weights.output.add_(torch.linalg.solve_ex(gram + damping, pull)[0].to(flat))
    return flat
