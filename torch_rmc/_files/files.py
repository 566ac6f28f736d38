"""One versioned safetensors file with a JSON header, written whole or not at all."""

import glob
import hashlib
import json
import os
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from .._runtime.errors import StorageError
from .._runtime.tensors import CPU
from .._surrogates.base import Tensors
from .migrate import migrated

FORMAT_VERSION = 4
_ABANDONED = 3600  # seconds, after which a partial file has no writer


class Damaged(StorageError):
    pass


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _discard_partial_files(path)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.errno:  # a full disk names no file, and other errors name the partial one
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        with suppress(OSError):
            partial.unlink()


def _discard_partial_files(path: Path) -> None:
    """Remove what writers of `path` left behind when they were killed."""
    for partial in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        with suppress(OSError):
            if time.time() - partial.stat().st_mtime > _ABANDONED:
                partial.unlink()


def on_cpu(tensors: Tensors) -> Tensors:
    """Copies, as `contiguous()` would leave a single element with its old stride."""
    return {
        name: torch.empty(t.shape, dtype=t.dtype, device=CPU).copy_(t.detach())
        for name, t in tensors.items()
    }


def write(path: Path, kind: str, header: dict[str, Any], tensors: Tensors) -> None:
    copies = on_cpu(tensors)
    text = json.dumps(header)
    metadata = {
        "format": f"torch-rmc {kind}",
        "format_version": str(FORMAT_VERSION),
        "header": text,
        "sha256": _digest(text, copies),
    }
    write_atomically(path, safetensors.torch.save(copies, metadata))


def read(path: Path, kind: str) -> tuple[dict[str, Any], Tensors]:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: there is no such {kind} file")
    try:
        with CPU, safetensors.safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except safetensors.SafetensorError as error:
        raise Damaged(f"{path} is cut off, damaged or not a {kind} file ({error})") from None
    if metadata.get("format") != f"torch-rmc {kind}":
        held = metadata.get("format", "other data")
        raise StorageError(f"{path} is not a torch-rmc {kind}: it holds {held}")
    version = metadata.get("format_version", "")
    if version.isdigit() and int(version) > FORMAT_VERSION:
        raise StorageError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade torch-rmc"
        )
    if not version.isdigit() or metadata.get("sha256") != _digest(
        metadata.get("header", ""), tensors
    ):
        raise Damaged(f"{path} is damaged: its contents do not match their checksum")
    return migrated(kind, int(version), json.loads(metadata["header"]), tensors)


def _digest(header: str, tensors: Tensors) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
