"""Where each coordinate is left alone, with the others as they usually are."""

import torch
from torch import Tensor

from .._decision.rule import Rule
from .._model.boundaries import find_runs, interval_in_words
from .._model.refusals import Refusal
from .._runtime.tensors import middle

_SCAN = 129


def no_trade_bands(rule: Rule, x: Tensor, z: Tensor) -> list[str]:
    """One line, or none. `x` and `z` are a sample of the rule's states and its impulses there."""
    model, waits = rule.q.model, ~(z != 0).any(1)
    usual, phrases = middle(x[waits] if waits.any() else x), []
    own = {i for move in model.moves for i in move.coords}
    for i in sorted(own & set((z != 0).any(0).nonzero()[:, 0].tolist())):
        with Refusal():  # the model need not answer for such a mixture
            phrases += _band(rule, usual, x[:, i], i)
    lead = "with the others as usual, there is no move in "
    return [lead + "; in ".join(phrases)] if phrases else []


def _band(rule: Rule, usual: Tensor, seen: Tensor, i: int) -> list[str]:
    """None for a slot that is always empty, or if no edge is found."""
    if seen.min() == seen.max():
        return []

    def left_alone(values: Tensor) -> Tensor:
        x = usual.repeat(len(values), 1)
        x[:, i] = values
        return (rule.decide(x).z[:, i] == 0).to(x)

    scan = rule.q.region.diagonal(_SCAN)[:, i]
    scan = torch.cat([scan, torch.stack(seen.aminmax())]).sort().values
    runs = find_runs(left_alone, scan, whole := bool((seen.frac() == 0).all()))
    middle = float(usual[i])
    run = min(runs, key=lambda run: max(run.first - middle, middle - run.last), default=None)
    if run is None or (words := interval_in_words(run, scan, whole)) == "always":
        return []
    return [f"{rule.q.model.names.label(i)} {words}"]
