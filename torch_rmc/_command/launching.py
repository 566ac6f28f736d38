"""Starting or joining the processes of a run.

It takes all of torchrun's variables to make a process one of many: SLURM's or a stray `RANK` don't.
"""

from __future__ import annotations

import atexit
import logging
import os
import socket
import subprocess
import sys
import threading
import time
from argparse import Namespace
from datetime import timedelta
from typing import TYPE_CHECKING

import torch

from .._model.arguments import whole
from .._runtime.tensors import resolve_device

if TYPE_CHECKING:
    from lightning.fabric import Fabric

SILENCE_LIMIT = timedelta(minutes=5)  # then a rank that does not answer counts as lost
_GRACE = 10  # seconds in which the processes may end by themselves
_GROUP = ("RANK", "LOCAL_RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")


def _in_group() -> bool:
    return all(name in os.environ for name in _GROUP)


def leads() -> bool:
    """Whether this is rank 0, which is known before the processes meet."""
    return not _in_group() or os.environ["RANK"] == "0"


def layout(device: str, devices: int) -> tuple[int, int, str]:
    """The processes on each machine, the machines, and the kind of device."""
    place, local, nodes = resolve_device(device), whole("--devices", devices), 1
    if _in_group():
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // local
    if device == "auto" and local > torch.cuda.device_count():
        return local, nodes, "cpu"
    if place.type == "cuda" and local > 1:
        if place.index is not None:
            raise ValueError(f"several processes cannot share {device}: use --device cuda")
        resolve_device(f"cuda:{local - 1}")
    return local, nodes, place.type


def launch(arguments: Namespace) -> Fabric | None:
    local, nodes, kind = layout(arguments.device, arguments.devices)
    if local * nodes == 1:
        return None
    if nodes == 1 and sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, torch.get_num_threads() // local))
        os.environ["OMP_NUM_THREADS"] = str(torch.get_num_threads())
    if not _in_group():
        _start_others(arguments.words, local)
    from lightning.fabric import Fabric
    from lightning.fabric.plugins.environments import TorchElasticEnvironment
    from lightning.fabric.strategies import DDPStrategy

    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    backend = "nccl" if kind == "cuda" and torch.distributed.is_nccl_available() else "gloo"
    fabric = Fabric(
        accelerator=kind,
        strategy=DDPStrategy(timeout=SILENCE_LIMIT, process_group_backend=backend),
        plugins=TorchElasticEnvironment(),
        devices=local,
        num_nodes=nodes,
    )
    fabric.launch()
    return fabric


def _start_others(words: list[str], count: int) -> None:
    """As modules. Lightning would run `sys.argv[0]` again, which on Windows is no Python file."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def variables(rank: int) -> dict[str, str]:
        values = rank, rank, count, count, "127.0.0.1", port
        return dict(zip(_GROUP, map(str, values), strict=True)) | {"GROUP_RANK": "0"}

    os.environ.update(variables(0))
    command = [sys.executable, "-P", "-m", "torch_rmc", *words]
    shared = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    others = [subprocess.Popen(command, env=shared | variables(i)) for i in range(1, count)]
    atexit.register(_end, others)
    threading.Thread(target=_watch, args=(others,), daemon=True).start()


def _watch(others: list[subprocess.Popen[bytes]]) -> None:
    """A process that dies before they have met would leave the rest waiting."""
    while not (codes := [process.returncode for process in others if process.poll()]):
        time.sleep(0.5)
    time.sleep(_GRACE)
    print(
        f"torch-rmc: error: lost contact with another process, which ended with code {codes[0]}",
        file=sys.stderr,
        flush=True,
    )
    _end(others)
    os._exit(1)


def _end(others: list[subprocess.Popen[bytes]]) -> None:
    for process in others:
        process.kill()
