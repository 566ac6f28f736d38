"""The few combinations of many factors on which a problem may depend, such as their sum.

Gradients propose them: the directions in which any reward changes, and then those that lead there
in a step. A test without gradients has the last word: all else about the factors is swapped
between paths, and nothing that matters may change.
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from .._decision.inputs import Projection
from .._model.refusals import attempt
from .._runtime.tensors import normal, stream
from .._simulation.noise import NoiseSpace
from .._simulation.probe import Trial
from .._surrogates.base import FEW_DIMENSIONS
from .derivatives import Derivatives, by_autograd, by_differences

_DERIVATIVES = by_autograd, by_differences  # the second serves what the first cannot see


def reduce_factors(trial: Trial, factors: Tensor) -> tuple[Projection | None, NoiseSpace]:
    """The projection, if there is one worth having, and the directions of noise that matter."""
    model, coords = trial.simple.model, factors.nonzero()[:, 0]
    most = min(len(coords) - 1, max(FEW_DIMENSIONS, len(coords) // 2))
    positive = bool((torch.cat([trial.before, trial.following])[..., coords] > 0).all())
    scales = [False, True] if positive else [False]
    for derivatives in _DERIVATIVES if most > 0 else ():
        tries = [_Reducer(trial, coords, logged) for logged in scales]
        if successes := [
            (projected, way) for way in tries if (projected := way.projection(most, derivatives))
        ]:
            projection, way = min(successes, key=lambda pair: pair[0].basis.shape[1])
            bases = (way.noise(projection, projected) for projected in _DERIVATIVES)
            basis = next((projected for projected in bases if projected is not None), None)
            return projection, NoiseSpace(model.noise_dim, basis)
    return None, NoiseSpace(model.noise_dim)


def unused_coordinates(trial: Trial) -> Tensor:
    """A mask of those that no impulse moves, and that nothing else feels whatever they hold."""
    unused = torch.zeros_like(trial.influenced)
    for i in (~trial.influenced).nonzero():
        unused[i] = bool(attempt(_Reducer(trial, i, logged=False).ignored))
    return unused


class _Reducer:
    def __init__(self, trial: Trial, coords: Tensor, logged: bool) -> None:
        self.trial, self.model = trial, trial.simple.model
        self.empty = Projection(coords, trial.before.new_zeros(len(coords), 0), logged)
        self.others = torch.ones_like(self.model.controlled).index_fill(0, coords, False)
        self.generator = stream(self.model.device, "reduction")
        self.rounding = torch.finfo(self.model.dtype).eps ** 0.5

    def projection(self, most: int, derivatives: Derivatives) -> Projection | None:
        projection = self.empty
        while True:
            rows = [projection.basis.T]
            for step in self._steps():
                lifted = projection.lift(self.trial.before[step])
                rows += [
                    derivatives(partial(self._answers, projection, step), lifted, self.generator)
                ]
            basis = self._span(torch.cat(rows))
            if not 0 < len(basis) <= most:
                return None
            grew = len(basis) > projection.basis.shape[1]
            projection = Projection(projection.coords, basis.T.contiguous(), projection.logged)
            if not grew:
                return (
                    projection
                    if all(self._holds(projection, step) for step in self._steps())
                    else None
                )

    def noise(self, projection: Projection, derivatives: Derivatives) -> Tensor | None:
        """The directions of noise that matter, if some do not."""
        trial = self.trial

        def ask(step: int, rows: Tensor | slice, noise: Tensor) -> list[Tensor]:
            return [self._moved(projection, step, trial.after[step][rows], noise)]

        tables = list(enumerate(trial.noise))
        gradients = torch.cat(
            [derivatives(partial(ask, step), noise, self.generator) for step, noise in tables]
        )
        # Noise that has no gradient, as when it draws a whole demand, may matter all the same.
        flat = torch.diag((gradients == 0).all(0).to(gradients))
        basis = self._span(torch.cat([gradients, flat]))
        for step, noise in tables:
            both = (ask(step, slice(None), draws)[0] for draws in (noise, _swapped(noise, basis.T)))
            if not self._same(*both):
                return None
        return basis if 0 < len(basis) < self.model.noise_dim else None

    def ignored(self) -> bool:
        for step in reversed(self._steps()):
            values = self.empty.lift(self.trial.before[step])
            sizes = 4 ** normal(values, self.generator, *values.shape)
            others = values + (1 + values.abs()) * sizes * normal(
                values, self.generator, *values.shape
            )
            both = (self._answers(self.empty, step, slice(None), part) for part in (values, others))
            if not all(map(torch.equal, *both)):
                return False
        return True

    def _steps(self) -> range:
        return range(len(self.trial.times))

    def _with_factors(self, x: Tensor, lifted: Tensor) -> Tensor:
        return x.index_copy(1, self.empty.coords, lifted.exp() if self.empty.logged else lifted)

    def _moved(self, projection: Projection, step: int, y: Tensor, noise: Tensor) -> Tensor:
        """All that matters of the next state."""
        following, earned = self.model.transition(self.trial.times[step], y, noise)
        return torch.column_stack([following[:, self.others], projection(following), earned])

    def _answers(
        self, projection: Projection, step: int, rows: Tensor | slice, lifted: Tensor
    ) -> Iterator[Tensor]:
        """What the model says in some rows of a step of the trial, with the factors replaced."""
        trial, model, k = self.trial, self.model, self.trial.times[step]
        before, after = trial.before[step][rows], trial.after[step][rows]
        x, y = self._with_factors(before, lifted), self._with_factors(after, lifted)
        yield model.running(k, y)[:, None]
        if k == model.steps - 1 or k == trial.times[-1]:
            yield model.terminal(y)[:, None]
        yield self._moved(projection, step, y, trial.noise[step][rows])
        for move in model.moves:
            yield torch.cat(move.limits(k, x.detach()), 1).nan_to_num(0, 0, 0)
            z = move.part(move.towards(k, before, after))
            moving = (z != 0).any(1, keepdim=True)
            yield move.rewards(k, x, z[:, None], moving).masked_fill(~moving, 0)
            if move.spills:
                yield move.widen(k, x, z)

    def _holds(self, projection: Projection, step: int) -> bool:
        lifted = projection.lift(self.trial.before[step])
        swapped = _swapped(lifted, projection.basis)
        both = (
            self._answers(projection, step, slice(None), values) for values in (lifted, swapped)
        )
        return all(self._same(a, b) for a, b in zip(*both, strict=True))

    def _same(self, first: Tensor, second: Tensor) -> bool:
        slack = self.rounding * (10 * first.std(0) + first.abs().amax(0) * self.rounding * 1e3)
        return bool(((first - second).abs() <= slack).all())

    def _span(self, rows: Tensor) -> Tensor:
        """Orthonormal rows that span these."""
        rows = rows.nan_to_num(0, 0, 0).double()
        rows = rows[(rows != 0).any(1)]
        if not len(rows):
            return rows.to(self.model.dtype)
        _, sizes, basis = torch.linalg.svd(
            torch.linalg.qr(rows / rows.norm(dim=1, keepdim=True), mode="r").R, full_matrices=False
        )
        return basis[sizes > self.rounding * sizes[0]].to(self.model.dtype)


def _swapped(rows: Tensor, basis: Tensor) -> Tensor:
    """Each row keeps its part along the columns of `basis`, and takes the rest from a neighbour."""
    other = rows.roll(1, 0)
    return other + (rows - other) @ basis @ basis.T
