"""Trading a tiny network's idle units for new ones where its error is.

Gradient steps move a unit's bend only a little way. Without this, a warm-started network could
not follow a kink that appears somewhere new.
"""

import torch
from torch import Tensor

from .._runtime.tensors import normal, uniform
from .base import Data
from .damping import RIDGE
from .layers import Layers

_CANDIDATES = 48
_WORTHWHILE = 0.1  # of the loss
_SHARPEST = 24.0


def renew_units(layers: Layers, flat: Tensor, data: Data, generator: torch.Generator) -> Tensor:
    """Swap units of the last hidden layer while that pays, and solve the output layer exactly."""
    flat = flat.clone()
    weights = layers.unpack(flat)
    activations = layers.activations(weights, data.u)
    errors = (data.v - layers.read_out(weights, activations)) * data.root_weight
    units, values = _candidates(layers, activations[-2], errors.square().sum(1), generator)
    table = torch.cat([layers.output_features(activations), values, data.v], 1) * data.root_weight
    gram, count = table.T @ table / len(table), len(weights.output)
    gram.diagonal()[: -layers.outputs].mul_(1 + 1e-13).add_(RIDGE)
    kept = torch.arange(count, device=flat.device)
    identity, hidden = torch.diag(torch.ones_like(gram[0, :count])), slice(layers.direct, count - 1)
    for swaps in range(layers.width + 1):
        rows = gram[kept]
        factor = torch.linalg.cholesky_ex(rows[:, kept])[0]
        sides = torch.cat([identity, rows[:, count:]], 1)
        inverse, explained = torch.linalg.solve_triangular(factor, sides, upper=False).tensor_split(
            [count], 1
        )
        output = torch.linalg.solve_triangular(factor.T, explained[:, _CANDIDATES:], upper=True)
        # The candidates and the targets, with what the kept units explain taken out.
        left = gram[count:, count:] - explained.T @ explained
        norms = left.diagonal().clamp(min=RIDGE)
        gain, best = (left[:_CANDIDATES, _CANDIDATES:].square().sum(1) / norms[:_CANDIDATES]).max(0)
        cost, idlest = (output.square().sum(1) / inverse.square().sum(0))[hidden].min(0)
        pays = gain - cost > _WORTHWHILE * norms[_CANDIDATES:].sum()
        if swaps == layers.width or (not flat.is_cuda and not pays):  # a GPU would wait to be asked
            break
        swapped = (torch.arange(layers.width, device=flat.device) == idlest) & pays
        kept[hidden] = torch.where(swapped, count + best, kept[hidden])
        last = weights.hidden[-1]
        last.copy_(torch.where(swapped, units.index_select(1, best[None]), last))
    weights.output.copy_(output)
    return flat


def _candidates(
    layers: Layers, inputs: Tensor, errors: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Units of all sharpnesses that bend where the errors are large, and their values."""
    directions = normal(inputs, generator, inputs.shape[1], _CANDIDATES)
    sums = inputs @ directions
    gain = _SHARPEST ** uniform(inputs, generator, _CANDIDATES) / sums.std(0, correction=0).clamp(
        min=0.1
    )
    running = errors.sqrt().cumsum(0)
    rows = torch.searchsorted(running, uniform(inputs, generator, _CANDIDATES) * running[-1])
    bends = sums.gather(0, rows.clamp(max=len(sums) - 1)[None])[0]
    # A sharp bend at the very edge of the data would extrapolate wildly.
    low, high = sums.aminmax(dim=0)
    room = (2 / gain).minimum((high - low) / 2)
    bends = bends.clamp(low + room, high - room)
    return torch.cat([directions, -bends[None]]) * gain, layers.activate((sums - bends) * gain)
