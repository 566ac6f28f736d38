"""What the frozen results have in common."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor


class Result:
    def to(self, device: str | torch.device, **options: Any) -> Self:
        """With any tensors on that device. Lightning asks this of what a process returns."""
        fields = vars(self).items()
        moved = {
            name: part.to(device, **options) for name, part in fields if isinstance(part, Tensor)
        }
        return replace(self, **moved) if moved else self  # type: ignore[type-var]
