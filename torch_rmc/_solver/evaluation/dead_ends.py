"""Whether a policy can reach a state in which no allowed move keeps the bounds.

Training only fines such a path. The result must have none, and should say if it could have one.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._decision.rule import Rule, following
from ..._model.forcing import forced, require_kept
from ..._model.model import Model
from ..._model.viability import extreme_noise
from ..._runtime.tensors import normal, thin
from ..._simulation.paths import Action, walk

_PATHS = 2048
_STRESSED, _MOST_PROBES = 32, 128  # states at each step, besides the outermost, and noises


def dead_end_warnings(
    rules: list[Rule], times: Sequence[int], generator: torch.Generator
) -> list[str]:
    """Raises `ModelError` if a simulated path meets one."""
    model, messages = rules[0].q.model, list[str]()
    if model.hard is None:
        return messages
    x = model.begun(_PATHS if model.noise_dim or model.starts is not None else 1)
    probes = extreme_noise(model)[0]

    def draw(y: Tensor, decision: Action) -> Tensor:
        return normal(y, generator, len(y), model.noise_dim)

    for step, period in enumerate(walk(model, following(rules), times, x, draw)):
        require_kept(model, period.k, period.before, period.decision.z)
        if not messages and step + 1 < len(times):
            messages = _stressed(model, period.k, times[step + 1], period.after, probes)
    return messages


def _stressed(model: Model, k: int, later: int, y: Tensor, probes: Tensor) -> list[str]:
    assert model.hard is not None
    y = torch.cat([y[y.argmin(0)], y[y.argmax(0)], thin(y, _STRESSED)])
    probes = thin(probes, _MOST_PROBES)
    y = y.repeat_interleave(len(probes), 0)
    x = model.step(k, y, probes.repeat(len(y) // len(probes), 1))
    ends, names = x + forced(model, later, x).z, model.names
    return [
        f"no simulated path broke the bounds, but a rare one can. From {names.state(y[row])} at "
        f"step {k}, extreme noise leads to {names.state(x[row])}, where the nearest move leaves "
        f"{model.hard.in_words(later, ends[row], names)}. Allow larger impulses, or bound the noise"
        for row in model.hard.outside(later, ends).nonzero()[:1, 0].tolist()
    ]
