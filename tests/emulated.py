"""A CUDA device that computes on the CPU, refuses what CUDA refuses, and counts reads to the host.

It is as strict as CUDA is under deterministic algorithms about `median` and `bincount`.
A tensor is on it if its storage is marked, so views and parameters follow by themselves.
"""

import sys
import warnings
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
VALUES = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__format__"}
SHAPED_BY_DATA = {
    "nonzero",
    "argwhere",
    "masked_select",
    "unique",
    "unique_consecutive",
    "bincount",
}
VERDICTS = {"equal", "allclose", "linalg_solve", "linalg_cholesky", "linalg_eigh", "linalg_svd"}
INDEXING = {"__getitem__", "__setitem__"}


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.place = CUDA if "cuda" in str(device) else CPU

    device = property(lambda self: self.place)


def tensors(value):
    if isinstance(value, list | tuple):
        return [tensor for own in value for tensor in tensors(own)]
    return [value] if isinstance(value, torch.Tensor) else []


def storage(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


def on_device(tensor):
    return getattr(storage(tensor), "emulated", False)


def marked(result):
    for tensor in tensors(result):
        storage(tensor).emulated = True
    return result


class Device(TorchFunctionMode):
    """`reads` counts, by the package's function, every call that would wait for the device."""

    def __init__(self):
        super().__init__()
        self.reads, self.recording, self.on_waiting = Counter(), False, "default"

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords, name = dict(keywords or {}), getattr(function, "__name__", "")
        given = tensors([arguments, list(keywords.values())])
        there = any(map(on_device, given))
        if name == "__get__" and there:
            said = {"device": CUDA, "is_cuda": True, "is_cpu": False}
            if function.__self__.__name__ in said:
                return said[function.__self__.__name__]
        if name in ("__set__", "_has_compatible_shallow_copy_type", "_parse_to"):  # of Module.to
            return function(*arguments, **keywords)
        if name in ("to", "cpu", "cuda"):
            return self.moved(name, arguments, keywords)
        if keywords.get("device") is not None or name.startswith("new_"):
            wanted = "cuda" in str(keywords["device"]) if keywords.get("device") else there
            keywords["device"] = CPU
            if name in ("tensor", "as_tensor", "new_tensor") and tensors(arguments[-1]):
                self.read(on_device(tensors(arguments[-1])[0]) and not wanted)
                result = function(*arguments, **keywords).clone()
                return marked(result) if wanted else result
            there = wanted
        elif name == "copy_":
            self.read(on_device(arguments[1]) and not on_device(arguments[0]))
            return function(*arguments, **keywords)
        elif there:
            self.check(name, arguments, keywords, given)
        if keywords.get("generator") and (keywords["generator"].device == CUDA) != there:
            raise RuntimeError(f"{name} got a generator of another device")
        result = function(*arguments, **keywords)
        return marked(result) if there else result

    def check(self, name, arguments, keywords, given):
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        weighted = name == "bincount" and len(given) > 1
        if weighted or name in ("median", "nanmedian") and len(arguments) + len(keywords) > 1:
            raise RuntimeError(f"{name} does not have a deterministic implementation")
        index = tensors(arguments[1]) if name in INDEXING else []
        # CUDA takes an index from the CPU, and a lone number except where it stacks or multiplies.
        strict = name in ("stack", "cat", "matmul", "__matmul__") or name in INDEXING
        strict &= name != "__setitem__" or not on_device(arguments[0])
        others = [own for own in given if not any(own is i for i in index)]
        if name not in ("grad", "view_as", "expand_as", "reshape_as") and not all(
            on_device(own) or (own.ndim == 0 and not strict) for own in others
        ):
            raise RuntimeError(f"Expected all tensors to be on the same device in {name}")
        by_index = any(on_device(i) and (i.dtype == torch.bool or i.ndim == 0) for i in index)
        repeats = name == "repeat_interleave" and len(given) > 1 and "output_size" not in keywords
        self.read(name in VALUES | SHAPED_BY_DATA | VERDICTS or by_index or repeats)

    def moved(self, name, arguments, keywords):
        tensor, wanted, dtype = arguments[0], {"cpu": False, "cuda": True}.get(name), None
        for own in (*arguments[1:], *keywords.values()):
            if isinstance(own, torch.Tensor):
                wanted, dtype = on_device(own), own.dtype
            elif isinstance(own, torch.dtype):
                dtype = own
            elif isinstance(own, str | torch.device):
                wanted = "cuda" in str(own)
        was = on_device(tensor)
        wanted = was if wanted is None else wanted
        self.read(was and not wanted)
        result = tensor.to(dtype or tensor.dtype, copy=wanted != was or keywords.get("copy", False))
        return marked(result) if wanted else result

    def read(self, happens):
        if happens and self.recording:
            raise RuntimeError("operation not permitted when stream is capturing")
        if happens and self.on_waiting == "warn":
            warnings.warn("called a synchronizing CUDA operation", stacklevel=4)
        frame = sys._getframe()
        while happens and frame.f_back and "torch_rmc" not in frame.f_globals["__name__"]:
            frame = frame.f_back
        if happens:
            self.reads[f"{frame.f_globals['__name__']}.{frame.f_code.co_name}"] += 1


class Graph(TorchDispatchMode):
    """Repeats the operations that it saw, on the same memory, with none of the Python around them.
    Recording does run them, so what they changed is put back."""

    def __init__(self, device):
        super().__init__()
        self.device, self.operations, self.before, self.generators = device, [], {}, []

    def register_generator_state(self, generator):
        self.generators.append((generator, generator.get_state()))

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        keywords = keywords or {}
        with torch._C.DisableTorchFunction():
            if function._schema.is_mutable and torch.Tag.inplace_view not in function.tags:
                formal = function._schema.arguments
                written = [
                    given for given, own in zip(arguments, formal, strict=False) if own.is_write
                ]
                for changed in map(storage, tensors([written, keywords.get("out")])):
                    self.before.setdefault(changed.data_ptr(), (changed, changed.clone()))
            result = function(*arguments, **keywords)
            if not function.is_view and torch.Tag.inplace_view not in function.tags:
                seen = function, arguments, keywords, result
                self.operations.append(tree_map_only(torch.Tensor, torch.Tensor.detach, seen))
        return result

    @contextmanager
    def recording(self, **_):
        self.device.recording = True
        try:
            with self:
                yield
        finally:
            self.device.recording = False
            for changed, before in self.before.values():
                changed.copy_(before)
            for generator, state in self.generators:
                generator.set_state(state)

    def replay(self):
        with torch._C.DisableTorchFunction(), torch.no_grad():
            for function, arguments, keywords, kept in self.operations:
                result = function(*arguments, **keywords)
                for old, new in zip(tensors(kept), tensors(result), strict=True):
                    old.data.copy_(new)


@contextmanager
def emulated_cuda(total=16e9):
    facts = {
        "is_available": True,
        "device_count": 1,
        "is_current_stream_capturing": False,
        "get_rng_state": None,
        "set_rng_state": None,
        "current_device": 0,
        "get_device_properties": SimpleNamespace(total_memory=total),
        "Stream": SimpleNamespace(synchronize=lambda: None),
        "stream": nullcontext(),
        "device": nullcontext(),
    }
    device = Device()
    with ExitStack() as stack:
        stack.enter_context(patch("torch.cuda.CUDAGraph", lambda: Graph(device)))
        stack.enter_context(patch("torch.cuda.graph", Graph.recording))
        stack.enter_context(patch("torch.cuda.get_sync_debug_mode", lambda: device.on_waiting))
        stack.enter_context(
            patch("torch.cuda.set_sync_debug_mode", partial(setattr, device, "on_waiting"))
        )
        for name, value in facts.items():
            stack.enter_context(patch(f"torch.cuda.{name}", lambda *_, value=value: value))
        stack.enter_context(patch("torch.cuda.default_generators", [Generator()]))
        stack.enter_context(patch("torch.Generator", Generator))
        yield stack.enter_context(device)
