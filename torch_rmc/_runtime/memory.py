"""How much memory a run may take."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import torch

from .tensors import CPU

GPU_FACTOR = 4  # on the sites and the batches, which leaves the number of launches as it is
# A generous count of the activations and copies of one state that are alive at once.
_ROW_BYTES, _COORDINATE_BYTES = 4096, 256
_CONTAINER = [Path("/sys/fs/cgroup", cap) for cap in ("memory.max", "memory/memory.limit_in_bytes")]
_device = ContextVar("device", default=CPU)


def require_memory(
    what: str, size: float, way_out: str, device: torch.device | None = None
) -> None:
    """Refuse a request for `size` bytes if it would take over half of the device's memory."""
    limit = _total(device or _device.get()) / 2
    if size > limit:
        raise ValueError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and the limit here is "
            f"{limit / 1e9:,.1f} GB. {way_out}"
        )


@cache
def rows_on_gpu(device: torch.device, dim: int) -> int:
    """Rows to work on at once, of which four times as many fill a quarter of its memory at most.

    Noise is drawn a chunk at a time, so this must not depend on what else is running there.
    """
    rows = min(2**23 // dim, int(_total(device)) // (16 * (_ROW_BYTES + _COORDINATE_BYTES * dim)))
    return 1 << (max(rows, 256).bit_length() - 1)


@contextmanager
def working_on(device: torch.device) -> Iterator[None]:
    """For checks that are not told the device, as a surrogate's are."""
    token = _device.set(device)
    try:
        yield
    finally:
        _device.reset(token)


@contextmanager
def rarely_collecting() -> Iterator[None]:
    """For work that makes millions of small objects. Else the garbage collector would go through
    all of torch's again and again."""
    usual = gc.get_threshold()
    gc.set_threshold(2**20)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _total(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if sys.platform == "win32":
        import psutil

        return psutil.virtual_memory().total
    caps = [file.read_text().strip() for file in _CONTAINER if file.exists()]
    whole = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([whole, *map(int, filter(str.isdigit, caps))])
