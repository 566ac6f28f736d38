"""Meeting a model's rare events often, and weighting them back: among branches, and along paths."""

import torch
from torch import Tensor

from .._model.model import Model
from .._runtime.tensors import normal, uniform
from .noise import even_noise

_BRANCHES, _FEWEST_EACH, _FEWEST_DRAWN = 32, 2, 4
_AGAIN = 0.02  # the share of the paths that meet a second event


def rare_branches(model: Model, ordinary: int) -> int:
    """How many `with_rare` adds to that many. Many slabs would cost more than all the rest."""
    slabs = len(model.rare)
    if slabs * _FEWEST_EACH > max(_BRANCHES, ordinary):
        return max(_FEWEST_DRAWN, ordinary)
    return slabs and slabs * max(_FEWEST_EACH, _BRANCHES // slabs)


def with_rare(
    model: Model, noise: Tensor, generator: torch.Generator, weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Branches `(n, m, dim)`, followed by some in the slabs, and weights of mean one for them
    all. If they are too few to go round, each row draws its own slabs by their shares."""
    rare, count = model.rare, rare_branches(model, noise.shape[1])
    weights = noise.new_ones(noise.shape[:2]) if weights is None else weights
    if not rare:
        return noise, weights
    turns = torch.arange(count, device=noise.device)
    if count >= _FEWEST_EACH * len(rare):
        each = count // len(rare)
        slabs, expected = turns % len(rare), rare.shares.new_full((count,), each)
        even = even_noise(noise, generator, len(noise), each, model.noise_dim)
        even = even.repeat_interleave(len(rare), 1)
    else:
        slabs = rare.drawn((turns + uniform(rare.shares, generator, len(noise), 1)) / count)
        expected = count * rare.shares[slabs]
        even = normal(noise, generator, len(noise), count, model.noise_dim)
    more, chances = rare.within(slabs, even)
    chances = chances / expected
    ordinary = weights / weights.shape[1] * (1 - chances.sum(1, keepdim=True))
    weights = torch.cat([ordinary, chances], 1) * (weights.shape[1] + count)
    return torch.cat([rare.calmed(noise, generator), more], 1), weights.to(noise)


class ImportanceSampler:
    """Gives a `share` of the paths a first rare event, at steps that are spread evenly within
    each of the `groups`. `weights` take the paths so far back to the true law, and `ratio` is
    their last factor.
    """

    def __init__(
        self,
        model: Model,
        generator: torch.Generator,
        paths: int,
        steps: int,
        share: float = 0.5,
        groups: int = 1,
    ) -> None:
        self.rare, self.generator, like = model.rare, generator, model.x0.double()
        self.weights = self.ratio = like.new_ones(paths)
        if not self.rare:
            return
        self.chance, self.k, self.met = self.rare.chance, 0, self.weights < 0
        self.again = max(self.chance, _AGAIN / steps)
        fading = min(model.discount, 1) * (1 - self.chance)
        by_step = fading ** torch.arange(steps, device=like.device, dtype=like.dtype) + 1e-6
        by_step *= share / by_step.sum()
        self.hazards = by_step / (1 - share + by_step.flip(0).cumsum(0).flip(0))
        ranks = uniform(like, generator, groups, paths // groups).argsort(1)
        places = ((ranks + uniform(like, generator, groups, 1)) / ranks.shape[1]).flatten()
        cells = torch.bucketize(places, torch.outer(by_step, self.rare.shares).flatten().cumsum(0))
        self.first, self.slabs = cells // len(self.rare), cells % len(self.rare)

    def __call__(self, noise: Tensor) -> Tensor:
        """The next step's noise, from some of the true law. `calm` is the same with no event."""
        rare, self.calm = self.rare, self.rare.calmed(noise, self.generator)
        if not rare:
            return noise
        luck, pick = uniform(self.weights, self.generator, 2, len(noise))
        hit = torch.where(self.met, luck < self.again, self.first == self.k)
        slabs = rare.drawn(pick).where(self.met, self.slabs)
        forced, chances = rare.within(slabs, normal(noise, self.generator, *noise.shape))
        hazard = torch.where(self.met, self.again, self.hazards[self.k])
        self.ratio = torch.where(
            hit, chances / (hazard * rare.shares[slabs]), (1 - self.chance) / (1 - hazard)
        )
        self.weights, self.met, self.k = self.weights * self.ratio, self.met | hit, self.k + 1
        return torch.where(hit[:, None], forced, self.calm)
