"""Whether a model's functions read the time. What they answer without it holds at every step.

They are handed a stand-in for `t` that refuses any use. Unlike a comparison of a few steps, that
cannot miss a holiday.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

import torch
from torch import Tensor

from .bounds import Box
from .model import Model
from .refusals import Refusal


class _TimeWasRead(BaseException):
    """Not an `Exception`, which the user's function might catch."""


class _Untouchable:
    def _refuse(self, *_: object) -> NoReturn:
        raise _TimeWasRead

    __eq__ = __ne__ = __bool__ = __hash__ = __float__ = __index__ = __repr__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __round__ = __mod__ = __getattr__ = _refuse


class _AnyStep(int):
    def __mul__(self, dt: object) -> Any:
        return _Untouchable()


def reads_time(model: Model, x: Tensor) -> bool:
    """Whether any of its functions does."""
    running = _reads_time(lambda k: model.running(k, x))
    return running or dynamics_read_time(model, x) or impulses_read_time(model, x)


def dynamics_read_time(model: Model, y: Tensor) -> bool:
    noise = y.new_zeros(len(y), model.noise_dim)
    return _varies(model.hard) or _reads_time(lambda k: model.transition(k, y, noise))


def impulses_read_time(model: Model, x: Tensor) -> bool:
    def ask(k: int) -> None:
        for move in model.moves:
            lower, upper = move.limits_in(None, k, x)
            offered = (lower <= upper).all(1)
            up, down = (
                move.allowed(torch.zeros_like(lower) + way, lower, upper) for way in (1, -1)
            )
            size = up.where(up != 0, down)
            if not (size[offered] != 0).any():
                raise _TimeWasRead  # its reward cannot be asked, so nothing is known
            move.reward(k, x[offered], size[offered])
            move.widen(k, x[offered], size[offered])

    return _varies(model.hard) or _varies(model.safe) or _reads_time(ask)


def _varies(box: Box | None) -> bool:
    return box is not None and bool((box.table != box.table[0]).any())


def _reads_time(ask: Callable[[int], object]) -> bool:
    with Refusal(), suppress(_TimeWasRead):
        ask(_AnyStep(0))
        return False
    return True
