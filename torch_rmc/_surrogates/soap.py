"""SOAP: Adam in the principal axes of each matrix's gradients (Vyas and others, 2024)."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.9, 0.98
_TURN_EVERY = 20  # steps, as finding the axes costs several


class Soap(torch.optim.Optimizer):
    """For parameters that are matrices. No step along an axis is longer than `lr`."""

    def __init__(self, matrices: Iterable[Tensor], lr: float) -> None:
        super().__init__(matrices, {"lr": lr})
        for matrix in self.param_groups[0]["params"]:
            rows, columns = (matrix.new_ones(size).diag() for size in matrix.shape)
            self.state[matrix] = {
                "steps": torch.zeros((), dtype=torch.int64, device="cpu"),
                "mean": torch.zeros_like(matrix),
                "square": torch.zeros_like(matrix),  # in the principal axes
                "row_moments": 0 * rows,
                "column_moments": 0 * columns,
                "left": rows,
                "right": columns,
            }

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for matrix in group["params"]:
            state, gradient = self.state[matrix], matrix.grad
            count = int(state["steps"].add_(1))
            state["row_moments"].addmm_(gradient, gradient.T, beta=_MEMORY)
            state["column_moments"].addmm_(gradient.T, gradient, beta=_MEMORY)
            if count % _TURN_EVERY == 1:
                _turn(state)
            left, right = state["left"], state["right"]
            both = torch.stack([gradient, state["mean"].lerp_(gradient, 1 - _MOMENTUM)])
            turned, mean = left.T @ both @ right
            state["square"].lerp_(turned.square_(), max(1 - _MEMORY, 1 / count))
            direction = mean.div_(state["square"].sqrt().add_(1e-8)).clamp_(-1, 1)
            matrix.addmm_(left @ direction, right.T, alpha=-group["lr"])


def _turn(state: dict[str, Tensor]) -> None:
    """Find the axes anew, and carry the second moments over to them."""
    left, right = _axes(state["row_moments"]), _axes(state["column_moments"])
    before, after = (left.T @ state["left"]).square(), (state["right"].T @ right).square()
    state.update(square=before @ state["square"] @ after, left=left, right=right)


def _axes(moments: Tensor) -> Tensor:
    scaled = moments.double() / (moments.diagonal().sum().double() + 1e-30)
    scaled.diagonal().add_(1e-9)
    return torch.linalg.eigh(scaled)[1].to(moments).contiguous()  # to round as a resumed run does
