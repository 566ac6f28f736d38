"""`torch-rmc act`."""

import sys
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import torch

from .._model.display import abridged
from .._model.networks import shipments_of
from .._model.tables import folded
from .._policies.policy import Policy, decided, model_of, rule_of
from .._reports.frames import named_amounts
from .._runtime.memory import rarely_collecting
from .inputs import tell
from .options import Options
from .stored import load, step_of
from .tables.sheets import naming
from .tables.states import StatesFile, states_in
from .tables.stocks import state_in
from .tables.table import read_table
from .writing import as_text, in_full

_BATCH = 2**14


@rarely_collecting()
def act(arguments: Namespace) -> None:
    policy, _ = load(arguments, arguments.device)
    names, shipments = model_of(policy).names, shipments_of(policy.problem)
    if hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # a legacy code page would lose carried text
    with naming(arguments.states):
        options, given = Options.of(arguments), names.given or ()
        stocks = list(shipments.stocks) if shipments else []
        table = read_table(arguments.states, options, given, names.dim == 1)
        place = table.holding(stocks) if stocks and not table.places(given) else None
        if place is None:
            file = states_in(table, names)
        else:
            state = state_in(table, place, stocks, given)
    tell(table.notes)
    if place is None:
        _print_states(policy, step_of(policy, arguments), file)
    else:
        _print_routes(policy, arguments.step or 0, state)


def _print_routes(policy: Policy, k: int, state: np.ndarray) -> None:
    shipments = shipments_of(policy.problem)
    assert shipments is not None
    amounts = decided(policy, k, model_of(policy).states("states", state[None]))[1][0] + 0.0
    print("source,target,amount")
    for route, amount in zip(shipments.routes, amounts.tolist(), strict=True):
        print(*as_text([route.source or "outside", route.target]), in_full([amount]), sep=",")


def _print_states(policy: Policy, k: int, file: StatesFile) -> None:
    model, notes = model_of(policy), []
    x = model.states("states", torch.from_numpy(file.states))
    moves, amounts = decided(policy, k, x)
    z, acts = moves.cpu().numpy(), model.acts(moves).cpu().numpy()
    shipped = named_amounts(model, amounts)
    others = [[in_full([size]) for size in sizes.tolist()] for sizes in shipped.values()]
    labels = [label + "_input" * (label in shipped) for label in file.other_labels]
    file = file._replace(other_labels=[*shipped, *labels], others=others + file.others)
    print(",".join(_header(model.dim, file.other_labels)))
    sys.stdout.writelines(_lines(file, z, acts))
    if model.names.given and model.dim > 1:
        pairs = (f"_{i} is {name}" for i, name in enumerate(model.names.given))
        notes.append(f"in the output, {abridged(pairs)}")
    if outside := sum(int(rule_of(policy, k).q.outside(part).sum()) for part in x.split(_BATCH)):
        notes.append(f"{outside} of {len(x)} states lie outside the region trained at step {k}")
    tell(notes)


def _header(dim: int, others: list[str]) -> list[str]:
    def columns(name: str) -> list[str]:
        return [name] if dim == 1 else [f"{name}_{i}" for i in range(dim)]

    header = [*columns("state"), "action", *columns("impulse"), *columns("target")]
    return header + as_text([label + "_input" * (folded(label) in header) for label in others])


def _lines(file: StatesFile, z: np.ndarray, acts: np.ndarray) -> Iterator[str]:
    """Most states wait, and their numbers are written out once."""
    dim = z.shape[1]
    zeros = ",0" * dim
    for start in range(0, len(z), _BATCH):
        rows = slice(start, start + _BATCH)
        x, moves = file.states[rows] + 0.0, z[rows] + 0.0  # which leaves no negative zero
        states = list(map(in_full, x.tolist()))
        lines = [f"{state},wait{zeros},{state}" for state in states]
        acting = np.flatnonzero(moves.any(1))
        deeds = np.hstack([moves[acting], x[acting] + moves[acting]]).tolist()
        for row, deed in zip(acting.tolist(), deeds, strict=True):
            lines[row] = f"{states[row]},{'act' if acts[start + row] else 'wait'},{in_full(deed)}"
        cells = zip(lines, *(column[rows] for column in file.others), strict=True)
        yield "\n".join(map(",".join, cells)) + "\n"
