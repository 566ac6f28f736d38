"""The arguments of the command. Nothing heavy is imported until they have been read."""

import argparse
import codecs
import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import NoReturn

from .. import __version__
from .._runtime.errors import unknown
from .._runtime.folders import as_path
from .catalogue import DESCRIPTIONS
from .failures import exit_code

_COMMANDS = ("list", "solve", "evaluate", "certify", "act", "backtest", "export")
_MODULES = {"solve": "solving", "certify": "certifying", "act": "acting"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torch-rmc: error: {message} (see {self.prog} --help)\n")


def _lookahead(text: str) -> int | str:
    if text != "full" and not text.isdigit():
        raise argparse.ArgumentTypeError(f"expected a number of steps or 'full', got {text!r}")
    return text if text == "full" else int(text)


def _share(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected 0.001 or 0.1%, got {text!r}") from None


def _encoding(text: str) -> str:
    try:
        return codecs.lookup(text).name
    except LookupError:
        raise argparse.ArgumentTypeError(f"expected one such as cp1251, got {text!r}") from None


def _parser() -> argparse.ArgumentParser:
    about = "Solve stochastic impulse control problems."
    parser = _Parser(prog="torch-rmc", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"torch-rmc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, about: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=about, description=about, allow_abbrev=False)

    command("list", "name the ready-made problems")
    solve = command("solve", "solve a problem, evaluate the policy and store the run")
    add = solve.add_argument
    add("problem", metavar="NAME|FILE.py:NAME", help="a ready-made problem, or one of your own")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a problem parameter")
    for table in ("stocks", "routes"):
        add(f"--{table}", type=as_path, metavar="FILE", help="a table, for the NAME supply_chain")
    add("--sales", type=as_path, metavar="FILE", help="a row for each date and item, likewise")
    recorded = solve.add_mutually_exclusive_group().add_argument
    recorded("--data", type=as_path, metavar="FILE", help="paths, in place of the model's noise")
    recorded("--record", type=as_path, metavar="FILE", help="one long record, likewise")
    add("--held-out", type=_share, default=0.2, metavar="SHARE", help="of those (default 20%%)")
    add("--stride", type=int, default=1, metavar="ROWS", help="between a record's windows")
    add("--starts", type=as_path, metavar="FILE", help="states or products, all to be served")
    add("--initial", type=as_path, metavar="DIR", help="a run of a similar problem, to start from")
    add("--seed", type=int, help="default 0")
    add("--effort", type=float, help="scales all budgets (default 1)")
    add("--surrogate", help="auto (default), mlp, table, spline or gp")
    add("--design", help="auto (default), lattice, uniform, stratified, lhs, sobol or halton")
    add("--lookahead", type=_lookahead, help="a number of steps (default 1), or full")
    add("--stationary", action=argparse.BooleanOptionalAction, help="one rule for all times")
    add("--dtype", help="float64 (default) or float32")
    add("--tolerance", type=_share, metavar="GAP", help="a gap to work down to: 0.001 or 0.1%%")
    add("--time-limit", type=float, metavar="SECONDS", help="work on for at most about this long")
    add("--out", type=as_path, metavar="DIR", help="the run's folder (default: a new one in runs/)")
    again = solve.add_mutually_exclusive_group().add_argument
    again("--resume", action="store_true", help="go on with the run in DIR, or the latest")
    again("--overwrite", action="store_true", help="replace the run in DIR")

    evaluate = command("evaluate", "evaluate a stored run again")
    certify = command("certify", "find how much more than a stored policy any other could earn")
    act = command("act", "print what a stored policy does in each state of a CSV or .xlsx file")
    export = command("export", "write one step's rule as a file that needs only PyTorch")
    backtest = command("backtest", "print what a stored policy would have earned on recorded data")
    for stored in (evaluate, certify, act, backtest, export):
        stored.add_argument("folder", type=as_path, metavar="DIR", help="the run's folder")
        stored.add_argument("--model", metavar="FILE.py:NAME", help="where the model has moved to")
    backtest.add_argument("history", type=as_path, metavar="FILE", help="paths, or a long record")
    backtest.add_argument("--x0", type=float, nargs="+", metavar="X", help="another start")
    for add in (solve.add_argument, backtest.add_argument):
        add("--columns", nargs="+", metavar="NAME", help="those of the data that the step takes")
    for add in (solve.add_argument, backtest.add_argument, act.add_argument):
        add("--encoding", type=_encoding, help="of a file in a legacy code page: cp1251")
        add("--decimal", choices=("point", "comma"), help="the file's decimal mark")
    for add in (solve.add_argument, backtest.add_argument):
        add("--dates", choices=("dmy", "mdy"), help="whether the day or the month comes first")
    for prices in (evaluate, certify):
        prices.add_argument("--seed", type=int, help="of the paths (default: the run's)")
        prices.add_argument("--x0", type=float, nargs="+", metavar="X", help="another start")
    certify.add_argument("--effort", type=float, default=1, help="scales its budgets (default 1)")
    for add in (solve.add_argument, certify.add_argument):
        add("--devices", type=int, default=1, metavar="N", help="processes on this machine")
        add("--no-tensorboard", action="store_true", help="write no TensorBoard logs")
        add("--no-figures", action="store_true", help="save no figures")
        add("--quiet", action="store_true", help="show no progress bar")
    act.add_argument("states", type=as_path, metavar="STATES.csv", help="a row a state, or a stock")
    for add in (act.add_argument, export.add_argument):
        add("--step", type=int, metavar="K", help="needed unless the policy is stationary")
    export.add_argument("--out", type=as_path, metavar="FILE", help="default DIR/rule_stepK.pt2")
    for add in (act.add_argument, backtest.add_argument):
        add("--sheet", metavar="NAME", help="of a workbook, if several could be meant")
    for simulates in (solve, evaluate):
        simulates.add_argument("--paths", type=int, help="for the evaluation (default up to 32768)")
    for runs in (solve, evaluate, certify, act):
        runs.add_argument("--device", default="auto", help="auto (default), cpu, cuda or cuda:N")
    return parser


@contextmanager
def _collector_spared() -> Iterator[None]:
    """For a process of our own. What torch imports lives to the end, and searching it for garbage
    again and again, and at the exit, takes about a second."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = _parser()
    if words and not words[0].startswith("-") and words[0] not in _COMMANDS:
        parser.error(str(unknown("command", words[0], _COMMANDS)))
    arguments = parser.parse_args(words)
    if arguments.command == "list":
        print("\n".join(f"{name:15}{about}" for name, about in DESCRIPTIONS.items()))
        return 0

    def work() -> None:
        with _collector_spared() if argv is None else nullcontext():
            module = import_module(f".{_MODULES.get(arguments.command, 'stored')}", __package__)
        getattr(module, arguments.command)(arguments)

    return exit_code(work, arguments.command)
