"""The processes that share a run. One alone needs no Lightning."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from .tensors import resolve_device

if TYPE_CHECKING:
    from lightning.fabric import Fabric

T = TypeVar("T")
_FEWEST_TO_SPLIT = 1024  # rows for each rank: fewer take less time than an exchange


@dataclass(frozen=True)
class Processes:
    fabric: Fabric | None = None

    def __post_init__(self) -> None:
        if self.fabric is None:
            return
        if not hasattr(self.fabric, "all_gather"):
            raise TypeError(f"fabric must be a Lightning Fabric, got {type(self.fabric).__name__}")
        wanted = getattr(self.fabric.strategy, "num_processes", 1)
        if max(wanted, self.size) > 1 and not torch.distributed.is_initialized():
            raise ValueError("fabric has not been launched: call fabric.launch() first")

    @property
    def size(self) -> int:
        return self.fabric.world_size if self.fabric else 1

    @property
    def rank(self) -> int:
        return self.fabric.global_rank if self.fabric else 0

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def device(self, asked: str | torch.device | None) -> str | torch.device | None:
        """A fabric's own, if there is one."""
        if self.fabric is None:
            return asked
        if asked not in (None, "auto") and resolve_device(asked).type != self.fabric.device.type:
            raise ValueError(f"device is {asked!r}, but the fabric runs on {self.fabric.device}")
        return self.fabric.device

    def share(self, count: int) -> int:
        """This rank's part of `count` things."""
        return len(range(self.rank, count, self.size))

    def mine(self, rows: Tensor) -> Tensor:
        """This rank's part of rows that every rank holds. `gather` restores their order."""
        return rows.tensor_split(self.size)[self.rank]

    def mapped(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """`function(rows)`, for rows that every rank holds. Each works out its own part."""
        if self.size == 1 or len(rows) < _FEWEST_TO_SPLIT * self.size:
            return function(rows)
        parts = rows.tensor_split(self.size)
        return self._joined(function(parts[self.rank]), [len(part) for part in parts])

    def gather(self, rows: Tensor) -> Tensor:
        """Every rank's rows, in rank order. The ranks may hold different numbers of them."""
        if self.size == 1:
            return rows
        count = torch.tensor([len(rows)], device=rows.device)
        return self._joined(rows, torch.cat(self._from_all(count)).tolist())

    def _joined(self, rows: Tensor, counts: list[int]) -> Tensor:
        padded = rows.new_zeros(max(counts), *rows.shape[1:])
        padded[: len(rows)] = rows
        parts = self._from_all(padded)
        return torch.cat([part[:count] for part, count in zip(parts, counts, strict=True)])

    def _from_all(self, part: Tensor) -> list[Tensor]:
        parts = [torch.empty_like(part) for _ in range(self.size)]
        torch.distributed.all_gather(parts, part)
        return parts

    def total(self, part: Tensor) -> Tensor:
        """The sum over ranks. It overwrites `part`."""
        if self.size > 1:
            torch.distributed.all_reduce(part)
        return part

    def agree(self, value: T) -> T:
        """Rank 0's value. Every choice that steers a run goes through here, or ranks could part."""
        if self.fabric is None or self.size == 1:
            return value
        return self.fabric.broadcast(value)


ALONE = Processes()
