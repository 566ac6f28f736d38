"""Calls into the user's functions, with their results checked."""

import inspect
import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from .._runtime.errors import ModelError
from .._runtime.modes import OrdinaryTensors
from .names import Names
from .refusals import Blaming

_Check = tuple[Tensor, Callable[[], None]]
_pending: ContextVar[list[_Check] | None] = ContextVar("pending", default=None)
_probing, _unchecked = ContextVar("probing", default=False), ContextVar("unchecked", default=False)
_Watcher = Callable[[str, tuple[Any, ...]], AbstractContextManager[None]]
_watcher: ContextVar[_Watcher | None] = ContextVar("watcher", default=None)
_MOST_PENDING = 64  # a waiting check keeps its tensors alive


def call(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it, and put the usual first mistakes in plain words. Other errors pass unchanged.

    It gets copies, as users' functions often update their arguments in place.
    """
    try:
        watcher = _watcher.get()
        with Blaming(name), watcher(name, arguments) if watcher else nullcontext():
            return _on_copies(function, arguments)
    except (RuntimeError, TypeError) as error:
        if cause := _known_cause(function, arguments, str(error)):
            raise ModelError(f"{name} {cause}") from error
        raise


@contextmanager
def watched(watcher: _Watcher) -> Iterator[None]:
    """Each call of a user's function is made within `watcher(name, arguments)`."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def _on_copies(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    def answer() -> Any:
        return function(
            *[
                argument.clone() if isinstance(argument, Tensor) else argument
                for argument in arguments
            ]
        )

    try:
        return answer()
    except RuntimeError as error:
        if "Inference tensors cannot be saved" not in str(error):
            raise
    with OrdinaryTensors():
        return answer()


def _known_cause(function: Callable[..., Any], arguments: tuple[Any, ...], text: str) -> str:
    on_gpu = any(isinstance(argument, Tensor) and argument.is_cuda for argument in arguments)
    if on_gpu and ("numpy" in text.lower() or "same device" in text):
        return (
            "works on the CPU alone, as it uses NumPy or a tensor that is there. Use torch "
            "functions and `.to(x)`, or run with device='cpu' (--device cpu)"
        )
    if "numpy" in text.lower():
        return (
            "calls NumPy on a tensor, or mixes an array with one. "
            "Expected torch functions, such as torch.sqrt for np.sqrt"
        )
    if "converted to Scalar" in text or "Boolean value of Tensor" in text or "scalars" in text:
        return (
            "treats a batch of states as one number. "
            "Expected torch functions on the whole batch, such as torch.where for `if`"
        )
    if "same dtype" in text or ("Double" in text and "Float" in text):
        return f"mixes float types ({text}). Convert its constants with `.to(x)`"
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError as error:
        return f"must take {len(arguments)} arguments: {error}"
    except ValueError:
        pass  # built-in functions have no signature
    return ""


def shaped(name: str, result: Any, x: Tensor, *shape: int) -> Tensor:
    """`result` in `shape`. A plain number stands for all, and nothing else is broadcast."""
    if isinstance(result, numbers.Real):
        return x.new_full(shape, float(result))
    if not isinstance(result, Tensor):
        kind = "a NumPy array" if hasattr(result, "__array__") else type(result).__name__
        raise ModelError(f"{name} returned {kind}, expected a torch tensor of shape {shape}")
    if result.shape != shape:
        if (*result.shape, 1) != shape and result.shape != (*shape, 1):
            raise ModelError(
                f"{name} returned shape {tuple(result.shape)}, expected {shape} "
                f"for {len(x)} states of dimension {x.shape[1]}"
            )
        result = result.reshape(shape)
    return result.to(x)


def require_finite(result: Tensor, explain: Callable[[int], str]) -> Tensor:
    """Raise `explain(row)` for the first row that holds a NaN or an infinity."""

    def inspect_rows() -> None:
        bad = ~result.isfinite().reshape(len(result), -1).all(1)
        if bad.any():
            raise ModelError(explain(int(bad.nonzero()[0])))

    if _unchecked.get():
        return result
    check, pending = (result.detach().sum(), inspect_rows), _pending.get()
    if pending is None:
        _settle([check])
    else:
        pending.append(check)
        if len(pending) >= _MOST_PENDING:
            _settle(pending)
    return result


def finite(
    name: str, result: Tensor, names: Names, k: int, x: Tensor, z: Tensor | None = None
) -> Tensor:
    def explain(row: int) -> str:
        got = "NaN" if result[row].isnan().any() else "infinity"
        impulse = "" if z is None else f" with impulse {z[row].tolist()}"
        return (
            f"{name} returned {got} at step {k} in state {names.state(x[row])}{impulse}, "
            "expected finite numbers"
        )

    return require_finite(result, explain)


@contextmanager
def checks_deferred(apart: bool = False) -> Iterator[None]:
    """Settle all finiteness checks on leaving, in one read from the device. Within another such
    block they wait for its end, unless they are to be settled `apart`."""
    if _pending.get() is not None and not apart:
        yield
        return
    pending: list[_Check] = []
    token = _pending.set(pending)
    try:
        yield
    finally:  # also after a crash, whose true cause may be an earlier NaN
        _pending.reset(token)
        _settle(pending)


@contextmanager
def probing() -> Iterator[None]:
    """The package asks a policy about states of its own choice, which are not worth a warning."""
    token = _probing.set(True)
    try:
        yield
    finally:
        _probing.reset(token)


@contextmanager
def unchecked() -> Iterator[None]:
    """For a scan that passes over the states in which the model gives no finite answer."""
    token = _unchecked.set(True)
    try:
        yield
    finally:
        _unchecked.reset(token)


def is_probing() -> bool:
    return _probing.get()


def _settle(checks: list[_Check]) -> None:
    due = checks.copy()
    checks.clear()
    by_device: dict[torch.device, list[Tensor]] = {}  # a grid's policy stays on the CPU
    for total, _ in due:
        by_device.setdefault(total.device, []).append(total)
    sums = (
        totals[0] if len(totals) == 1 else torch.stack(totals).sum()
        for totals in by_device.values()
    )
    if not all(map(math.isfinite, sums)):
        for _, inspect_rows in due:
            inspect_rows()
