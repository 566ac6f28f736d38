"""What the networks see of a state: fewer and better inputs, and an output for each level."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.model import Model
from .._runtime.tensors import thin
from .._surrogates.base import Tensors, nested, within
from .._surrogates.mlp import FeatureMap
from .._surrogates.warp import Warp
from .hinted import Hinted
from .levels import Levels

TERMINAL, RUNNING = -2, -1  # other sources of a reward are the moves, by position


class Projection(NamedTuple):
    """The combinations of the factors `coords`, or of their logs, that the problem depends on."""

    coords: Tensor
    basis: Tensor  # (factors, combinations), with orthonormal columns
    logged: bool

    def lift(self, x: Tensor) -> Tensor:
        factors = x.index_select(1, self.coords)
        return factors.clamp(min=torch.finfo(x.dtype).tiny).log() if self.logged else factors

    def __call__(self, x: Tensor) -> Tensor:
        return self.lift(x) @ self.basis

    def shifted(self, x: Tensor, shift: Tensor) -> Tensor:
        factors, change = x.index_select(1, self.coords), shift @ self.basis.T
        return x.index_copy(
            1, self.coords, factors * change.exp() if self.logged else factors + change
        )


class RewardInputs(NamedTuple):
    """Rewards of the model as functions of the `factors` alone: each source is asked with the
    other coordinates as in its row of `states`, and about its row of `sizes`."""

    factors: Tensor  # a mask
    sources: list[int]
    states: Tensor
    sizes: Tensor

    def __call__(self, model: Model, k: int, x: Tensor) -> Tensor:
        columns = []
        for source, state, size in zip(self.sources, self.states, self.sizes, strict=True):
            y = torch.where(self.factors, x, state)
            if source == TERMINAL:
                columns.append(model.terminal(y))
            elif source == RUNNING:
                columns.append(model.running(k, y))
            else:
                move = model.moves[source]
                lower, upper = move.limits(k, y)
                z = move.allowed(move.part(size).expand_as(lower), lower, upper)
                offered = (lower <= upper).all(1, keepdim=True)
                rewards = move.rewards(k, y, z[:, None], offered)
                columns.append(rewards.masked_fill(~offered, 0)[:, 0])
        return torch.stack(columns, 1)


@dataclass(frozen=True)
class Encoding:
    """The inputs are the `kept` coordinates, the projection, the rewards and the user's hints. With
    no parts given they are the state itself."""

    model: Model
    kept: Tensor | None = None
    projection: Projection | None = None
    rewards: RewardInputs | None = None
    levels: Levels | None = None
    # (2, d): beyond it a network sees the nearest state within. A policy that could steer into a
    # network's extrapolation would do so wherever that errs upwards.
    fence: Tensor | None = None
    hinted: Hinted | None = None

    @property
    def size(self) -> int:
        """The number of inputs, but for the user's hints, which make the problem no larger."""
        kept = self.model.dim if self.kept is None else len(self.kept)
        combined = self.projection.basis.shape[1] if self.projection else 0
        return kept + combined + (len(self.rewards.sources) if self.rewards else 0)

    @property
    def hints(self) -> int:
        return self.hinted.answers.shape[1] if self.hinted else 0

    def with_hints(self, function: FeatureMap | None, k: int, sites: Tensor) -> "Encoding":
        if function is None:
            return self
        every = torch.arange(self.model.dim, device=self.model.device)
        states = self._at_one_level(thin(sites, self.model.dim + 3))
        hinted = Hinted.tried(function, self.model, k, states)
        return replace(self, kept=every if self.kept is None else self.kept, hinted=hinted)

    def _at_one_level(self, x: Tensor) -> Tensor:
        """Levels are outputs, so no input may depend on them."""
        if self.levels is None:
            return x
        start = self.levels.part(self.model.x0[None]).expand(len(x), -1)
        return x.index_copy(1, self.levels.coords, start)

    def fenced(self, x: Tensor) -> Tensor:
        return x if self.fence is None else x.clamp(self.fence[0], self.fence[1])

    def inputs(self, k: int, x: Tensor) -> Tensor:
        x = self.fenced(x)
        if self.kept is None:
            return x
        parts = [x.index_select(1, self.kept)]
        if self.projection:
            parts.append(self.projection(x))
        if self.rewards:
            parts.append(self.rewards(self.model, k, x))
        if self.hinted:
            parts.append(self.hinted(self.model, k, self._at_one_level(x)))
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    def free(self, x: Tensor) -> Tensor:
        """The first inputs, of which the others are functions."""
        return replace(self, rewards=None, hinted=None).inputs(0, x)

    def shifted(self, x: Tensor, shift: Tensor) -> Tensor:
        """States whose free inputs are larger by `shift`."""
        if self.kept is None:
            return x + shift
        direct, combined = shift.tensor_split([len(self.kept)], 1)
        x = x.index_add(1, self.kept, direct)
        return self.projection.shifted(x, combined) if self.projection else x

    def at_every_level(self, x: Tensor) -> Tensor:
        """Each state at all levels in turn."""
        return self.levels.spread(x).flatten(0, 1) if self.levels else x

    def with_levels_as_inputs(self) -> "Encoding":
        """For a network whose outputs are taken already, as Z-hat's are."""
        if self.levels is None or self.kept is None:
            return self
        kept = torch.cat([self.kept, self.levels.coords])
        return replace(self, kept=kept, levels=None)

    def warp(self, warp: Warp) -> Warp:
        """The scale of the inputs, from that of the states."""
        if self.kept is None:
            return warp
        knee = self.columns(warp.knee, 0)
        return Warp(knee) if warp.bends else Warp.straight(knee)

    def columns(self, table: Tensor, rest: float) -> Tensor:
        """A table with a column for each coordinate, as one with a column for each input."""
        if self.kept is None:
            return table
        kept = table.index_select(-1, self.kept)
        return torch.nn.functional.pad(
            kept, (0, self.size + self.hints - len(self.kept)), value=rest
        )

    def tensors(self) -> Tensors:
        whole = {"kept": self.kept, "fence": self.fence}
        tensors = {name: tensor for name, tensor in whole.items() if tensor is not None}
        for name in ("projection", "rewards", "levels"):
            if (part := getattr(self, name)) is not None:
                fields = {field: getattr(part, field) for field in type(part).__annotations__}
                device = self.model.device
                tensors |= nested(
                    name, {key: torch.as_tensor(v, device=device) for key, v in fields.items()}
                )
        if self.hinted:
            tensors |= {"hinted.states": self.hinted.states, "hinted.answers": self.hinted.answers}
        return tensors

    @staticmethod
    def restore(model: Model, k: int, tensors: Tensors, features: FeatureMap | None) -> "Encoding":
        projection = rewards = levels = hinted = None
        if part := within("hinted", tensors):
            hinted = Hinted.restore(features, model, k, part)
        if part := within("projection", tensors):
            projection = Projection(part["coords"], part["basis"], bool(part["logged"]))
        if part := within("rewards", tensors):
            sources = part["sources"].tolist()
            rewards = RewardInputs(part["factors"], sources, part["states"], part["sizes"])
        if part := within("levels", tensors):
            levels = Levels(part["coords"], part["values"], bool(part["blended"]))
        kept, fence = tensors.get("kept"), tensors.get("fence")
        return Encoding(model, kept, projection, rewards, levels, fence, hinted)
