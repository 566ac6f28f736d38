"""Among many factors, the model's own rewards often carry the one direction that matters."""

import torch
from torch import Tensor

from .._decision.inputs import RUNNING, TERMINAL, RewardInputs
from .._runtime.tensors import thin
from .._simulation.probe import Trial

_MOST = 4
_TRIED = 6  # states of the other coordinates, for each reward
_LEAST_NEWS = 0.02  # the share of a reward's spread that the earlier ones must leave unexplained


def choose_reward_inputs(trial: Trial, factors: Tensor) -> RewardInputs | None:
    """The rewards that vary with the factors, each in a way of its own."""
    model = trial.simple.model
    k, x = trial.times[len(trial.times) // 2], trial.following[len(trial.times) // 2]
    before, after = trial.before.flatten(0, 1), trial.after.flatten(0, 1)
    candidates = []
    for source, move in enumerate(model.moves):
        z = move.towards(k, before, after)
        rows = thin((z != 0).any(1).nonzero()[:, 0], _TRIED)
        candidates += [(source, before[row], z[row]) for row in rows]
    for source in (RUNNING, TERMINAL):
        candidates += [(source, state, state * 0) for state in thin(before, _TRIED)]
    chosen, explained = [], torch.ones_like(x[:, :1]).double() / len(x) ** 0.5
    for source, state, size in candidates:
        values = RewardInputs(factors, [source], state[None], size[None])(model, k, x).double()
        news = values - explained @ (explained.T @ values)
        if news.std() > _LEAST_NEWS * values.std() + 1e-6 * values.abs().max():
            chosen.append((source, state, size))
            explained = torch.cat([explained, news / news.norm()], 1)
    if not chosen:
        return None
    sources, states, sizes = zip(*chosen[:_MOST], strict=True)
    inputs = RewardInputs(factors, list(sources), torch.stack(states), torch.stack(sizes))
    for k, y in zip(trial.times, trial.after, strict=True):
        inputs(model, k, y)  # a reward that is not defined at some step raises here
    return inputs
