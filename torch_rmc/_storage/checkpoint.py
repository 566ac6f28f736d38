"""A run's state on disk, so that a stopped run ends exactly as an unbroken one would."""

import hashlib
import time
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

from .._errors import StorageError
from .._solver.backward import StepRecord
from .._solver.settings import Settings
from .._solver.state import Plan, State
from .._surrogates.base import Tensors, nested, within
from .._surrogates.names import name_of
from . import files, fingerprint
from .rules import pack, require_same_problem, unpack

_SHORTEST_INTERVAL = 1.0  # seconds
_RUNNING_PER_WRITING = 20


class Checkpoint:
    """Rank 0 alone touches the file, so the ranks need not share a disk."""

    def __init__(self, path: Path, settings: Settings) -> None:
        self.path = path / "checkpoint.safetensors" if path.is_dir() else path
        self.settings, self._due, self._options = settings, 0.0, options(settings)
        self._fingerprint: Tensors = {}

    def load(self) -> State | None:
        settings = self.settings
        stored: Any = None
        if settings.team.leads and self.path.exists():
            files.discard_partial_files(self.path)
            try:
                stored = files.read(self.path, "checkpoint")
            except StorageError as error:
                stored = error
        stored = settings.team.agree(stored)
        if isinstance(stored, StorageError):
            raise stored
        if stored is None:
            return None
        header, tensors = stored
        for name, value in self._options.items():
            if header["options"][name] != value:
                raise StorageError(
                    f"{self.path} belongs to a run with {name}={header['options'][name]}, and this "
                    f"one has {name}={value}. Use the same settings, or another checkpoint"
                )
        require_same_problem(self.path, settings.model, header, tensors)
        guide, rules = (
            unpack(settings.model, settings.surrogate, within(part, tensors))
            for part in ("guide", "rules")
        )
        records = [StepRecord(**record) for record in header["records"]]
        return State(Plan(**header["plan"]), guide, rules, records)

    def save_if_due(self, state: State) -> None:
        if time.monotonic() >= self._due:
            self.save(state)

    def save(self, state: State) -> None:
        model, stationary = self.settings.model, self.settings.stationary
        if not self.settings.team.leads:
            return
        self._fingerprint = self._fingerprint or fingerprint.take(model, [], stationary)
        started = time.monotonic()
        header = {
            "problem": fingerprint.outline(model, stationary),
            "options": self._options,
            "plan": asdict(state.plan),
            "records": [vars(record) for record in state.records],
        }
        tensors = nested("guide", pack(state.guide)) | nested("rules", pack(state.rules))
        files.write(self.path, "checkpoint", header, tensors | nested("problem", self._fingerprint))
        now = time.monotonic()
        self._due = now + max(_SHORTEST_INTERVAL, _RUNNING_PER_WRITING * (now - started))


def options(settings: Settings) -> dict[str, Any]:
    """The settings that shape the result, as plain values."""
    surrogate = settings.surrogate
    given: dict[str, Any] = vars(surrogate) if is_dataclass(surrogate) else {}
    # Settings that are unset stay out, so that new ones do not orphan old checkpoints.
    details = [f"{name}={value!r}" for name, value in given.items() if value is not None]
    return {
        "seed": settings.seed,
        "effort": settings.effort,
        "steps": settings.model.steps,
        "surrogate": f"{name_of(surrogate)}({', '.join(details)})",
        "design": _design_summary(settings),
        "lookahead": settings.lookahead,
        "stationary": settings.stationary,
        "z_hat": settings.z_hat,
        "variance_reduction": settings.variance_reduction,
        "control_variate": settings.control_variate,
        "dtype": str(settings.model.dtype).removeprefix("torch."),
    }


def _design_summary(settings: Settings) -> str:
    design, x0 = settings.design, settings.model.x0
    if not design._placed and design.sites is None and design.replicates is None:
        return design.kind
    digest = hashlib.sha256()
    for k in range(1 if settings.stationary else settings.model.steps):
        digest.update(
            repr([design._count(name, k, 0) for name in ("sites", "replicates")]).encode()
        )
        if design._placed:
            where = design._box(k, x0) if design.points is None else design._points(k, x0)
            digest.update(where.cpu().numpy().tobytes())
    return f"{design.kind} #{digest.hexdigest()[:8]}"
