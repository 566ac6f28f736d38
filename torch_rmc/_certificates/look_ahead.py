"""An estimate: what a policy would gain if each decision were improved by simulating others.

At a sample of its decisions, other moves are tried and followed for some steps on common noise.
The best of them looks too good on the noise that chose it, and too poor on fresh noise, by the
same amount to second order. So the mean of the two is taken.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._decision.rule import rule_at
from .._decision.search import search
from .._model.calls import probing
from .._model.forcing import complying
from .._model.impulses.base import Move
from .._runtime.tensors import uniform
from .._simulation.estimation import mean_and_stderr
from .._simulation.importance_sampling import ImportanceSampler
from .._simulation.noise import even_noise
from .._simulation.paths import Decider, walk
from .._simulation.probe import random_states
from .._simulation.simple import SimpleRules
from .task import DualityGap, Task
from .tracks import Losses, Tracks

_BUDGET = 2**23  # decisions, at an effort of one
_SAMPLED_STEPS = 16
_NEGLIGIBLE_END = 1e-5  # of the discounted steps
_DEPTH, _DEPTH_PER_CARRIED = 6, 2
_REPLICATES = 128
_FEWEST_PATHS, _MOST_PATHS = 4, 512
_AT_ONCE = 2**22  # numbers
_CHANGES = (-0.4, -0.15, -0.05, 0, 0.05, 0.15, 0.4, 1)  # as shares of a move's size
_WHOLE_CHANGES = (-3, -2, -1, 0, 1, 2, 3, 4)  # and at least


def look_ahead(task: Task, improved: int, reason: str) -> DualityGap:
    """The gain of `task.deciders[improved]`. `reason` says why there is no bound."""
    model, processes, decide = task.model, task.processes, task.deciders[improved]
    carried = len(processes.agree(random_states(model, task.x0)[1])) - int(model.controlled.sum())
    depth = min(model.steps, _DEPTH + _DEPTH_PER_CARRIED * carried)
    replicates = int(_REPLICATES * 2 ** max(-2, round(math.log2(task.effort) / 2)))
    replicates = replicates if model.noise_dim else 1
    weights = _sampled_steps(task, depth)
    tries = sum(move.size for move in model.moves) * len(_CHANGES) / 2 + 4
    paths = (
        _BUDGET * task.effort / (len(weights) * tries * replicates * depth * task.values.slowdown)
    )
    paths = max(_FEWEST_PATHS, processes.size, min(round(paths), round(_MOST_PATHS * task.effort)))
    tracks = _tracks(task, decide, processes.share(paths), max(weights) + 1)
    moved = (tracks.after - tracks.before).abs().flatten(0, 1)
    usual = moved.sum(0) / (moved > 0).sum(0).clamp(min=1)
    usual = usual.where(usual > 0, SimpleRules.of(model).scale)
    trial, gains = _Trial(task, decide, usual, depth, replicates), []
    tick = task.progress("looking ahead", len(weights))
    for k, weight in weights.items():
        x, generator = tracks.before[k], task.stream("trial", processes.rank, k)
        with probing():
            gains.append(
                weight * tracks.weights[k] * trial.gains(k, x, tracks.after[k] - x, generator)
            )
        tick()
    table = torch.stack(gains)
    amount, stderr = mean_and_stderr(processes.gather(table.sum(0)))
    steps = torch.tensor(list(weights), device=model.device)
    losses = Losses(
        steps.repeat_interleave(table.shape[1]),
        tracks.before[steps].flatten(0, 1),
        table.flatten() / table.shape[1],
    )
    if decide is not task.deciders[-1]:
        losses = _losses_by_values(task)
    method = f"{paths * len(weights):,} decisions, each looking {depth} steps ahead, as {reason}"
    return DualityGap(max(amount, 0), stderr, losses, method)


def _sampled_steps(task: Task, depth: int) -> dict[int, float]:
    """Steps, with the discount that each stands for. The last `depth` are all taken: a rule that
    ignores the horizon loses most there, and a sample would miss that or multiply it."""
    model = task.model
    discounts = model.discount ** torch.arange(model.steps, device=model.device, dtype=model.dtype)
    if model.steps <= _SAMPLED_STEPS + depth:
        return dict(enumerate(discounts.tolist()))
    discounts, last = discounts[:-depth], discounts[-depth:].tolist()
    total, weights = float(discounts.sum()), dict[int, float]()
    shares = uniform(discounts, task.stream("steps"), _SAMPLED_STEPS)
    shares = (shares + torch.arange(_SAMPLED_STEPS, device=model.device)) / _SAMPLED_STEPS
    for k in torch.bucketize(shares * total, discounts.cumsum(0)[:-1]).tolist():
        weights[k] = weights.get(k, 0) + total / _SAMPLED_STEPS
    if sum(last) > _NEGLIGIBLE_END * total:
        weights |= dict(enumerate(last, len(discounts)))
    return task.processes.agree(weights)


def _tracks(task: Task, decide: Decider, paths: int, steps: int) -> Tracks:
    generator = task.stream("tracks", task.processes.rank)
    return Tracks.drawn(task.model, decide, task.x0.repeat(paths, 1), generator, steps, 0.5)


def _losses_by_values(task: Task) -> Losses:
    """Where a policy falls short of `using`, as that one's networks see it."""
    model, lost = task.model, []
    tracks = _tracks(task, task.deciders[-1], max(16, min(512, 2**15 // model.steps)), model.steps)
    for k, (x, y, reward) in enumerate(zip(*tracks[:3], strict=True)):
        q = rule_at(task.values.rules, k).q
        short = task.values(k, x) - reward - q(y.to(q.model.dtype))
        lost.append(model.discount**k * tracks.weights[k] * short.clamp(min=0))
    return Losses.along(tracks, torch.stack(lost))


@dataclass(frozen=True)
class _Trial:
    task: Task
    decide: Decider
    usual: Tensor  # the size of a move in each coordinate
    depth: int
    replicates: int

    def gains(self, k: int, x: Tensor, made: Tensor, generator: torch.Generator) -> Tensor:
        """What the best move gains on the policy's `made`, in each state."""
        model, steps = self.task.model, min(self.depth, self.task.model.steps - k)
        choosing, fresh = (self._noise(x, steps, generator) for _ in range(2))
        finalists = [made, torch.zeros_like(made)]
        for index, move in enumerate(model.moves):
            finalists += self._finalists(k, x, made, index, move, choosing)
        moves = torch.stack(finalists, 1)
        seeming, choice = self._leads(k, x, moves, choosing).max(1)
        chosen = torch.cat([moves[:, :1], moves.take_along_dim(choice[:, None, None], 1)], 1)
        return (seeming + self._leads(k, x, chosen, fresh)[:, 1]) / 2

    def _noise(self, x: Tensor, steps: int, generator: torch.Generator) -> Tensor:
        """`(n, replicates, steps, 1 + dim)`: the path's weight after each step, and its noise."""
        model, paths = self.task.model, len(x) * self.replicates
        even = even_noise(x, generator, len(x), self.replicates, steps * model.noise_dim)
        importance, columns = ImportanceSampler(model, generator, paths, steps, groups=len(x)), []
        for plain in even.view(paths, steps, model.noise_dim).unbind(1):
            noise = importance(plain)
            columns.append(torch.column_stack([importance.weights, noise]))
        return torch.stack(columns, 1).unflatten(0, (len(x), -1))

    def _finalists(
        self, k: int, x: Tensor, made: Tensor, index: int, move: Move, noise: Tensor
    ) -> list[Tensor]:
        """The networks' best use of one impulse, its best change in any one coordinate, and the
        best changes of all its coordinates at once."""
        lower, upper = (limit[:, None] for limit in move.limits(k, x))

        def allowed(z: Tensor) -> Tensor:
            z = move.allowed(z, lower, upper).where((lower <= upper).all(2, keepdim=True), 0)
            starts = x[:, None].expand(-1, z.shape[1], -1)
            z = move.kept(k, starts, z).where((lower <= upper).all(2, keepdim=True), 0)
            return move.widen(k, starts, z)

        offer, wanted = self._suggestions(k, x, index, move)
        base = move.sizes_for(k, x, made)[0]
        centre = base.where(base != 0, wanted)[:, None]
        scale = centre.abs().maximum(move.part(self.usual) / 4)
        changes = scale * x.new_tensor(_CHANGES)[:, None]
        if move.sizes.unit is not None:
            least = x.new_tensor(_WHOLE_CHANGES)[:, None] * move.sizes.unit
            changes = least.sign() * changes.abs().maximum(least.abs())
        options = torch.cat([base[:, None], 0 * centre, centre + changes * (move.sign or 1)], 1)
        alone = torch.eye(move.size, dtype=torch.bool, device=x.device)
        tries = allowed(torch.where(alone, options[:, :, None], base[:, None, None]).flatten(1, 2))
        leads = self._leads(k, x, tries, noise)
        single = tries.take_along_dim(leads.argmax(1)[:, None, None], 1)[:, 0]
        together = options.take_along_dim(leads.view(options.shape).argmax(1, keepdim=True), 1)
        return [single, *allowed(torch.cat([together, offer[:, None]], 1)).unbind(1)]

    def _suggestions(self, k: int, x: Tensor, index: int, move: Move) -> tuple[Tensor, Tensor]:
        """By a full search of Q-hat: the best move, and each coordinate's if it were moved."""
        q = rule_at(self.task.values.rules, k).q
        offer, wanted = (torch.zeros_like(move.part(x)) for _ in range(2))
        if index < len(q.model.moves) and (theirs := q.model.moves[index]).coords == move.coords:
            rows = theirs.on_offer(q.k, x.to(q.model.dtype))
            if rows.any():
                best = search(q, theirs, x[rows].to(q.model.dtype))
                offer[rows], wanted[rows] = best.z.to(x), best.wanted.to(x)
        return offer, wanted

    def _leads(self, k: int, x: Tensor, moves: Tensor, noise: Tensor) -> Tensor:
        """What each of the `moves`, `(n, c, d)`, earns more than the first. Equal moves from one
        state are followed once."""
        rows = torch.arange(len(x), device=x.device)[:, None, None].expand(-1, moves.shape[1], 1)
        pairs = torch.cat([rows.to(x), moves], 2).flatten(0, 1)
        distinct, back = pairs.unique(dim=0, return_inverse=True)
        at_once = max(1, _AT_ONCE // (self.replicates * max(x.shape[1], noise.shape[3])))
        totals = [
            self._totals(k, x, part[:, 0].long(), part[:, 1:], noise)
            for part in distinct.split(at_once)
        ]
        table = torch.cat(totals)[back].view(moves.shape[:2])
        return table - table[:, :1]

    def _totals(self, k: int, x: Tensor, rows: Tensor, z: Tensor, noise: Tensor) -> Tensor:
        model, steps = self.task.model, noise.shape[2]
        z, reward = complying(model, k, x[rows], z, model.price(k, x[rows], z))
        y = x[rows] + z
        shocks = (noise[rows, :, step, 1:].flatten(0, 1) for step in range(steps))
        weights = noise[..., 0][rows].flatten(0, 1).T
        now = reward + model.running(k, y)
        states, later = model.transition(k, y.repeat_interleave(self.replicates, 0), next(shocks))
        later = later * weights[0]
        for period in walk(
            model, self.decide, range(k + 1, k + steps), states, lambda y, _: next(shocks)
        ):
            later = later + model.discount ** (period.k - k) * weights[period.k - k] * period.reward
            states = period.following
        later = later + model.discount**steps * weights[-1] * self.task.values(k + steps, states)
        return now + later.view(len(y), -1).mean(1)
