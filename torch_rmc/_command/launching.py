"""Several processes for one run: started by Fabric, or joined if torchrun has started them."""

import logging
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from typing import Any

import torch

from .._model.arguments import whole
from .._runtime.tensors import resolve_device
from .failures import exit_code

_SILENCE_LIMIT = timedelta(minutes=5)  # then a rank that does not answer counts as lost


def _under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def leads() -> bool:
    """Whether this is rank 0, which is known before the processes meet."""
    return not _under_torchrun() or os.environ["RANK"] == "0"


def layout(device: str, devices: int) -> tuple[int, int, str]:
    """The processes on each machine, the machines, and the kind of device."""
    place, local, nodes = resolve_device(device), whole("--devices", devices), 1
    if _under_torchrun():
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // local
    if device == "auto" and local > torch.cuda.device_count():
        return local, nodes, "cpu"
    if place.type == "cuda" and local > 1:
        if place.index is not None:
            raise ValueError(f"several processes cannot share {device}: use --device cuda")
        resolve_device(f"cuda:{local - 1}")
    return local, nodes, place.type


def launched(work: Callable[[Any], None], arguments: Namespace) -> bool:
    """Whether several processes were asked for. Each has then done `work(fabric)`."""
    local, nodes, kind = layout(arguments.device, arguments.devices)
    if local * nodes == 1:
        return False
    from lightning.fabric import Fabric
    from lightning.fabric.plugins.environments import LightningEnvironment, TorchElasticEnvironment
    from lightning.fabric.strategies import DDPStrategy

    if nodes == 1 and sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    os.environ.setdefault("OMP_NUM_THREADS", str(max(1, torch.get_num_threads() // local)))
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    joins = _under_torchrun()
    fabric = Fabric(
        accelerator=kind,
        strategy=DDPStrategy(timeout=_SILENCE_LIMIT, start_method="popen" if joins else "spawn"),
        plugins=TorchElasticEnvironment() if joins else LightningEnvironment(),
        devices=local,
        num_nodes=nodes,
    )
    try:
        fabric.launch(partial(_as_a_rank, work, arguments.command))
    except torch.multiprocessing.ProcessExitedException as error:
        if error.exit_code > 0:  # it has said why
            sys.exit(error.exit_code)
        raise OSError(f"lost contact with another process: {error}") from None
    return True


def _as_a_rank(work: Callable[[Any], None], command: str, fabric: Any) -> None:
    if code := exit_code(partial(work, fabric), command):
        sys.exit(code)
