"""Weighted least squares for a tiny network, by Levenberg–Marquardt."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .base import FEW_DIMENSIONS, Data
from .damping import RIDGE, Aim, damped_steps
from .layers import Layers, Weights

MOST_SECOND_ORDER_WEIGHTS = 1200
_GRAM_BLOCK = 72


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
