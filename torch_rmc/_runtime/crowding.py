"""Sharing the cores with other processes.

Between operations, torch's OpenMP threads spin. On busy cores they spin while the thread that they
wait for cannot run, which makes a solve many times slower. GNU OpenMP all but stops spinning while
a process has more threads than cores. So when this process is kept waiting, it parks a few idle
threads until the call ends. No setting changes, and neither does any result.
"""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

from .tensors import CPU

_TASKS = Path("/proc/self/task")
_INTERVAL = 0.1  # seconds
_CROWDED = 0.3  # the share of it that threads may spend waiting for a core
_MOST_TEAMS = 4  # with fewer threads than that serves, the user has already made room
_PARALLEL_SIZE = 2**17  # numbers, for an operation to start a team of threads


@contextmanager
def sharing_cores() -> Iterator[None]:
    threads = torch.get_num_threads()
    if threads == 1 or not _TASKS.exists():
        yield
        return
    done, teams = threading.Event(), math.ceil(len(os.sched_getaffinity(0)) / (threads - 1)) - 1
    watcher = threading.Thread(target=_watch, args=(done, max(1, teams)), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def _watch(done: threading.Event, teams: int) -> None:
    before, strikes = _waited(), 0
    while strikes < 2 and not done.wait(_INTERVAL):
        now = _waited()
        before, strikes = now, strikes + 1 if now - before > _CROWDED * _INTERVAL else 0
    if strikes < 2 or teams > _MOST_TEAMS:
        return
    parked = [threading.Thread(target=_park, args=(done,), daemon=True) for _ in range(teams)]
    for thread in parked:
        thread.start()
    for thread in parked:
        thread.join()


def _waited() -> float:
    """The seconds that this process's threads have been ready to run with no core to run on."""
    total = 0
    for task in _TASKS.iterdir():
        with suppress(OSError):  # it has just ended, or the kernel keeps no count
            total += int((task / "schedstat").read_text().split()[1])
    return total / 1e9


def _park(done: threading.Event) -> None:
    torch.ones(_PARALLEL_SIZE, device=CPU).add_(1)
    done.wait()
