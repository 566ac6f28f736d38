"""Devices, precision and private random streams."""

import math
import re
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed

CPU = torch.device("cpu")
# A larger draw depends on how many cores the GPU has, so ranks on unlike ones would part ways.
_ALIKE_ON_ALL_GPUS = 2**15
_TINY = 3  # dimensions, up to which the work is small operations that would leave a GPU idle


def resolve_device(device: str | torch.device | None, problem: Any = None) -> torch.device:
    """`None` is the CPU. `"auto"` is CUDA where there is one, unless the `problem` is tiny."""
    name = "cpu" if device is None else str(device)
    if name == "auto":
        large = getattr(problem, "dim", math.inf) > _TINY
        name = "cuda" if large and torch.cuda.is_available() else "cpu"
    if not re.fullmatch(r"cpu|cuda(:\d+)?", name):
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', got {name!r}")
    resolved, count = torch.device(name), torch.cuda.device_count()
    if resolved.type == "cuda" and (resolved.index or 0) >= count:
        raise ValueError(
            f"device {name!r} is not available: this PyTorch sees {count} CUDA devices. "
            "Use 'cpu' or 'auto'"
        )
    return resolved


def resolve_dtype(dtype: str | torch.dtype | None) -> torch.dtype:
    name = "float64" if dtype is None else str(dtype).removeprefix("torch.")
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype must be float32 or float64, got {dtype!r}")
    return torch.float32 if name == "float32" else torch.float64


def stream(device: torch.device, *keys: int | str) -> torch.Generator:
    """A generator that depends on `keys` alone, so a resumed run draws the same numbers."""
    entropy = [zlib.crc32(key.encode()) if isinstance(key, str) else key for key in keys]
    seed = np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0]
    return torch.Generator(device).manual_seed(int(seed) >> 1)


def _drawn(draw: Callable[..., Tensor], shape: tuple[int, ...], **how: Any) -> Tensor:
    count = math.prod(shape)
    shared = (
        how["device"].type == "cuda" and distributed.is_available() and distributed.is_initialized()
    )
    if not shared or count <= _ALIKE_ON_ALL_GPUS:
        return draw(shape, **how)
    pieces = [draw((_ALIKE_ON_ALL_GPUS,), **how) for _ in range(0, count, _ALIKE_ON_ALL_GPUS)]
    return torch.cat(pieces)[:count].view(shape)


def uniform(like: Tensor, generator: torch.Generator, *shape: int) -> Tensor:
    return _drawn(torch.rand, shape, generator=generator, device=like.device, dtype=like.dtype)


def normal(like: Tensor, generator: torch.Generator, *shape: int) -> Tensor:
    return _drawn(torch.randn, shape, generator=generator, device=like.device, dtype=like.dtype)


def pick(rows: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """`count` of the rows, drawn with replacement."""
    return rows[
        _drawn(partial(torch.randint, len(rows)), (count,), generator=generator, device=rows.device)
    ]


def alternating(like: Tensor) -> Tensor:
    """Plus and minus one, in turn down each column, and in two patterns across the columns."""
    rows, columns = (torch.arange(size, device=like.device) for size in like.shape)
    return (rows[:, None] + rows[:, None] // 2 * columns) % 2 * 2 - 1


class Constant:
    """Numbers that are copied to each device once. A call gives them beside a tensor."""

    def __init__(self, values: Any, dtype: torch.dtype | None = None) -> None:
        self.values, self.dtype = values, dtype
        self._made: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def __call__(self, like: Tensor) -> Tensor:
        if (key := (like.device, self.dtype or like.dtype)) not in self._made:
            with torch.inference_mode(False):
                self._made[key] = torch.tensor(self.values, device=key[0], dtype=key[1])
        return self._made[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Constant, (self.values, self.dtype)


def on_host(tensors: list[Tensor]) -> list[Tensor]:
    """Copies, in one transfer."""
    flat = torch.cat([each.flatten() for each in tensors]).cpu()
    parts = flat.split([each.numel() for each in tensors])
    return [part.view(each.shape) for part, each in zip(parts, tensors, strict=True)]


def middle(values: Tensor) -> Tensor:
    """The median along the first axis. CUDA refuses torch's own under deterministic algorithms."""
    return values.sort(0).values[(len(values) - 1) // 2]


def sums_at(places: Tensor, values: Tensor, count: int) -> Tensor:
    """Likewise for a weighted `bincount`."""
    return values.new_zeros(count).index_add_(0, places, values)


def thin(rows: Tensor, most: int) -> Tensor:
    """At most `most` of the rows, evenly spread, with the first and the last."""
    if len(rows) <= most:
        return rows
    return rows[torch.arange(most, device=rows.device) * (len(rows) - 1) // max(most - 1, 1)]
