"""Work of fixed shape as a CUDA graph, which spares Python thousands of small launches."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_REHEARSALS = 2  # in the first, libraries and caches set themselves up. The last is watched
_MAKING = {"tensor", "as_tensor", "new_tensor", "to", "type_as", "cuda"}
_INDEXING = {"__getitem__", "__setitem__"}

_log = logging.getLogger("torch_rmc")

Work = Callable[..., tuple[Tensor, ...]]


class Replayed:
    """`work(*tensors)`, with the same results. Whatever else it changes must be tensors, changed
    in place, and its random numbers must come from the `generators`.

    A user's function that reads a value back from the GPU cannot be recorded. The work then goes
    on launch by launch. A rehearsal must show this, as a recording that fails leaves the process's
    generators and its allocator broken.
    """

    def __init__(self, work: Work, generators: Sequence[torch.Generator]) -> None:
        self.work, self.generators, self.calls, self.reads = work, generators, 0, False
        self.graph: torch.cuda.CUDAGraph | None = None

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        self.calls += 1
        if self.calls == _REHEARSALS:
            return self._watched(inputs)
        if self.calls == _REHEARSALS + 1 and not self.reads:
            self._record(inputs)
        if self.graph is None:
            return self.work(*inputs)
        for kept, given in zip(self.inputs, inputs, strict=True):
            kept.copy_(given)
        self.graph.replay()
        return tuple(output.clone() for output in self.outputs)

    def _watched(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        listening = warnings.catch_warnings(record=True, action="always")
        with listening as said, _on_waiting("warn"), _Constants(inputs[0].device):
            outputs = self.work(*inputs)
        for read in [each for each in said if "synchronizing CUDA" in str(each.message)][:1]:
            self.reads = True
            _log.info("no CUDA graph, as %s:%d reads from the GPU", read.filename, read.lineno)
        return outputs

    def _record(self, inputs: Sequence[Tensor]) -> None:
        graph, device = torch.cuda.CUDAGraph(), inputs[0].device
        self.inputs, self.constants = [given.clone() for given in inputs], _Constants(device)
        for generator in self.generators:
            graph.register_generator_state(generator)
        stream = _stream(device, "recording")
        recording = torch.cuda.graph(graph, stream=stream, capture_error_mode="relaxed")
        with torch.cuda.device(device), recording, self.constants:
            self.outputs = self.work(*self.inputs)
        self.graph = graph


@cache
def _stream(device: torch.device, use: str) -> torch.cuda.Stream:
    """Each new one would keep a workspace of its own for cuBLAS."""
    return torch.cuda.Stream(device)


@contextmanager
def _on_waiting(mode: str) -> Iterator[None]:
    """What torch does when the host waits for the GPU."""
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(action="ignore"):  # that it is a prototype
        torch.cuda.set_sync_debug_mode(mode)
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode(before)


class _Constants(TorchFunctionMode):
    """A graph cannot copy from the host, as `x.new_tensor([…])`, `table.to(x)` and `x[:, [0, 2]]`
    do. So those copies are made once, beside it."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device, self.beside, self.kept = device, _stream(device, "constants"), list[Tensor]()

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name in _MAKING and _on_host(args[name == "new_tensor"]):
            return self._once(lambda: function(*args, **kwargs))
        if name in _INDEXING and args[0].is_cuda:
            table, index, *values = args
            index = tuple(map(self._sent, index if isinstance(index, tuple) else [index]))
            values = [v if isinstance(v, Tensor) else table.new_full((), v) for v in values]
            return function(table, index, *values)
        return function(*args, **kwargs)

    def _sent(self, index: Any) -> Any:
        if not isinstance(index, list | range | Tensor) or not _on_host(index):
            return index
        there = self._once(lambda: torch.as_tensor(index, device=self.device))
        return there if there.numel() else there.long()

    def _once(self, make: Callable[[], Tensor]) -> Tensor:
        with torch.cuda.stream(self.beside), _on_waiting("default"):
            self.kept.append(constant := make())
            self.beside.synchronize()
        return constant.clone()  # which the caller may change


def _on_host(data: Any) -> bool:
    return not (isinstance(data, Tensor) and data.is_cuda)
