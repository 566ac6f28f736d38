"""A network's values on many states at once, in float32, about twice as fast on a CPU.

Each unit's values lie side by side, which suits narrow matrix products, and nothing is kept.
"""

import math

import torch
from torch import Tensor

from .._model.rows import may_branch
from .._runtime.modes import may_round
from .layers import Layers

_FEWEST_SUMS = 2**14
_LOG2_E = 1 / math.log(2)
_LARGEST_POWER = 126


def suits_bulk(layers: Layers, flat: Tensor, u: Tensor) -> bool:
    """Where rounding is allowed the count must not matter: a control variate has a mean of zero
    only if few states and many get the same function."""
    if not u.is_cpu or u.requires_grad or flat.requires_grad or not may_branch():
        return False
    many = u.shape[0] * (layers.direct + layers.width) >= _FEWEST_SUMS
    return may_round() or (many and flat.dtype == torch.float32)


def bulk_forward(layers: Layers, flat: Tensor, u: Tensor) -> Tensor:
    """As `Layers.forward`."""
    weights, gain = layers.unpack(flat.float()), 1 if layers.tanh else _LOG2_E
    last = direct = _with_ones(weights.output, layers.direct, u.shape[0])
    inputs = direct[: layers.inputs].copy_(u.T)
    if layers.branches:
        slopes, offsets = weights.branch[..., None] * gain
        sums = direct[layers.inputs : -1].view(layers.branches, *inputs.shape)
        _activate(layers, torch.mul(inputs, slopes, out=sums).add_(offsets))
    for matrix in weights.hidden:
        following = _with_ones(matrix, layers.width, u.shape[0])
        _activate(layers, torch.mm(matrix.T * gain, last, out=following[:-1]))
        last = following
    skipping, rest = weights.output.T.tensor_split([layers.direct], 1)
    return torch.mm(rest, last).addmm_(skipping, direct[:-1]).T.contiguous()


def _with_ones(like: Tensor, units: int, count: int) -> Tensor:
    """Room for a layer, and a last row that takes the next one's bias."""
    rows = like.new_empty(units + 1, count)
    rows[-1].fill_(1)
    return rows


def _activate(layers: Layers, sums: Tensor) -> None:
    """In place. For softplus the sums are powers of two, which are the quickest."""
    if layers.tanh:
        sums.tanh_()
    elif not sums.numel() or sums.amax().item() < _LARGEST_POWER:
        sums.exp2_().add_(1).log_()
    else:  # a few units would overflow, where softplus is straight
        units = sums.view(-1, sums.shape[-1])
        steep = (units.amax(1) >= _LARGEST_POWER).nonzero()[:, 0]
        steep_sums = units.index_select(0, steep)
        units.exp2_().add_(1).log_()
        bent = steep_sums.clamp(max=_LARGEST_POWER).exp2_().add_(1).log_()
        units.index_copy_(0, steep, bent.maximum(steep_sums.div_(_LOG2_E)))
