"""SOAP: Adam in the principal axes of each matrix's gradients (Vyas and others, 2024)."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.9, 0.98


class Soap(torch.optim.Optimizer):
    """For parameters that are matrices. No step along an axis is longer than `lr`, which may be a
    tensor. The axes stay as they are between calls of `turn`, which costs several steps."""

    def __init__(self, matrices: Iterable[Tensor], lr: float) -> None:
        super().__init__(matrices, {"lr": lr})
        for matrix in self.param_groups[0]["params"]:
            rows, columns = (matrix.new_ones(size).diag() for size in matrix.shape)
            self.state[matrix] = {
                "mean": torch.zeros_like(matrix),
                "square": torch.zeros_like(matrix),  # in the principal axes
                "row_moments": 0 * rows,
                "column_moments": 0 * columns,
                "left": rows,
                "right": columns,
            }
        self.steps = matrix.new_zeros(())

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        news, rate = self.steps.add_(1).reciprocal().clamp_(min=1 - _MEMORY), -group["lr"]
        for matrix in group["params"]:
            state, gradient = self.state[matrix], matrix.grad
            state["row_moments"].addmm_(gradient, gradient.T, beta=_MEMORY)
            state["column_moments"].addmm_(gradient.T, gradient, beta=_MEMORY)
            left, right = state["left"], state["right"]
            both = torch.stack([gradient, state["mean"].lerp_(gradient, 1 - _MOMENTUM)])
            turned, mean = left.T @ both @ right
            state["square"].lerp_(turned.square_(), news)
            direction = mean.div_(state["square"].sqrt().add_(1e-8)).clamp_(-1, 1)
            matrix.addmm_(left @ direction.mul_(rate), right.T)

    @torch.no_grad()
    def turn(self) -> None:
        """Find the axes anew, and carry the second moments over to them. Matrices this small are
        quicker to decompose on the host."""
        states = list(self.state.values())
        moments = [state[name] for state in states for name in ("row_moments", "column_moments")]
        flat, sizes = torch.cat([m.flatten() for m in moments]), [m.numel() for m in moments]
        found = [
            _axes(p.view(m.shape)) for p, m in zip(flat.cpu().split(sizes), moments, strict=True)
        ]
        axes = iter(torch.cat(found).to(flat).split(sizes))
        for state in states:
            left, right = next(axes).view_as(state["left"]), next(axes).view_as(state["right"])
            before, after = (left.T @ state["left"]).square(), (state["right"].T @ right).square()
            state["square"].copy_(before @ state["square"] @ after)
            state["left"].copy_(left)
            state["right"].copy_(right)


def _axes(moments: Tensor) -> Tensor:
    scaled = moments.double() / (moments.diagonal().sum().double() + 1e-30)
    scaled.diagonal().add_(1e-9)
    return torch.linalg.eigh(scaled)[1].flatten()
