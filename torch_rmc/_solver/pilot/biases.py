"""Rprop (Riedmiller and Braun, 1993) on the biases of Z-hat's sizes.

Z-hat's steps shrink by the clock, so that it settles. A size that is still far out by then, as one
that keeps far too much of a cheap stock, would freeze there. But its labels go on pointing one way,
and a step that grows for as long as they do soon gets anywhere.
"""

import torch
from torch import Tensor, nn

_CLEAR = 0.3  # a lean, of at most one, that is more than noise
_GROWTH, _SETBACK, _LONGEST = 1.3, 0.3, 0.5  # the last in spreads


class BiasSteps(nn.Module):
    lean: Tensor
    length: Tensor

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.register_buffer("lean", torch.zeros_like(like))
        self.register_buffer("length", torch.zeros_like(like))

    def forward(self, lean: Tensor, least: Tensor) -> Tensor:
        """The next step. `lean` is the mean of each output's labels over their root mean square.
        While the `least` length is zero, no step begins."""
        lean = lean * (lean.abs() > _CLEAR)
        length = torch.where(lean * self.lean > 0, _GROWTH * self.length, _SETBACK * self.length)
        self.length.copy_(length.clamp(max=_LONGEST).maximum(least))
        self.lean.copy_(lean)
        return self.length * lean
