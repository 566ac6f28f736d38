"""Work of fixed shape as a CUDA graph, which spares Python thousands of small launches."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

RECORDS = False  # no GPU has run this yet: `experiments/gpu_check.py --graphs` tries it
_REHEARSALS = 2  # ordinary calls, in which libraries and caches set themselves up
_MAKING = {"tensor", "as_tensor", "new_tensor", "to", "type_as", "cuda"}
_INDEXING = {"__getitem__", "__setitem__"}

_log = logging.getLogger("torch_rmc")

Work = Callable[..., tuple[Tensor, ...]]


class Replayed:
    """`work(*tensors)`, with the same results. Whatever else it changes must be tensors, changed
    in place, and its random numbers must come from the `generators`.

    A user's function that reads a value back from the GPU cannot be recorded. The work then goes
    on launch by launch.
    """

    def __init__(self, work: Work, generators: Sequence[torch.Generator]) -> None:
        self.work, self.generators, self.calls = work, generators, 0
        self.graph: torch.cuda.CUDAGraph | None = None

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        if RECORDS and self.calls == _REHEARSALS:
            self._record(inputs)
        self.calls += 1
        if self.graph is None:
            return self.work(*inputs)
        for kept, given in zip(self.inputs, inputs, strict=True):
            kept.copy_(given)
        self.graph.replay()
        return tuple(output.clone() for output in self.outputs)

    def _record(self, inputs: Sequence[Tensor]) -> None:
        graph, device = torch.cuda.CUDAGraph(), inputs[0].device
        self.inputs, self.constants = [given.clone() for given in inputs], _Constants(device)
        for generator in self.generators:
            graph.register_generator_state(generator)
        recording = torch.cuda.graph(
            graph, stream=torch.cuda.Stream(device), capture_error_mode="relaxed"
        )
        try:
            with torch.cuda.device(device), recording, self.constants:
                self.outputs = self.work(*self.inputs)
        except RuntimeError:  # nothing has run, and an error of the work's own will come again
            _log.info("no CUDA graph could be made", exc_info=True)
        else:
            self.graph = graph
            _log.info("a CUDA graph was made")


class _Constants(TorchFunctionMode):
    """A graph cannot copy from the host, as `x.new_tensor([…])`, `table.to(x)` and `x[:, [0, 2]]`
    do. So those copies are made once, beside it."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device, self.beside, self.kept = device, torch.cuda.Stream(device), list[Tensor]()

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
        with torch.cuda.stream(self.beside):
            self.kept.append(constant := make())
            self.beside.synchronize()
        return constant.clone()  # which the caller may change


def _on_host(data: Any) -> bool:
    return not (isinstance(data, Tensor) and data.is_cuda)
