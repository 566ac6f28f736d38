"""The few combinations of many factors on which a problem may depend, such as their sum.

Autograd proposes them: the directions in which any reward changes, and then those that lead there
in a step. A test without gradients has the last word: all else about the factors is swapped
between paths, and nothing that matters may change.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._control.noise import NoiseSpace
from .._control.q_function import gradient_of
from .._control.view import Projection
from .._runtime import normal, stream
from .._surrogates.training import FEW_DIMENSIONS
from .trial import Trial


def reduce_factors(trial: Trial, factors: Tensor) -> tuple[Projection | None, NoiseSpace]:
    """The projection, if there is one worth having, and the directions of noise that matter."""
    model, coords = trial.simple.model, factors.nonzero()[:, 0]
    most = min(len(coords) - 1, max(FEW_DIMENSIONS, len(coords) // 2))
    positive = bool((torch.cat([trial.before, trial.following])[..., coords] > 0).all())
    tries = [_Reducer(trial, coords, logged) for logged in [False, True][: 1 + positive]]
    found = [(own, way) for way in tries if most > 0 and (own := way.projection(most))]
    if not found:
        return None, NoiseSpace(model.noise_dim)
    projection, way = min(found, key=lambda pair: pair[0].basis.shape[1])
    return projection, way.noise(projection)


class _Reducer:
    def __init__(self, trial: Trial, coords: Tensor, logged: bool) -> None:
        self.trial, self.model = trial, trial.simple.model
        self.empty = Projection(coords, trial.before.new_zeros(len(coords), 0), logged)
        self.others = torch.ones_like(self.model.controlled).index_fill(0, coords, False)
        self.generator = stream(self.model.device, "reduction")
        self.rounding = torch.finfo(self.model.dtype).eps ** 0.5

    def projection(self, most: int) -> Projection | None:
        found = self.empty
        while True:
            rows = [gradient for step in self._steps() for gradient in self._slopes(found, step)]
            basis = self._span(torch.cat([found.basis.T, *rows]))
            if not 0 < len(basis) <= most:
                return None
            grew = len(basis) > found.basis.shape[1]
            found = Projection(found.coords, basis.T.contiguous(), found.logged)
            if not grew:
                return found if all(self._holds(found, step) for step in self._steps()) else None

    def noise(self, found: Projection) -> NoiseSpace:
        trial, rows = self.trial, []
        for step in self._steps():
            with torch.enable_grad():
                noise = trial.noise[step].clone().requires_grad_()
                moved = self._moved(found, step, trial.after[step], noise)
                rows.append(gradient_of(self._mixed(moved), noise))
        gradients = torch.cat(rows)
        # Noise that has no gradient, as when it draws a whole demand, may matter all the same.
        basis = self._span(torch.cat([gradients, torch.diag((gradients == 0).all(0).to(rows[0]))]))
        for step in self._steps():
            y, noise = trial.after[step], trial.noise[step]
            swapped = _swapped(noise, basis.T)
            if not self._same(*(self._moved(found, step, y, n) for n in (noise, swapped))):
                return NoiseSpace(self.model.noise_dim)
        whole = not 0 < len(basis) < self.model.noise_dim
        return NoiseSpace(self.model.noise_dim, None if whole else basis)

    def _steps(self) -> range:
        return range(len(self.trial.times))

    def _with_factors(self, x: Tensor, lifted: Tensor) -> Tensor:
        return x.index_copy(1, self.empty.coords, lifted.exp() if self.empty.logged else lifted)

    def _moved(self, found: Projection, step: int, y: Tensor, noise: Tensor) -> Tensor:
        """All that matters of the next state."""
        following, earned = self.model.transition(self.trial.times[step], y, noise)
        return torch.column_stack([following[:, self.others], found(following), earned])

    def _answers(self, found: Projection, step: int, lifted: Tensor) -> Iterator[Tensor]:
        """What the model says in a step of the trial, with the factors replaced."""
        trial, model, k = self.trial, self.model, self.trial.times[step]
        x, y = (self._with_factors(table[step], lifted) for table in (trial.before, trial.after))
        yield model.running(k, y)[:, None]
        if k == model.steps - 1 or k == trial.times[-1]:
            yield model.terminal(y)[:, None]
        yield self._moved(found, step, y, trial.noise[step])
        for move in model.moves:
            yield torch.cat(move.limits(k, x.detach()), 1).nan_to_num(0, 0, 0)
            z = move.part(move.towards(k, trial.before[step], trial.after[step]))
            moving = (z != 0).any(1, keepdim=True)
            yield move.rewards(k, x, z[:, None], moving).masked_fill(~moving, 0)
            if move.spills:
                yield move.widen(k, x, z)

    def _slopes(self, found: Projection, step: int) -> list[Tensor]:
        with torch.enable_grad():
            lifted = found.lift(self.trial.before[step]).requires_grad_()
            answers = [self._mixed(answer) for answer in self._answers(found, step, lifted)]
            return [
                torch.autograd.grad(a.sum(), lifted, retain_graph=True, materialize_grads=True)[0]
                for a in answers
                if a.requires_grad
            ]

    def _mixed(self, columns: Tensor) -> Tensor:
        """A random blend for each row, so that one gradient speaks for all the columns."""
        scale = columns.detach().std(0)
        weights = normal(columns, self.generator, *columns.shape) / scale.where(scale > 0, 1)
        return (columns * weights).sum(1)

    def _holds(self, found: Projection, step: int) -> bool:
        lifted = found.lift(self.trial.before[step])
        both = (self._answers(found, step, u) for u in (lifted, _swapped(lifted, found.basis)))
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
