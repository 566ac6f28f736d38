"""The pilot's first actor, and any moves that it is shown."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._decision.beyond import Echo
from ..._decision.proposal import Heads
from ..._decision.rule import Rule, rule_at
from ..._model.impulses.base import Move
from ..._runtime.tensors import normal
from ..._simulation.paths import Action, compliant, walk
from ..._simulation.probe import Trial
from ..._surrogates.layers import Layers
from ..._surrogates.mlp import MLP
from ..._surrogates.timed import TimedNetwork, clock_for
from ..settings import Settings
from .actor import Actor
from .opening import Fees, fees_of, opening_sizes, steady_sizes, telling_sizes
from .settings import Tuning
from .steps import Steps

_HEADS = 3  # at most, each twice as bold as the last
_FEW_GATES = 4  # of more, a head that is bolder in all would seldom be the better


class Shown(NamedTuple):
    """States, in equal blocks for the steps, and the amounts to learn in them."""

    x: Tensor
    amounts: Tensor


def first_actor(
    settings: Settings, trial: Trial, steps: Steps, tuning: Tuning, noise_share: float
) -> tuple[Actor, Tensor]:
    """And the steady amounts that it starts with. Where a plan is to be made, a second head would
    only draw the paths off it, and with no noise at all no choice is left to Q-hat."""
    model, simple = settings.model, trial.simple
    mlp = settings.surrogate if isinstance(settings.surrogate, MLP) else MLP()
    heads, fees, steady, denied, sizes = [], [], [], [], torch.zeros_like(model.x0)
    seen = torch.cat([trial.before, trial.after]).flatten(0, 1).aminmax(dim=0)
    for move in model.moves:
        steady.append(steady_sizes(simple, move, steps.times))
        usual = steady[-1].abs() + telling_sizes(simple, move, steps.times)
        sizes = sizes.scatter_reduce(0, move.index, usual, "amax")
        tried = steady[-1].where(steady[-1] != 0, move.part(simple.scale) / 2)
        fees.append(fees_of(move, trial, tried))
        fees[-1] = fees[-1].all_gated() if not noise_share else fees[-1]
        substitutes = _substitutes(move, trial, tried)
        planned = noise_share < tuning.most_noise
        count = 1 if planned else _head_count(len(fees[-1].gates), steady[-1], substitutes)
        # Fees and linear costs lead to a target.
        lumpy = fees[-1].whole or len(fees[-1].gates)
        stands_for = Echo.of(model, 0, move, *seen).stands_for if move.linear or lumpy else None
        heads.append(Heads(move, fees[-1].gates, count, model.x0, stands_for))
        denied.append(_denied(heads[-1], substitutes))
    clock = clock_for(1 if steps.stationary else model.steps, model.x0)
    shape = mlp.width or tuning.width, mlp.depth or tuning.depth, 0, mlp.activation == "tanh"
    rng = settings.shared_stream("pilot")
    q_hat, z_hat = (
        TimedNetwork(Layers(model.dim, outputs, *shape), clock, model.x0, rng)
        for outputs in (1, sum(each.outputs for each in heads))
    )
    z_hat.spread = sizes.where(sizes > 0, simple.scale / 4)
    z_hat.unit = z_units(heads, z_hat.spread)
    opening = [opening_sizes(simple, h, steps.times, s) for h, s in zip(heads, steady, strict=True)]
    biases = [
        torch.cat([first + (2**head - 1) * lot, 0 * own.of_gates])
        for each, first, lot, own in zip(heads, opening, steady, fees, strict=True)
        for head in range(each.count)
    ]
    z_hat.matrices[-1].data[-1] = torch.cat(biases) / z_hat.unit
    fee = _usual(fees)
    waits = all(own.whole or move.resets for own, move in zip(fees, model.moves, strict=True))
    scales = [own.of_gates.where(own.of_gates > 0, fee) for own in fees]
    return Actor(model, q_hat, z_hat, heads, scales, fee, waits, torch.cat(denied)), sizes


def z_units(heads: list[Heads], spread: Tensor) -> Tensor:
    """A size counts in the spread of its coordinate, and a logit as it is."""
    pad = torch.nn.functional.pad
    units = (pad(h.move.part(spread), (0, len(h.gates)), value=1).repeat(h.count) for h in heads)
    return torch.cat(list(units))


def _head_count(gates: int, steady: Tensor, substitutes: Tensor) -> int:
    """Fees make several peaks: in which parts serve, and in how many periods a lot covers."""
    if gates and substitutes.any():
        return _HEADS
    return min(_HEADS, 2) if 0 < gates <= _FEW_GATES and steady.any() else 1


def _usual(fees: list[Fees]) -> float:
    every = [fee for own in fees for fee in (*own.of_gates.tolist(), own.whole) if fee > 0]
    return sum(every) / len(every) if every else 1


def _substitutes(move: Move, trial: Trial, sizes: Tensor) -> Tensor:
    """A mask of the columns whose change others can make too, as with two suppliers."""
    if not move.shares:
        return torch.zeros_like(sizes, dtype=torch.bool)
    x = trial.before[0, :1].expand(move.size, -1)
    changes = move.widen(0, x, move.sizes.stride(sizes.abs()).diag() * sizes.sign()).cpu()
    changes = (changes / changes.norm(dim=1, keepdim=True)).nan_to_num(0)
    own_shares = (changes @ torch.linalg.pinv(changes, rtol=1e-4)).diagonal()
    return (own_shares < 1 - 1e-4).to(sizes.device)


def _denied(heads: Heads, substitutes: Tensor) -> Tensor:
    """A mask of the outputs. Each head but the first starts without some of the substitutes, or all
    would settle on the same ones: a swap takes two gates, and either alone loses."""
    gated = heads.gates @ (~substitutes).to(heads.gates) == 0
    turns = torch.arange(heads.count, device=gated.device)[:, None]
    denied = gated & ((gated.cumsum(0) - 1) % heads.count + 1 == turns)
    return torch.nn.functional.pad(denied, (heads.move.size, 0)).flatten()


def following_rules(rules: Sequence[Rule], steps: Steps, x: Tensor, rng: torch.Generator) -> Shown:
    """Paths from `x` under an earlier policy."""
    model, amounts = rules[0].q.model, []

    def decide(k: int, x: Tensor) -> Action:
        chosen = rule_at(list(rules), k).choose(x)
        amounts.append(chosen.z)
        return Action(model.decision.change(k, x, chosen.z), chosen.reward, None)

    def draw(y: Tensor, action: Action) -> Tensor:
        return normal(y, rng, len(y), model.noise_dim)

    periods = list(walk(model, compliant(model, decide), steps.times, x, draw))
    return Shown(torch.cat([period.before for period in periods]), torch.cat(amounts))
