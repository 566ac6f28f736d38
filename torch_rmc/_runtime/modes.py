"""Keeping the caller's torch state out of the results."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .errors import ModelError

P = ParamSpec("P")
T = TypeVar("T")
_ASSERTED = (
    "the GPU has stopped, and this process can no longer use it. Most likely a function of the "
    "model looked something up by a state beyond its table: probes ask about such states, which on "
    "the CPU does no harm. Clamp the index, or use device='cpu' (--device cpu)"
)


def plain_modes(function: Callable[P, T]) -> Callable[P, T]:
    """For every way into the package: no inference mode, no autocast, no TF32, and autograd off
    until it is asked for."""

    @wraps(function)
    def entered(*arguments: P.args, **keywords: P.kwargs) -> T:
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False):
                return entered(*arguments, **keywords)
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            with torch.autocast(kind, enabled=False):
                return entered(*arguments, **keywords)
        with torch.no_grad(), _full_precision():
            try:
                return function(*arguments, **keywords)
            except RuntimeError as error:
                if "device-side assert" not in str(error).partition("\n")[0]:  # the rest is a hint
                    raise
                raise ModelError(_ASSERTED) from error

    return entered


@contextmanager
def _full_precision() -> Iterator[None]:
    """TF32 would keep three digits of a product in float32. Torch has two sets of switches for it,
    and refuses to read the older once the newer has been used."""
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    newer, older = [backend.fp32_precision for backend in backends], "highest"
    if {*newer} <= {"none", "ieee"}:
        yield
        return
    with suppress(RuntimeError):
        older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for backend, precision in zip(backends, newer, strict=True):
            backend.fp32_precision = precision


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


def _mapped(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_mapped(change, item) for item in value)
    return change(value) if isinstance(value, Tensor) else value
