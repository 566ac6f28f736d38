"""The one routine that moves paths forward, for training, evaluation and simulation alike."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.calls import checks_deferred
from .._model.forcing import complying
from .._model.model import Model


class Action(NamedTuple):
    z: Tensor  # (n, d), and exactly zero where one waits
    reward: Tensor  # κ
    value: Tensor | None  # V-hat, which a rule given as a plain function lacks


Decider = Callable[[int, Tensor], Action]
Draw = Callable[[Tensor, Action], Tensor]  # the noise for states that have just decided


class Period(NamedTuple):
    k: int
    before: Tensor
    decision: Action
    after: Tensor
    running: Tensor  # π·dt, and the step's own reward
    following: Tensor
    earned: Tensor  # that reward alone

    @property
    def reward(self) -> Tensor:
        return self.decision.reward + self.running


def advance(model: Model, decide: Decider, k: int, x: Tensor, draw: Draw) -> Period:
    """Act, earn the running reward, and move on."""
    with checks_deferred():
        decision = decide(k, x)
        y = x + decision.z
        following, earned = model.transition(k, y, draw(y, decision))
        return Period(k, x, decision, y, model.running(k, y) + earned, following, earned)


def walk(
    model: Model, decide: Decider, steps: Iterable[int], x: Tensor, draw: Draw
) -> Iterator[Period]:
    for k in steps:
        period = advance(model, decide, k, x, draw)
        yield period
        x = period.following


def compliant(model: Model, decide: Decider) -> Decider:
    """The rule, overruled where it would break the bounds. A dead end is fined and passed."""
    if model.safe is None:
        return decide

    def decide_within(k: int, x: Tensor) -> Action:
        z, reward, value = decide(k, x)
        return Action(*complying(model, k, x, z, reward), value)

    return decide_within


def never_act(k: int, x: Tensor) -> Action:
    return Action(torch.zeros_like(x), x.new_zeros(len(x)), None)
