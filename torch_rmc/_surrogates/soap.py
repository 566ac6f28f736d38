"""SOAP: Adam in the principal axes of each matrix's gradients (Vyas and others, 2024)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._runtime.errors import DivergedError
from .._runtime.tensors import on_host

_MOMENTUM, _MEMORY = 0.9, 0.98
_MOMENTS = "row_moments", "column_moments"


class Soap:
    """For parameters that are matrices. The axes stay as they are between calls of `turn`, which
    costs several steps. It is no `torch.optim.Optimizer`, whose first use takes seconds of imports.
    """

    def __init__(self, matrices: Sequence[Tensor]) -> None:
        self.matrices, self.states = matrices, list(map(_first_state, matrices))
        self.steps = matrices[0].new_zeros(())

    @torch.no_grad()
    def step(self, gradients: Sequence[Tensor], rate: Tensor) -> None:
        """No step along an axis is longer than the `rate`."""
        news, rate = self.steps.add_(1).reciprocal().clamp_(min=1 - _MEMORY), -rate.float()
        for matrix, state, gradient in zip(self.matrices, self.states, gradients, strict=True):
            state["row_moments"].addmm_(gradient, gradient.T, beta=_MEMORY)
            state["column_moments"].addmm_(gradient.T, gradient, beta=_MEMORY)
            left, right = state["left"], state["right"]
            both = torch.stack([gradient, state["mean"].lerp_(gradient, 1 - _MOMENTUM)])
            turned, mean = left.T @ both @ right
            state["square"].lerp_(turned.square_(), news)
            direction = mean.div_(state["square"].sqrt().add_(1e-8)).clamp_(-1, 1)
            matrix.addmm_(left @ direction.mul_(rate), right.T)

    def moments(self) -> list[Tensor]:
        """Copies on the host, where matrices this small are quicker to decompose."""
        return on_host([state[name] for state in self.states for name in _MOMENTS])

    def turn(self, found: list[Tensor]) -> None:
        """Take the `principal_axes` of the `moments`, and carry the second moments over to them."""
        flat = torch.cat([each.flatten() for each in found])
        axes = iter(flat.to(self.steps).split([each.numel() for each in found]))
        for state in self.states:
            left, right = next(axes).view_as(state["left"]), next(axes).view_as(state["right"])
            before, after = (left.T @ state["left"]).square(), (state["right"].T @ right).square()
            state["square"].copy_(before @ state["square"] @ after)
            state["left"].copy_(left)
            state["right"].copy_(right)


def _first_state(matrix: Tensor) -> dict[str, Tensor]:
    rows, columns = (matrix.new_ones(size).diag() for size in matrix.shape)
    return {
        "mean": torch.zeros_like(matrix),
        "square": torch.zeros_like(matrix),  # in the principal axes
        "row_moments": 0 * rows,
        "column_moments": 0 * columns,
        "left": rows,
        "right": columns,
    }


def principal_axes(moments: Tensor) -> Tensor:
    if not moments.isfinite().all():  # as squares, they overflow before the weights do
        raise DivergedError
    scaled = moments.double() / (moments.diagonal().sum().double() + 1e-30)
    scaled.diagonal().add_(1e-9)
    return torch.linalg.eigh(scaled)[1]
