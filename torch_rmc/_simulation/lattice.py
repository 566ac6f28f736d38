"""Whether a model's states keep to separate values, and what follows from that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from .._model.keys import Keys
from .._model.model import Model
from .._model.refusals import Refusal, attempt
from .._model.time_use import dynamics_read_time, impulses_read_time
from .._runtime.tensors import normal, stream, thin
from .outcomes import Cells, Outcomes, holds, noise_cells, varied
from .probe import Trial, probe
from .random_policies import RandomPolicy, best_random_policy
from .simple import SimpleRules

_TRIED_STEPS, _CHECKED_STEPS, _DRAWS = 32, 4, 512
_MOST_FOLLOWING = 128  # values of one coordinate among those draws
_FINEST = 2**-16  # the least gap between a coordinate's values, as a share of their range
_RUNGS = 14
_LEAST_ROOM = 4  # gaps
_AT_A_WALL = 4  # paths that go equally far


class NoLattice(Exception):
    """The message says why not."""


@dataclass
class Lattice:
    """`gaps` are the least between each coordinate's values. A `stationary` run sees one step."""

    trial: Trial
    gaps: Tensor
    stationary: bool
    contexts: Tensor  # further states from which the noise's outcomes are told apart
    _outcomes: dict[tuple[int, object], Outcomes] = field(default_factory=dict)
    _cells: dict[int, list[Cells | None]] = field(default_factory=dict)

    @staticmethod
    def of(model: Model, x0: Tensor, stationary: bool) -> "Lattice":
        for move in model.moves:
            if not (move.integer or move.resets):
                raise NoLattice(f"{move.name} moves by any amount, where integer=True is needed")
        y = model.inside(0, x0.repeat(_DRAWS, 1))
        noise = normal(y, stream(y.device, "lattice"), _DRAWS, model.noise_dim)
        following = model.step(0, y, noise).sort(0).values
        _require_few(model, (following.diff(dim=0) != 0).sum(0) > _MOST_FOLLOWING)
        if model.random_parts:
            raise NoLattice("the model draws random numbers of its own")
        times = [0] * _TRIED_STEPS if stationary else list(range(min(model.steps, _TRIED_STEPS)))
        with Refusal() as refusal:
            trial = probe(SimpleRules.of(model), times, x0, eventful=False)
        if refusal.error:
            raise NoLattice(f"paths with random impulses failed: {refusal.error}")
        values = (
            torch.cat([trial.before, trial.after, trial.following]).flatten(0, 1).sort(0).values
        )
        steps, spread = values.diff(dim=0), values[-1] - values[0]
        rounding = 64 * torch.finfo(x0.dtype).eps * values.abs().amax(0)
        gaps = steps.masked_fill(steps <= rounding, torch.inf).amin(0)
        gaps = gaps.minimum(model.grain.where(model.grain > 0, torch.inf)).nan_to_num(posinf=1)
        _require_few(model, gaps < _FINEST * spread)
        return Lattice(trial, gaps, stationary, y[:0])

    @property
    def model(self) -> Model:
        return self.trial.simple.model

    @cached_property
    def keys(self) -> Keys:
        return Keys.of(self.model.x0, self.gaps)

    @cached_property
    def steady_dynamics(self) -> bool:
        """Whether they are the same at every step."""
        return self.stationary or not dynamics_read_time(self.model, self._sample(self.trial.after))

    @cached_property
    def steady_impulses(self) -> bool:
        return self.stationary or not impulses_read_time(
            self.model, self._sample(self.trial.before)
        )

    def cells(self, k: int) -> list[Cells | None]:
        k, after = 0 if self.steady_dynamics else k, self.trial.after
        if k not in self._cells:
            near = (
                slice(None)
                if self.steady_dynamics
                else slice(max(0, min(k, len(after)) - 4), k + 1)
            )
            states = torch.cat([after[near].flatten(0, 1), self.contexts])
            self._cells[k] = noise_cells(self.model, k, self.model.inside(k, states))
        return self._cells[k]

    def outcomes(self, k: int, kind: Callable[[Model, list[Cells | None]], Outcomes]) -> Outcomes:
        """What `kind` makes of the cells."""
        k = 0 if self.steady_dynamics else k
        if (k, kind) not in self._outcomes:
            self._outcomes[k, kind] = kind(self.model, self.cells(k))
        return self._outcomes[k, kind]

    def refined_by(self, posts: Sequence[Tensor]) -> bool:
        """Whether these post-decision states of each step tell more outcomes apart, as a larger
        stock does of demand. If so they join the `contexts`."""
        noises, steps = list(range(self.model.noise_dim)), list(range(len(posts)))
        for k in steps[:: -1 - len(steps) // _CHECKED_STEPS]:
            if not holds(self.model, k, posts[k], self.cells(k), noises):
                self.see(varied(torch.cat([self.contexts, posts[k]])))
                return True
        return False

    def see(self, contexts: Tensor) -> None:
        self.contexts = contexts
        self._cells.clear()
        self._outcomes.clear()

    @cached_property
    def random_policy(self) -> RandomPolicy:
        """Its box is one of a ladder around the start, on the sides that impulses push."""
        trial, x0 = self.trial, self.trial.before[0, 0]
        rungs = 2 ** (torch.arange(_RUNGS, device=x0.device, dtype=x0.dtype) / 2)[:, None, None]
        room = rungs * (self._reach[0].sum(0) / 4).maximum(2 * self.strides)
        boxes = x0 + x0.new_tensor([[-1], [1]]) * self._whole_gaps(room) * self.model.pushed
        random_policy = attempt(lambda: best_random_policy(self.model, x0, trial.times, boxes))
        return random_policy or RandomPolicy(boxes[4], 0.5, trial.before, trial.after)

    def first_box(self) -> Tensor:
        """`(2, d)`: ample on the sides where the random paths came to a halt, and tight where they
        went on and on, as it is quick to grow."""
        x0, reach = self.trial.before[0, 0], self._reach
        early, whole = reach[: (len(reach) + 1) // 2].amax(0), reach.amax(0)
        states = torch.cat([self.trial.after, self.trial.following])
        ends = torch.stack([x0 - states.amin(0), states.amax(0) - x0])
        walls = ((ends >= whole[:, None] - self.gaps / 2).sum(1) >= _AT_A_WALL) | (whole == 0)
        endless = ~walls | (whole - early > whole / 4) | self.unlimited()
        room = torch.where(endless, reach[0].minimum(whole / 4), whole + whole.sum(0))
        if (endless & self.model.pushed).any():
            room = room.maximum((self.random_policy.box - x0).abs() * endless)
        # Any size that the limits allow may be the best, as where a full load is cheaper.
        room = room.maximum(1.5 * reach[0] * (self.model.pushed & ~self.unlimited()))
        room = self._whole_gaps(room).maximum(_LEAST_ROOM * self.strides)
        return x0 + x0.new_tensor([[-1], [1]]) * room

    @cached_property
    def _reach(self) -> Tensor:
        """`(steps, 2, d)`: how far below and above the start the random paths went."""
        states, x0 = torch.cat([self.trial.after, self.trial.following], 1), self.trial.before[0, 0]
        return torch.stack([x0 - states.amin(1), states.amax(1) - x0], 1).clamp(min=0)

    def grown(self, box: Tensor, sides: Tensor, share: float) -> Tensor:
        """Its `sides`, `(2, d)`, move out by a `share` of their distance from the start."""
        margin = self._whole_gaps(share * (box - self.trial.before[0, 0]).abs()).maximum(
            self.strides
        )
        return box + box.new_tensor([[-1], [1]]) * margin * sides

    def holding(self, box: Tensor, states: Tensor) -> Tensor:
        """The box, with any side that must be moved out to hold the states a little beyond them."""
        low, high = states.aminmax(dim=0)
        beyond = torch.stack([box[0] - low, high - box[1]])
        margin = self._whole_gaps(beyond + _LEAST_ROOM * self.strides) * (beyond > 0)
        return box + box.new_tensor([[-1], [1]]) * margin

    @property
    def strides(self) -> Tensor:
        return self.gaps.maximum(self.model.grain)

    def _whole_gaps(self, lengths: Tensor) -> Tensor:
        return (lengths / self.gaps - 1e-6).ceil() * self.gaps

    def unlimited(self) -> Tensor:
        """`(2, d)`: the sides towards which some impulse has no limit."""
        sides, x = torch.zeros_like(self.model.pushed), self._sample(self.trial.before[:2])
        for move in self.model.moves:
            sides[:, move.index] |= torch.stack(move.limits(0, x)).isinf().any(1)
        return sides

    @staticmethod
    def _sample(table: Tensor) -> Tensor:
        return thin(table.flatten(0, 1), 256)


def _require_few(model: Model, many: Tensor) -> None:
    for i in many.nonzero()[:1, 0].tolist():
        raise NoLattice(f"{model.names.coordinate(i)} does not keep to a few separate values")
