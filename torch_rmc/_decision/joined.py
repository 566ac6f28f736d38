"""The rules of a problem's unrelated blocks, as one."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._model.model import Model
from .._surrogates.base import Fitted, Surrogate, Tensors, nested
from .._surrogates.warp import Warp
from .argmax import Offer
from .inputs import Encoding
from .q_function import QFunction
from .region import Region
from .rule import Rule


@dataclass(frozen=True)
class _Sum(Fitted):
    pieces: list[tuple[Rule, Tensor]]

    def __call__(self, x: Tensor) -> Tensor:
        parts = [rule.q.continuation(x.index_select(1, coords)) for rule, coords in self.pieces]
        return torch.stack(parts).sum(0)

    def tensors(self) -> Tensors:
        return {}


class JoinedRule(Rule):
    """Each block decides alone, and their values add up."""

    def __init__(self, model: Model, rules: list[Rule]) -> None:
        coords = [block.coords for block in model.blocks]
        table = torch.cat([rule.q.region.tensor() for rule in rules], 1)
        low, high, knee = table[:, torch.cat(coords).argsort()]
        fitted, region = _Sum(list(zip(rules, coords, strict=True))), Region(low, high, Warp(knee))
        super().__init__(QFunction(model, rules[0].q.k, fitted, region, Encoding(model)), [])
        self.rules = rules

    @cached_property
    def pieces(self) -> list[tuple[Rule, Tensor | slice]]:
        return [(r, block.coords) for r, block in zip(self.rules, self.q.model.blocks, strict=True)]

    @cached_property
    def _order(self) -> Tensor:
        return torch.cat([block.parts for block in self.q.model.blocks]).argsort()

    def choose(self, x: Tensor) -> Offer:
        offers = (rule.choose(x[:, coords]) for rule, coords in self.pieces)
        amounts, rewards, values = zip(*offers, strict=True)
        value = torch.stack(values).sum(0)
        return Offer(torch.cat(amounts, 1)[:, self._order], torch.stack(rewards).sum(0), value)

    def value(self, x: Tensor) -> Tensor:
        return torch.stack([rule.value(x[:, coords]) for rule, coords in self.pieces]).sum(0)

    def tensors(self) -> Tensors:
        blocks = (nested(f"block{i}", rule.tensors()) for i, rule in enumerate(self.rules))
        return {name: tensor for block in blocks for name, tensor in block.items()}


def restored(model: Model, k: int, surrogate: Surrogate, tensors: Tensors) -> Rule:
    """A rule of either kind."""
    if "region" in tensors:
        return Rule.restore(model, k, surrogate, tensors)
    by_block: dict[str, Tensors] = {}
    for key, tensor in tensors.items():
        block, name = key.split(".", 1)
        by_block.setdefault(block, {})[name] = tensor
    if len(by_block) != len(model.blocks):
        raise ValueError(
            f"the policy was solved as {len(by_block)} unrelated networks of stocks, and this "
            "problem does not fall into those"
        )
    models = enumerate(block.model for block in model.blocks)
    return JoinedRule(
        model, [Rule.restore(m, k, surrogate, by_block[f"block{i}"]) for i, m in models]
    )
