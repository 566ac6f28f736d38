"""Keeping the caller's torch state out of the results. All of this is local to the thread."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .errors import ModelError

P = ParamSpec("P")
T = TypeVar("T")
_PRODUCTS = {"matmul", "__matmul__", "__rmatmul__", "mm", "addmm", "bmm", "mv", "einsum", "linear"}
_ASSERTED = (
    "the GPU has stopped, and this process can no longer use it. Most likely a function of the "
    "model looked something up by a state beyond its table: probes ask about such states, which on "
    "the CPU does no harm. Clamp the index, or use device='cpu' (--device cpu)"
)
_rounding = ContextVar("rounding", default=False)


@contextmanager
def rounding_allowed(allowed: bool = True) -> Iterator[None]:
    """For values that are averaged or only ranked, so that seven digits of a network will do."""
    token = _rounding.set(allowed)
    try:
        yield
    finally:
        _rounding.reset(token)


def may_round() -> bool:
    return _rounding.get()


def plain_modes(function: Callable[P, T]) -> Callable[P, T]:
    """For every way into the package: no inference mode, no autocast, and autograd off until it
    is asked for."""

    @wraps(function)
    def entered(*arguments: P.args, **keywords: P.kwargs) -> T:
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False):
                return entered(*arguments, **keywords)
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            with torch.autocast(kind, enabled=False):
                return entered(*arguments, **keywords)
        with torch.no_grad():
            try:
                return function(*arguments, **keywords)
            except RuntimeError as error:
                if "device-side assert" not in str(error):
                    raise
                raise ModelError(_ASSERTED) from error

    return entered


def ordinary(value: Tensor) -> Tensor:
    """Autograd refuses a tensor that was made under inference mode."""
    return value.clone() if value.is_inference() else value


class OrdinaryTensors(TorchFunctionMode):
    """For a function whose constants were made under inference mode."""

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        keywords = {
            name: _mapped(ordinary, argument) for name, argument in (keywords or {}).items()
        }
        return function(*_mapped(ordinary, arguments), **keywords)


class ExactProducts(TorchFunctionMode):
    """Matrix products of float32 go through float64, as TF32 would keep three digits of them."""

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        widened = []

        def wide(tensor: Tensor) -> Tensor:
            widened.append(tensor.dtype == torch.float32)
            return tensor.double()

        if getattr(function, "__name__", "") in _PRODUCTS and not keywords:
            exact = _mapped(wide, arguments)
            if all(widened):
                return function(*exact).float()
        return function(*arguments, **keywords or {})


def _mapped(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_mapped(change, item) for item in value)
    return change(value) if isinstance(value, Tensor) else value
