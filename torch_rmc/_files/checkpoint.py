"""A run's state on disk, so that a stopped run ends exactly as an unbroken one would."""

import hashlib
import time
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from .._decision.rule import Rule
from .._runtime.errors import StorageError
from .._solver.evaluation.course import Ending
from .._solver.evaluation.evaluator import Challenger, Valuation
from .._solver.settings import Settings
from .._solver.state import Findings, Iterate, Plan, State, StepRecord
from .._surrogates.base import Tensors, given_settings, nested, within
from .._surrogates.mlp import MLP
from .._surrogates.names import name_of
from . import files, fingerprint
from .rules import pack, require_same_problem, unpack

_SHORTEST_INTERVAL = 1.0  # seconds
_RUNNING_PER_WRITING = 20
_VALUATION = ("by_path", "earned", "states")


class Checkpoint:
    """Rank 0 alone touches the file, so the ranks need not share a disk."""

    def __init__(self, path: Path, settings: Settings) -> None:
        self.path = path / "checkpoint.safetensors" if path.is_dir() else path
        self.settings, self._due, self._options = settings, 0.0, options(settings)
        self._own_settings = given_settings(settings.surrogate)
        self._fingerprint: Tensors = {}
        self._probed, self._written = (-1, False), False
        self.failure: str | None = None  # of the last write

    def load(self) -> State | None:
        settings = self.settings
        stored: Any = None
        if settings.processes.leads and self.path.exists():
            try:
                stored = files.read(self.path, "checkpoint")
            except StorageError as error:
                stored = error
                if isinstance(error, files.Damaged):
                    stored = StorageError(
                        f"{error}. Delete it to solve from the start, or with the command pass "
                        "--overwrite in place of --resume. A policy that was saved beside it still "
                        "serves as it is"
                    )
        stored = settings.processes.agree(stored)
        if isinstance(stored, StorageError):
            raise stored
        if stored is None:
            return None
        header, tensors = stored
        for name, value in self._options.items():
            if (old := header["options"].get(name)) != value:
                raise StorageError(
                    f"{self.path} belongs to a run with {name}={old}, and this "
                    f"one has {name}={value}. Use the same settings, or another checkpoint"
                )
        for name, old in header.get("surrogate settings", {}).items():
            if (value := self._own_settings.get(name, old)) != old:
                raise StorageError(
                    f"{self.path} belongs to a run whose surrogate had {name}={old}, and this "
                    f"one's has {name}={value}. Use the same settings, or another checkpoint"
                )
        self._written = True
        require_same_problem(self.path, settings.model, header, tensors)
        iterates = {
            name: self._iterate(name, stored_iterate, tensors)
            for name, stored_iterate in header["passes"].items()
        }
        latest = iterates.get("latest")
        best = latest if header["latest is best"] else iterates.get("best")
        records = [StepRecord(**record) for record in header["records"]]
        if (
            best
            and State(Plan(), best).exact
            and type(settings.surrogate) is MLP
            and not settings.auto
        ):
            raise StorageError(
                f"{self.path} belongs to a run with surrogate=auto, which took the table, and this "
                "one has surrogate=mlp. Use the same settings, or another checkpoint"
            )
        rules, unfinished = self._rules("rules", tensors), within("unfinished", tensors)
        return State(Plan(**header["plan"]), best, latest, rules, records, unfinished)

    def _rules(self, name: str, tensors: Tensors) -> list[Rule]:
        return unpack(self.settings.model, self.settings.surrogate, within(name, tensors))

    def _iterate(self, name: str, header: dict[str, Any], tensors: Tensors) -> Iterate:
        valuation = None
        if paths := within(f"{name} price", tensors):
            by_path, *ending = (paths[key].to(self.settings.model.device) for key in _VALUATION)
            rival = header["simple rule"] and Challenger(*header["simple rule"])
            valuation = Valuation(by_path, Ending(*ending), header["miss"], rival)
        records = [StepRecord(**record) for record in header["records"]]
        return Iterate(
            self._rules(name, tensors), records, valuation, Findings(*header["findings"])
        )

    def save_if_due(self, state: State) -> None:
        if time.monotonic() >= self._due:
            self.save(state)

    def save(self, state: State) -> None:
        model, stationary = self.settings.model, self.settings.stationary
        if not self.settings.processes.leads:
            return
        stage = state.plan.index, state.plan.finished
        if self._probed != stage:  # each outer iteration may lead somewhere new
            rules = state.best.rules if state.best else state.rules
            self._fingerprint = fingerprint.take(model, rules, stationary)
            self._probed = stage
        started = time.monotonic()
        header: dict[str, Any] = {
            "problem": fingerprint.outline(model, stationary),
            "names": model.problem.names,
            "options": self._options,
            "surrogate settings": self._own_settings,
            "plan": asdict(state.plan),
            "records": [vars(record) for record in state.records],
            "latest is best": state.latest is state.best,
            "passes": {},
        }
        tensors = nested("rules", pack(state.rules)) | nested("problem", self._fingerprint)
        tensors |= nested("unfinished", state.unfinished)
        best = None if state.best is state.latest else state.best
        for name, whole in (("latest", state.latest), ("best", best)):
            if whole is not None:
                header["passes"][name], own = _stored(name, whole)
                tensors |= own
        try:
            files.write(self.path, "checkpoint", header, tensors)
            self._written, self.failure = True, None
        except OSError as error:  # worth stopping for only while there is no work to lose
            if not self._written:
                raise
            self.failure = f"the checkpoint is out of date, as it could not be written: {error}"
        now = time.monotonic()
        self._due = now + max(_SHORTEST_INTERVAL, _RUNNING_PER_WRITING * (now - started))


def _stored(name: str, whole: Iterate) -> tuple[dict[str, Any], Tensors]:
    header = {"records": [vars(record) for record in whole.records], "findings": whole.findings}
    tensors = nested(name, pack(whole.rules))
    if (valuation := whole.valuation) is None:
        return header, tensors
    paths = dict(zip(_VALUATION, (valuation.by_path, *valuation.ending), strict=True))
    figures = {"miss": valuation.miss, "simple rule": valuation.simple_rule}
    return header | figures, tensors | nested(f"{name} price", paths)


def options(settings: Settings) -> dict[str, Any]:
    """The settings that shape the result, as plain values."""
    surrogate = settings.surrogate
    given: dict[str, Any] = vars(surrogate) if is_dataclass(surrogate) else {}
    # Settings that are unset stay out, so that new ones do not orphan old checkpoints.
    details = [f"{name}={_plain(value)}" for name, value in given.items() if value is not None]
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
        "starts": _digest(settings.model.starts),
        "initial": _digest(*pack(list(settings.initial)).values()),
    }


def _digest(*tensors: Tensor | None) -> str | None:
    content = b"".join(t.cpu().numpy().tobytes() for t in tensors if t is not None)
    return f"#{hashlib.sha256(content).hexdigest()[:8]}" if content else None


def _plain(setting: Any) -> str:
    """A function's repr holds its address. What it answers is checked when the rules are read."""
    return "a function" if callable(setting) and " at 0x" in repr(setting) else repr(setting)


def _design_summary(settings: Settings) -> str:
    placement, design, model = settings.placement, settings.placement.design, settings.model
    if not placement.fixed and design.sites is None and design.replicates is None:
        return design.kind
    digest = hashlib.sha256()
    for k in range(1 if settings.stationary else settings.model.steps):
        digest.update(
            repr([placement.count(name, k, 0) for name in ("sites", "replicates")]).encode()
        )
        if placement.fixed:
            where = placement.box(k, model) if design.points is None else placement.points(k, model)
            digest.update(where.cpu().numpy().tobytes())
    return f"{design.kind} #{digest.hexdigest()[:8]}"
