"""The files of one run."""

import json
import re
import shutil
from ast import literal_eval
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from .._files.files import FORMAT_VERSION, write_atomically
from .._runtime.errors import StorageError, warn
from .._runtime.folders import latest_numbered, new_numbered
from .catalogue import NETWORK

POLICY, CHECKPOINT = "policy.safetensors", "checkpoint.safetensors"
SUMMARY, BOUNDARIES, FIGURES, LOGS = "summary.json", "boundaries.csv", "figures", "tensorboard"
STARTS, _REQUEST, _INPUTS = "starts.csv", "run.json", "inputs.json"


@dataclass(frozen=True)
class Request:
    """What was asked for: the problem's source, its `--set` pairs, the options of `solve`, and
    any data from files."""

    source: str
    settings: list[str]
    options: dict[str, Any]
    inputs: dict[str, Any] = field(default_factory=dict)


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, (json.dumps(content, indent=2, default=repr) + "\n").encode())


def write_request(folder: Path, request: Request) -> None:
    """The user's rows go to a file of their own, so that the rest can be shown without them."""
    asked = {"source": request.source, "settings": request.settings, "options": request.options}
    if request.inputs:
        write_atomically(folder / _INPUTS, json.dumps(request.inputs).encode())
    kept = {"inputs": _INPUTS if request.inputs else {}}
    write_json(folder / _REQUEST, {"format_version": FORMAT_VERSION} | asked | kept)


def read_request(folder: Path) -> Request:
    path = folder / _REQUEST
    if not path.is_file():
        raise FileNotFoundError(f"{folder} is not the folder of a run: it has no {_REQUEST}")
    try:
        content = {"inputs": {}} | json.loads(path.read_bytes())
        newer = content["format_version"] > FORMAT_VERSION
        if content["inputs"] == _INPUTS:
            content["inputs"] = _read_inputs(folder)
        request = None if newer else Request(*(content[key] for key in Request.__annotations__))
    except (ValueError, KeyError, TypeError) as error:
        raise StorageError(f"{path} is damaged: {error!r}") from None
    if request is None:
        raise StorageError(f"{path} has a newer format than this release reads. Upgrade torch-rmc")
    return _with_tables_as_inputs(request) if request.source == NETWORK else request


def _read_inputs(folder: Path) -> dict[str, Any]:
    if not (path := folder / _INPUTS).is_file():
        raise FileNotFoundError(f"{folder} lacks {_INPUTS}, which holds the data of its problem")
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise StorageError(f"{path} is damaged: {error!r}") from None


def _with_tables_as_inputs(request: Request) -> Request:
    """Format 3 kept a network's tables among the `--set` pairs."""
    pairs = dict(pair.split("=", 1) for pair in request.settings)
    tables = {name: literal_eval(pairs.pop(name)) for name in ("stocks", "routes") if name in pairs}
    settings = [f"{key}={value}" for key, value in pairs.items()]
    return replace(request, settings=settings, inputs=request.inputs | tables)


def read_summary(folder: Path) -> dict[str, Any]:
    """Empty if the run was stopped before it wrote one."""
    path = folder / SUMMARY
    try:
        return dict(json.loads(path.read_bytes())) if path.exists() else {}
    except (ValueError, TypeError) as error:
        raise StorageError(f"{path} is damaged: {error!r}") from None


def save_pictures(folder: Path, pictures: dict[str, bytes]) -> None:
    for name, png in pictures.items():
        write_atomically(folder / FIGURES / f"{name}.png", png)


@contextmanager
def dispensable(what: str) -> Iterator[None]:
    """For what can be made again from the policy, and so must not fail the command."""
    try:
        yield
    except (OSError, ValueError, ImportError) as error:
        warn(f"{what} could not be saved: {error}")


def exported(k: int | None) -> str:
    return "rule.pt2" if k is None else f"rule_step{k}.pt2"


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (POLICY, CHECKPOINT, SUMMARY))


def clear(folder: Path) -> None:
    """Remove what a run writes, and nothing else."""
    for name in (SUMMARY, POLICY, CHECKPOINT, BOUNDARIES, STARTS, _INPUTS):
        (folder / name).unlink(missing_ok=True)
    for rule in folder.glob("rule*.pt2"):  # which would pass for the new policy's
        if re.fullmatch(r"rule(_step\d+)?\.pt2", rule.name):
            rule.unlink()
    for log in (folder / LOGS).glob("version_*"):
        shutil.rmtree(log)
    from .. import plots

    for name in plots.__all__:
        (folder / FIGURES / f"{name}.png").unlink(missing_ok=True)


def latest_folder(name: str) -> Path:
    return latest_numbered(Path("runs"), f"{name}-", first=1)


def new_folder(name: str) -> Path:
    return new_numbered(Path("runs"), f"{name}-", first=1)
