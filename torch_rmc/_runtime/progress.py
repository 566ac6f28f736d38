"""One progress bar, which starts afresh at each stage of the work."""

import sys

from tqdm import tqdm

from .processes import Processes


def progress_bar(wanted: bool | None, processes: Processes) -> tqdm:
    """By default it shows on a terminal and in a notebook.

    There it is text too, as a widget needs a package and a front end that may be missing.
    """
    notebook = _in_notebook()
    if wanted is None and notebook:
        wanted = True
    hidden = None if wanted is None and processes.leads else not (wanted and processes.leads)
    return tqdm(disable=hidden, leave=False, unit="step", file=sys.stdout if notebook else None)


def restart(bar: tqdm, stage: str, steps: int) -> None:
    if not bar.disable:
        bar.set_description_str(stage, refresh=False)
        bar.reset(steps)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
