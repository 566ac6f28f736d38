"""How far beyond the paths impulses explore, in widths of the paths' range."""

from typing import NamedTuple

import torch
from torch import Tensor

FURTHEST = 1e6
_GROWTH = (2, 4)  # the factor is the reach itself, within these limits


class Reaching(NamedTuple):
    """On a side where the targets keep ending at the edge, the reach grows from `least` to `most`.
    An impulse with no limit so finds its scale, and goes no further than its own targets lead."""

    first: float
    preview: float
    usual: float
    least: float
    most: float

    def after(self, reach: Tensor, pressed: Tensor, unsure: Tensor, idle: bool) -> Tensor:
        """Sides that are not pressed, but `unsure`, get a preview's reach. The paths of an `idle`
        policy carry the region no further, so there the reach alone must grow, beyond `most`."""
        most = FURTHEST if idle else self.most
        further = (reach * reach.clamp(*_GROWTH)).clamp(self.least, most)
        return torch.where(
            pressed, further, torch.where(unsure, self.preview, torch.full_like(reach, self.usual))
        )
