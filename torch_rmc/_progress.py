"""One progress bar, which starts afresh at each stage of the work."""

from tqdm import tqdm

from ._team import Team


def progress_bar(wanted: bool | None, team: Team) -> tqdm:
    """By default it shows only on a terminal."""
    hidden = None if wanted is None and team.leads else not (wanted and team.leads)
    return tqdm(disable=hidden, leave=False, unit="step")


def restart(bar: tqdm, stage: str, steps: int) -> None:
    if not bar.disable:
        bar.set_description_str(stage, refresh=False)
        bar.reset(steps)
