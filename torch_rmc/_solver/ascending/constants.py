"""Where an ascent starts: the size of the best move that is the same in every period."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._model.calls import unchecked
from ..._model.impulses.base import Move
from ..._model.model import Model
from ..._runtime.tensors import normal, stream
from ..._simulation.paths import Decision, walk

_OPEN_ENDED, _LIMITED = (-6, 18), (-7, 3)  # the powers of two that are tried
_PATHS, _STEPS = 4, 30


def best_factors(
    model: Model, move: Move, sizes: Tensor, times: Sequence[int], halved: bool
) -> Tensor:
    """For `sizes` that are mere guesses, as some column moves one way with no limit. Such columns
    share one factor, and the others another. The moves are `halved` if gates will do that."""
    lower, upper = move.limits(0, model.x0[None])
    open_ended = ((lower.isinf() != upper.isinf()) & (lower * upper).isnan())[0]
    if not open_ended.any():
        return torch.ones_like(sizes)
    rungs = (2 ** torch.arange(*ends, 1.0, device=model.device) for ends in (_OPEN_ENDED, _LIMITED))
    pairs = torch.cartesian_prod(*rungs).to(sizes)
    factors = torch.where(open_ended, pairs[:, :1], pairs[:, 1:])
    generator = stream(model.device, "sizes")
    wanted = (factors * sizes).repeat_interleave(_PATHS, 0)

    def decide(k: int, x: Tensor) -> Decision:
        z = move.kept(k, x, wanted.clamp(*move.limits(k, x)) / (1 + halved))
        return Decision(move.widen(k, x, z), move.reward(k, x, z), None)

    def draw(y: Tensor, decision: Decision) -> Tensor:
        return normal(y, generator, _PATHS, model.noise_dim).repeat(len(pairs), 1)

    with unchecked():
        periods = walk(model, decide, times[:_STEPS], model.x0.repeat(len(wanted), 1), draw)
        totals = torch.stack([period.reward for period in periods]).sum(0)
    best = int(totals.view(len(pairs), -1).sum(1).nan_to_num(-torch.inf).argmax())
    # If the least does best, the gain comes later, or from a rule alone.
    return factors[best] if pairs[best, 0] > pairs[0, 0] else torch.ones_like(sizes)
