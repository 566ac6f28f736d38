"""Weighted least squares for a network: second order when it is tiny, Adam when it is not."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime.memory import GPU_FACTOR
from .._runtime.processes import Processes
from .._runtime.tensors import stream, thin
from .damping import RIDGE, Aim, damped_steps
from .layers import Layers, Weights
from .slopes import SlopeLoss

FEW_DIMENSIONS = 3
MOST_SECOND_ORDER_WEIGHTS = 1200
BATCH = 512
_FEWEST_OWN_STEPS = 16
_GRAM_BLOCK = 72
_LEAST_VARIANCE = 1e-3


class Data(NamedTuple):
    """Standardised inputs and outputs, and the square root of each row's weight, `(n, 1)`."""

    u: Tensor
    v: Tensor
    root_weight: Tensor


def second_order(layers: Layers) -> bool:
    # Further outputs of one hidden layer cost little.
    size = replace(layers, outputs=1).size if layers.depth == 1 < layers.outputs else layers.size
    return not layers.branches and size <= MOST_SECOND_ORDER_WEIGHTS


def levenberg_marquardt(
    layers: Layers, flat: Tensor, data: Data, iterations: int, aim: Aim
) -> tuple[Tensor, float, int]:
    """The better weights, their loss and the iterations used. It stops once progress stalls."""
    scale = data.root_weight / math.sqrt(len(data.u))

    ridge = torch.zeros_like(flat)
    layers.unpack(ridge).output[:-1] = RIDGE

    def assess(flat: Tensor) -> tuple[Tensor, Tensor, Any]:
        weights = layers.unpack(flat)
        activations = layers.activations(weights, data.u)
        residual = (data.v - layers.read_out(weights, activations)).mul_(scale)
        errors, shrinking = residual.flatten(), ridge * flat
        return errors.dot(errors) + shrinking.dot(flat), residual, (weights, activations, shrinking)

    def equations(flat: Tensor, residual: Tensor, extras: Any) -> tuple[Tensor, Tensor]:
        weights, activations, shrinking = extras
        curvature, pull = normal_equations(layers, weights, activations, scale, residual)
        return curvature, pull.sub_(shrinking)

    return damped_steps(flat, assess, equations, iterations, aim)


def normal_equations(
    layers: Layers, weights: Weights, activations: list[Tensor], scale: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor]:
    """The lower triangle of `JᵀJ`, and `Jᵀ·residual`, for the Jacobian with rows times `scale`."""
    if layers.depth > 1 or layers.outputs == 1:
        jacobian = layers.jacobian(weights, activations, scale).flatten(1)
        # Fits to more inputs are far from exact, and their damping dwarfs float32's rounding.
        rows = jacobian.float() if layers.inputs > FEW_DIMENSIONS else jacobian
        return _lower_gram(rows).to(jacobian), jacobian.mv(residual.T.flatten())
    # The outputs share one hidden layer, so the sums over sites are made once for them all.
    inputs = torch.cat([activations[0], torch.ones_like(scale)], 1) * scale
    slopes = (inputs[:, :, None] * layers.slope(activations[1])[:, None]).flatten(1)
    features = layers.output_features(activations) * scale
    mixing = weights.output[layers.direct : -1].repeat(inputs.shape[1], 1)
    gram, size = scale.new_zeros(layers.size, layers.size), len(mixing)
    gram[:size, :size] = (slopes.T @ slopes) * (mixing @ mixing.T)
    gram[size:, :size] = ((features.T @ slopes)[:, None] * mixing.T).flatten(0, 1)
    gram[size:, size:] = torch.kron(features.T @ features, torch.diag(torch.ones_like(residual[0])))
    hidden = ((slopes.T @ residual) * mixing).sum(1)
    return gram, torch.cat([hidden, (features.T @ residual).flatten()])


def _lower_gram(rows: Tensor) -> Tensor:
    """`rows·rowsᵀ`. A large one lacks the blocks above its diagonal, which Cholesky ignores."""
    size = rows.shape[0]
    if size <= 2 * _GRAM_BLOCK:
        return rows @ rows.T
    gram = rows.new_zeros(size, size)
    for start in range(0, size, _GRAM_BLOCK):
        block = slice(start, start + _GRAM_BLOCK)
        gram[start:, block] = rows[start:] @ rows[block].T
    return gram


class Adam:
    """Turns each `gradient` that is written into it into a direction for the weights `flat`.

    It works on each layer in the principal axes of that layer's inputs at the rows `u`. Softplus
    units are much alike, and along their own axes it would crawl. A step along an axis is divided
    by the inputs' variance there to the power `whitening`.
    """

    def __init__(
        self, layers: Layers, flat: Tensor, u: Tensor, whitening: float = 0, haste: float = 0.1
    ) -> None:
        self.gradient, self._turned, self._direction, self._mean, self._square = flat.new_zeros(
            5, len(flat)
        )
        self.slopes, self._in_axes, self._steps = map(
            layers.unpack, (self.gradient, self._turned, self._direction)
        )
        self._haste, self._count = haste, 0
        activations, ones = layers.activations(layers.unpack(flat), u), torch.ones_like(u[:, :1])
        inputs = [torch.cat([seen, ones], 1) for seen in activations[:-1]]
        inputs.append(layers.output_features(activations))
        # One transfer serves all layers, where a device's own eigh would wait once for each.
        moments = torch.block_diag(*(seen.T @ seen / len(u) for seen in inputs)).cpu().double()
        self._axes, self._back, start = list[Tensor](), list[Tensor](), 0
        for seen in inputs:
            block, start = slice(start, start + seen.shape[1]), start + seen.shape[1]
            variances, axes = torch.linalg.eigh(moments[block, block].nan_to_num(0, 0, 0))
            self._axes.append(axes.T.to(u))
            self._back.append((axes * (variances.abs() + _LEAST_VARIANCE) ** -whitening).to(u))

    def direction(self) -> Tensor:
        self._count += 1
        self._in_axes.branch.copy_(self.slopes.branch)
        for axes, slope, turned in zip(
            self._axes, self.slopes.matrices, self._in_axes.matrices, strict=True
        ):
            torch.mm(axes, slope, out=turned)
        self._mean.lerp_(self._turned, self._haste / (1 - (1 - self._haste) ** self._count))
        self._square.lerp_(self._turned.square(), 0.01 / (1 - 0.99**self._count))
        torch.div(self._mean, self._square.sqrt().add_(1e-8), out=self._turned)
        self._steps.branch.copy_(self._in_axes.branch)
        for back, turned, step in zip(
            self._back, self._in_axes.matrices, self._steps.matrices, strict=True
        ):
            torch.mm(back, turned, out=step)
        return self._direction


def batch_for(like: Tensor) -> int:
    """A GPU has more sites, and takes them in as many launches."""
    return BATCH * (GPU_FACTOR if like.is_cuda else 1)


def adam(
    layers: Layers,
    flat: Tensor,
    data: Data,
    iterations: int,
    rate: float,
    generator: torch.Generator,
    slope_loss: SlopeLoss | None = None,
) -> Tensor:
    """Minibatch steps, with a rate that rises briefly and then falls to zero."""
    flat = flat.clone()
    optimiser = Adam(layers, flat, thin(data.u, BATCH))
    weights, batch = layers.unpack(flat), batch_for(flat)
    batch //= 2 if slope_loss else 1  # which doubles the rows
    table = torch.cat([data.u, data.v, data.root_weight.square() * (2 / batch)], 1)
    for step in range(iterations):
        rows = torch.randint(len(table), (batch,), generator=generator, device=flat.device)
        u, v, weight = table.index_select(0, rows).split([layers.inputs, layers.outputs, 1], 1)
        activations = layers.activations(weights, u)
        residual = layers.read_out(weights, activations).sub_(v).mul_(weight)
        if slope_loss:
            near, upstream = slope_loss.pull(weights, activations, rows, generator)
            pairs = zip(activations, layers.activations(weights, near), strict=True)
            activations, upstream = [torch.cat(pair) for pair in pairs], upstream.mul_(weight)
            residual = torch.cat([residual - upstream, upstream])
        layers.backward(weights, activations, residual, optimiser.slopes)
        flat.sub_(
            optimiser.direction(),
            alpha=rate * min((step + 1) / 10, 1) * (1 - step / iterations),
        )
    return flat


def averaged_adam(
    layers: Layers,
    flat: Tensor,
    data: Data,
    iterations: int,
    rate: float,
    generator: torch.Generator,
    processes: Processes,
    slope_loss: SlopeLoss | None = None,
) -> Tensor:
    """The ranks split the iterations, and average their weights at the end.

    That takes one exchange, not one an iteration. It needs a warm start, from which all ranks
    move only a little.
    """
    if processes.size == 1:
        return adam(layers, flat, data, iterations, rate, generator, slope_loss)
    steps = max(min(iterations, _FEWEST_OWN_STEPS), math.ceil(iterations / processes.size))
    shared = int(torch.randint(2**31, (), generator=generator, device=flat.device))
    private = stream(flat.device, shared, processes.rank)
    flat = adam(
        layers, flat, data, steps, rate * math.sqrt(iterations / steps), private, slope_loss
    )
    return processes.total(flat) / processes.size


def solve_output_layer(layers: Layers, flat: Tensor, data: Data, processes: Processes) -> Tensor:
    """One damped, exact step on the output layer, which takes out the jitter that Adam leaves."""
    flat = flat.clone()
    weights = layers.unpack(flat)
    count = len(weights.output)
    moments = flat.new_zeros(count, count + layers.outputs, dtype=torch.float64)
    for u, v, root_weight in zip(*(processes.mine(part).split(4096) for part in data), strict=True):
        activations = layers.activations(weights, u)
        columns = [layers.output_features(activations), v - layers.read_out(weights, activations)]
        table = torch.cat(columns, 1) * root_weight
        moments += table[:, :count].T @ table
    gram, pull = (processes.total(moments) / len(data.u)).split([count, layers.outputs], 1)
    damping = torch.diag(1e-5 * gram.diagonal() + 1e-4 * max(1, 16 * count / len(data.u)) ** 2)
    weights.output.add_(torch.linalg.solve_ex(gram + damping, pull)[0].to(flat))
    return flat
