"""What rare noise changes, from pairs of paths of which only one meets it."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.calls import probing
from .._model.model import Model
from .._model.rare import normal_mass
from .._model.refusals import attempt
from .._runtime.tensors import normal, stream, uniform
from .importance_sampling import ImportanceSampler
from .paths import Decider, compliant, walk

_PAIRS, _MOST_STEPS = 256, 256
_PUSHES = (3.5, 6)  # standard deviations of the noise's sum over a run of steps
_SAMPLED = 3.7  # below that a sample of the usual size meets it
_SERIOUS, _CLEAR = 1e-3, 3  # a share of the sums at stake, and standard errors
_OUTSIZE = 0.05  # of the mean square: a tail that brings less goes on from what the sample saw


def _totals(
    model: Model, decide: Decider, times: Sequence[int], x: Tensor, noise: Callable[[], Tensor]
) -> Iterator[Tensor]:
    """Each step's discounted reward, whether it acts, and by how much. Then any terminal reward."""
    for step, period in enumerate(walk(model, decide, times, x, lambda y, _: noise())):
        z = model.impulse_in(period.decision.z).double()
        yield torch.column_stack([model.discount**step * period.reward, z.any(1), z.abs()])
    if times[-1] == model.steps - 1:
        last = model.discount ** len(times) * model.terminal(period.following).double()
        yield torch.nn.functional.pad(last[:, None], (0, 1 + model.dim))


def added_by_events(
    model: Model,
    deciders: Sequence[Decider],
    x0: Tensor,
    groups: int,
    size: int,
    generator: torch.Generator,
) -> Tensor:
    """`(groups, policies, 2 + d)`: what the model's rare events add to those totals, without
    bias."""
    paths, seed, parts = groups * size, generator.get_state(), []
    for decide in deciders:
        generator.set_state(seed)
        importance = ImportanceSampler(model, generator, paths, model.steps, 1, groups)

        def noise(importance: ImportanceSampler = importance) -> Tensor:
            return torch.cat(
                [importance(normal(x0, generator, paths, model.noise_dim)), importance.calm]
            )

        added = x0.new_zeros(paths, 2 + model.dim, dtype=torch.float64)
        for totals in _totals(model, decide, range(model.steps), x0.repeat(2 * paths, 1), noise):
            added += importance.weights[:, None] * (totals[:paths] - totals[paths:])
        parts.append(added.view(groups, size, -1).mean(1))
    return torch.stack(parts, 1)


class Strain(NamedTuple):
    """Paths of about this `chance` earn `change` more than usual ones, whose totals have a
    `size`."""

    chance: float = 0
    change: float = 0
    size: float = 0
    sought: bool = True  # false if the model has refused such paths

    @property
    def amount(self) -> float:
        return abs(self.chance * self.change)

    def doubt(self, stderr: float) -> str | None:
        """Why a figure with this standard error is unsure, if it is."""
        outsize = self.chance * self.change**2 > _OUTSIZE * self.size**2
        if not outsize or self.amount <= max(_SERIOUS * self.size, _CLEAR * stderr):
            return None
        return (
            f"runs of extreme noise, with a chance of about {self.chance:.1g}, change what the "
            f"policy earns by {self.change:.2g}. Sampling meets too few of them, so the figures "
            f"assume that they do not occur, and may be off by {self.amount:.2g} or more"
        )

    def widened(self, stderr: float, value: float) -> float:
        """A sample that saw no change at all is not exact if there is any."""
        blind = stderr <= 1e-12 * abs(value) or self.doubt(stderr)
        return math.hypot(stderr, self.amount) if blind else stderr


def strain(model: Model, decide: Decider, x0: Tensor, times: Sequence[int]) -> Strain:
    """The worst that a push on the noise over a run of steps shows. Such events build up, as a
    price that drifts to a far barrier does, and so are no outcome of one step."""
    if not model.noise_dim or model.random_parts:
        return Strain()
    with probing():
        lenient = compliant(model, decide)
        return attempt(lambda: _pushed(model, lenient, x0, times[:_MOST_STEPS])) or Strain(
            sought=False
        )


def _pushed(model: Model, decide: Decider, x0: Tensor, times: Sequence[int]) -> Strain:
    generator, steps, dim = stream(model.device, "strain"), len(times), model.noise_dim
    long, late, hard, which, way = uniform(x0, generator, 5, _PAIRS)
    length = ((2 * steps) ** long).floor().clamp(max=steps)
    start = (1.5 * late * (steps - length + 1)).floor().minimum(steps - length)
    axes = torch.eye(dim, device=x0.device, dtype=x0.dtype)
    directions = torch.cat([axes, axes.sum(0).expand(1 + dim // 4, -1) / math.sqrt(dim)])
    direction = directions[(which * len(directions)).long()] * (way - 0.5).sign()[:, None]
    push = (_PUSHES[0] + hard * (_PUSHES[1] - _PUSHES[0])) / length.sqrt()
    reached, clock = torch.zeros_like(push), iter(range(steps))

    def noise() -> Tensor:
        step, usual = next(clock), normal(x0, generator, _PAIRS, dim)
        during = (start <= step) & (step < start + length)
        pair = torch.cat([usual + (push * during)[:, None] * direction, usual])
        pair = model.rare.calmed(pair, generator)
        reached.add_((pair[:_PAIRS] * direction).sum(1) * during / length.sqrt())
        return pair

    totals = torch.stack(
        [
            part[:, 0]
            for part in _totals(model, decide, times, model.begun(_PAIRS, x0).repeat(2, 1), noise)
        ]
    )
    pushed, usual = totals.sum(0).split(_PAIRS)
    chances = normal_mass(usual - math.inf, -reached.double().clamp(min=_SAMPLED))
    changes = (pushed - usual) * (reached > _SAMPLED)
    worst = (chances * changes).abs().argmax()
    size = usual.square().mean().sqrt()
    chance, change, size = torch.stack([chances[worst], changes[worst], size]).tolist()
    return Strain(chance, change, size)
