"""What a smooth fit misses of a function of one input, as a broken line through the sites.

Without noise nothing rounds the value's kinks, and the best targets lie exactly on them.
"""

import torch
from torch import Tensor


def tabulate(x: Tensor, misses: Tensor) -> Tensor:
    """A row for each distinct first input of `x`: that input, and the mean of its `misses`."""
    knots, site, counts = x[:, 0].unique(return_inverse=True, return_counts=True)
    sums = misses.new_zeros(len(knots), misses.shape[1]).index_add_(0, site, misses)
    return torch.cat([knots[:, None], sums / counts[:, None]], 1)


def interpolate(table: Tensor, x: Tensor) -> Tensor:
    """Linear between the knots, and flat beyond them."""
    if len(table) == 1:
        return table[:, 1:]
    right = torch.searchsorted(table[:, 0].contiguous(), x[:, 0].detach().contiguous())
    right = right.clamp(1, len(table) - 1)
    low, high = table[right - 1], table[right]
    share = ((x[:, :1] - low[:, :1]) / (high[:, :1] - low[:, :1])).clamp(0, 1)
    return low[:, 1:].lerp(high[:, 1:], share)
