"""One progress bar, which starts afresh at each stage of the work."""

import sys
import threading

from tqdm import tqdm

from .processes import Processes


class _Bar(tqdm):
    """Plain tqdm starts a thread, and its lock fixes the start method of `multiprocessing`."""

    monitor_interval = 0


_Bar.set_lock(threading.RLock())


def progress_bar(wanted: bool | None, processes: Processes) -> tqdm:
    """By default it shows on a terminal and in a notebook.

    There it is text too, as a widget needs a package and a front end that may be missing.
    """
    notebook = _in_notebook()
    if wanted is None and notebook:
        wanted = True
    hidden = None if wanted is None and processes.leads else not (wanted and processes.leads)
    output = sys.stdout if notebook else sys.stderr  # a program with no console has neither
    return _Bar(disable=output is None or hidden, leave=False, unit="step", file=output)


def restart(bar: tqdm, stage: str, steps: int) -> None:
    if not bar.disable:
        bar.set_description_str(stage, refresh=False)
        bar.reset(steps)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
