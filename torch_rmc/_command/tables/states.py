"""A state a row, with the file's other columns carried along."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._model.display import abridged
from ..._model.names import Names
from ..._model.tables import misplaced
from ..options import Options
from ..writing import as_text
from .numbers import LineError, normalised
from .sheets import naming
from .table import Table, ends_in_a_sum, read_table


class StatesFile(NamedTuple):
    states: np.ndarray
    other_labels: list[str]
    others: list[list[str]]  # by column, ready to be written
    notes: list[str]


def read_states(path: Path, names: Names, options: Options) -> StatesFile:
    with naming(path):
        return states_in(read_table(path, options, names.given or (), names.dim == 1), names)


def states_in(table: Table, names: Names) -> StatesFile:
    places = table.places(names.given or ()) or _by_position(table, names)
    states, notes = table.numbers(places), table.notes
    carried = [i for i in table.rows if i not in places]
    others = {i: as_text(table.rows[i].tolist()) for i in carried}
    others = {i: cells for i, cells in others.items() if table.labels[i].strip() or any(cells)}
    if table.blank:
        lines = abridged(map(str, table.blank))
        notes.append(f"blank rows between the states were skipped, at line {lines}")
    guessed = table.sheet.guessed_encoding
    if guessed and not all("".join(cells).isascii() for cells in others.values()):
        notes.append(f"text was read as {guessed}. If it is not, pass --encoding")
    if ends_in_a_sum(states):
        notes.append("the last row is the sum of those above. It was read as a state all the same")
    return StatesFile(states, [table.labels[i] for i in others], list(others.values()), notes)


def _by_position(table: Table, names: Names) -> list[int]:
    """The file must then hold the coordinates and nothing else."""
    filled = [i for i in table.rows if table.labels[i].strip() or (table.text(i) != "").any()]
    places = list(range(filled[0], filled[-1] + 1))
    if len(places) != names.dim:
        line = table.rows.index[(table.text(places[-1]) != "").argmax()]
        cells = [table.rows.at[line, i].strip() for i in places]
        hint = f". A header can pick out {abridged(names.given)}" if names.given else ""
        got = f"{len(cells)} column{'s' * (len(cells) > 1)} {cells}"
        raise LineError(line, f"got {got}, and the state has dimension {names.dim}{hint}")
    if names.given and table.header:
        if cause := misplaced([normalised(table.labels[i]).strip() for i in places], names.given):
            raise LineError(table.header, f"the header {cause}")
        table.notes.append(
            "the header names none of the coordinates, so the columns are read by position, as "
            + abridged(names.given)
        )
    return places
