"""From a name or a user's file, and `--set` values, to a `Problem`."""

import ast
import inspect
import sys
import types
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from .. import problems
from .._model.problem import Problem
from .._runtime.errors import unknown
from .._runtime.folders import as_path
from .catalogue import DESCRIPTIONS, NETWORK
from .failures import USER_FILES
from .networks import TABLES, network
from .run_folder import Request

_BUILT_IN = [*DESCRIPTIONS, NETWORK]
_WORDS = {"true": True, "false": False, "none": None}


class MissingModel(FileNotFoundError):
    """The model file is not where it was said to be."""


def parse_settings(pairs: list[str]) -> dict[str, Any]:
    settings = {}
    for pair in pairs:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not key or not equals or not text:
            raise ValueError(f"--set expects KEY=VALUE, got {pair!r}")
        try:
            settings[key] = (
                _WORDS[text.lower()] if text.lower() in _WORDS else ast.literal_eval(text)
            )
        except (ValueError, SyntaxError):
            settings[key] = text
    return settings


def absolute(source: str) -> str:
    """The source in a form that holds from any folder."""
    if source in _BUILT_IN:
        return source
    file, name = _split(source)
    return f"{as_path(file).resolve()}:{name}"


def file_of(source: str) -> tuple[Path, str] | None:
    """And the name in it. `None` for a ready-made problem."""
    return None if source in _BUILT_IN else _split(source)


def short_name(source: str) -> str:
    return source if source in _BUILT_IN else _split(source)[0].stem


def load_problem(source: str, request: Request) -> Problem:
    """With the request's parameters and tables, but without its recorded noise."""
    tables = {name: request.inputs[name] for name in TABLES if name in request.inputs}
    made: Any = partial(network, **tables) if source == NETWORK else None
    settings = parse_settings(request.settings)
    if made is None:
        made = getattr(problems, source) if source in _BUILT_IN else _from_file(*_split(source))
    if callable(made):
        _check_settings(source, made, settings)
        made = made(**settings)
    elif settings and isinstance(made, Problem):
        raise ValueError(f"{source} is a fixed Problem: --set needs a function that makes one")
    if not isinstance(made, Problem):
        raise TypeError(f"{source} gave a {type(made).__name__}, expected a Problem")
    return made


def _split(source: str) -> tuple[Path, str]:
    file, _, name = (source + ":problem" * source.endswith(".py")).rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(f"{unknown('problem', source, _BUILT_IN)}; or give FILE.py:NAME")
    return Path(file), name


def _from_file(file: Path, name: str) -> Any:
    if not (file := as_path(file)).is_file():
        raise MissingModel(f"{file}: there is no such model file")
    path = str(file.resolve())
    USER_FILES.add(path)
    module = sys.modules["_torch_rmc_model"] = types.ModuleType("_torch_rmc_model")
    module.__file__ = path
    sys.path.insert(0, str(Path(path).parent))  # as for a script, so it can import its neighbours
    content = file.read_bytes()
    text = content.decode("utf-16") if content[:2] in (b"\xff\xfe", b"\xfe\xff") else content
    exec(compile(text, path, "exec"), vars(module))
    if not hasattr(module, name):
        usable = (
            key
            for key, value in vars(module).items()
            if isinstance(value, Problem | types.FunctionType)
        )
        raise unknown(f"name in {file}:", name, usable)
    return getattr(module, name)


def _check_settings(source: str, make: Callable[..., Any], settings: dict[str, Any]) -> None:
    parameters = inspect.signature(make).parameters
    named = {k: p for k, p in parameters.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    for key, value in settings.items():
        if key not in named and not open_ended:
            raise unknown("--set key", key, named)
        default = named[key].default if key in named else None
        if isinstance(default, int | float) and isinstance(value, str | tuple):
            wanted = "true or false" if isinstance(default, bool) else "a number, such as 0.3"
            raise ValueError(f"--set {key} expects {wanted}, got {value!r}")
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in settings:
            raise ValueError(f"{source} needs --set {key}=VALUE")
