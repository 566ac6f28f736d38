"""Departures from the pilot's policy, so that Q-hat learns what lies beside its paths."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.tensors import normal, uniform
from .settings import Phase, Tuning


class Exploration(NamedTuple):
    tuning: Tuning
    phase: Phase
    rng: torch.Generator

    def sizes(self, sizes: Tensor, spread: Tensor, unit: Tensor | None) -> Tensor:
        """Some paths are jittered far more than others. Whole sizes are rounded at random."""
        leap, jitter = normal(sizes, self.rng, 2, *sizes.shape)
        leap *= 0.7 * (self._luck(sizes) < self.phase.leaps)
        jitter *= self.phase.jitter * spread * normal(sizes, self.rng, len(sizes), 1)
        sizes = sizes * leap.exp() + jitter
        return sizes if unit is None else sizes + unit * (self._luck(sizes) - 0.5)

    def opened(self, logits: Tensor) -> Tensor:
        """The gates. A logit is a gain, in fees."""
        return (self._blurred(logits, 1) > 0) ^ self._flipped(logits, 1)

    def worth(self, worth: Tensor, fee: float) -> Tensor:
        """Of each of a state's options."""
        taken = self._flipped(worth, worth.shape[1]) & worth.isfinite()
        return self._blurred(worth, fee / math.sqrt(2)).masked_fill(taken, math.inf)

    def _blurred(self, values: Tensor, scale: float) -> Tensor:
        return values + self.tuning.ties * scale * self._luck(values).logit(1e-6)

    def _flipped(self, like: Tensor, among: int) -> Tensor:
        return self._luck(like) < self.phase.flips / among

    def _luck(self, like: Tensor) -> Tensor:
        return uniform(like, self.rng, *like.shape)
