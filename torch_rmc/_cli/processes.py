"""Starting or joining the processes of a run."""

from __future__ import annotations

import logging
import os
import sys
from datetime import timedelta
from typing import TYPE_CHECKING

import torch

from .._model.arguments import whole
from .._runtime import resolve_device

if TYPE_CHECKING:
    from lightning_fabric import Fabric

SILENCE_LIMIT = timedelta(minutes=5)  # then a rank that does not answer counts as lost


def leads() -> bool:
    """Whether this is rank 0, which is known before the processes meet."""
    return os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0")) == "0"


def layout(device: str, devices: int) -> tuple[int, int]:
    """The processes on each machine, and the machines."""
    place, local, nodes = resolve_device(device), whole("--devices", devices), 1
    if "LOCAL_WORLD_SIZE" in os.environ:  # started by torchrun
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // local
    if place.type == "cuda" and local > 1:
        if place.index is not None:
            raise ValueError(f"several processes cannot share {device}: use --device cuda")
        resolve_device(f"cuda:{local - 1}")
    return local, nodes


def launch(device: str, devices: int) -> Fabric | None:
    local, nodes = layout(device, devices)
    if local * nodes == 1:
        return None
    from lightning_fabric import Fabric
    from lightning_fabric.strategies import DDPStrategy

    logging.getLogger("lightning_fabric").setLevel(logging.WARNING)
    if nodes == 1 and sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, torch.get_num_threads() // local))
        os.environ["OMP_NUM_THREADS"] = str(torch.get_num_threads())
    strategy = DDPStrategy(timeout=SILENCE_LIMIT)
    fabric = Fabric(
        accelerator=resolve_device(device).type, strategy=strategy, devices=local, num_nodes=nodes
    )
    fabric.launch()
    return fabric
