"""On a lattice, a site's own target stands for Q there, and the fit serves everywhere else."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.keys import Keys, look_up
from .._model.rows import Rows
from .._surrogates.base import Tensors


class Remembered(NamedTuple):
    """The `targets` of the `sites`, which are held as their keys, in order.

    Any other state is marked down by `pessimism`: the fit's usual error, and more for each width
    that it lies beyond the region. Else the maximum in V-hat would seek out the fit's false hopes.
    """

    keys: Keys
    sites: Tensor
    targets: Tensor
    pessimism: Tensor

    @staticmethod
    def of(keys: Keys, states: Tensor, targets: Tensor) -> "Remembered":
        sites, order = keys(states).sort()
        return Remembered(keys, sites, targets[order].to(states), states.new_zeros(2))

    def holds(self, y: Tensor) -> Tensor:
        return look_up(self.sites, self.keys(y))[1]

    def __call__(self, y: Tensor, fitted: Callable[[Tensor], Tensor]) -> Tensor:
        places, known = look_up(self.sites, self.keys(y))
        targets = self.targets.index_select(0, places)
        if y.requires_grad:  # the slope is the fit's
            values = fitted(y)
            return torch.where(known, targets + (values - values.detach()), values)
        rows = Rows(~known)
        return rows.into(targets, fitted(rows.of(y))) if rows else targets

    def tensors(self) -> Tensors:
        return self.keys._asdict() | {
            "sites": self.sites,
            "targets": self.targets,
            "doubts": self.pessimism,
        }

    @staticmethod
    def restore(tensors: Tensors) -> "Remembered":
        keys = Keys(tensors["origin"], tensors["cell"], tensors["multipliers"])
        return Remembered(keys, tensors["sites"], tensors["targets"], tensors["doubts"])
