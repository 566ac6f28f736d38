"""From a trained pilot to one rule for each step."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._decision.proposal import Proposal
from ..._decision.region import Region
from ..._decision.rule import Rule
from ..._runtime.errors import DivergedError
from ..._surrogates.warp import Warp
from ..state import StepRecord
from .exploration import Exploration
from .q_labels import backed_up, explored
from .settings import Phase
from .training import Pilot

_MORE_PATHS = 4  # than a round has
_CLEAR = 0.25  # a logit, in fees, that no rounding turns


def finished(pilot: Pilot, seconds: float) -> tuple[list[Rule], list[StepRecord]]:
    """Fresh paths give the region, the fit's error, and the constant of each step that training
    left out. The records are in the order of a backward sweep."""
    actor, model, steps, tuning = pilot.actor, pilot.model, pilot.steps, pilot.tuning
    rng, x = pilot.settings.shared_stream("finish"), pilot.x.repeat(_MORE_PATHS, 1)
    halfway = Phase(*tuning.phase(tuning.rounds // 2, x))
    paths = explored(actor, steps, x, Exploration(tuning, halfway, rng))
    count = 1 if steps.stationary else len(steps)
    labels = backed_up(actor, steps, paths.y, model.discount, rng).view(count, -1)
    misses = labels - actor.q_hat(steps.index, paths.y).view(count, -1)
    acts = model.acts(paths.y - paths.x).view(count, -1).to(misses)
    figures = torch.stack([misses.mean(1), misses.var(1), labels.var(1), acts.mean(1)], 1)
    if not pilot.settings.processes.agree(bool(figures.isfinite().all())):
        raise DivergedError
    region = Region.around(torch.cat([paths.x, paths.y]), Warp.straight(model.x0))
    rules, records, level = list[Rule](), [], 0.0
    for k, (rise, loss, variance, acting) in reversed(list(enumerate(figures.tolist()))):
        model.require_sense(k, paths.x.view(count, -1, model.dim)[k])
        level = 0 if steps.stationary else rise + model.discount * level
        rule = actor.rule(k, region, level)
        if pilot.certain and pilot.shown:
            rule = _pinned(rule, pilot.shown.x[k], pilot.shown.amounts[k])
        loss, value = loss / (variance or 1), float(rule.value(model.x0[None]))
        work = pilot.done * tuning.q_updates // count, seconds / count
        records.append(StepRecord(k, loss, loss, 0, 0, *work, value, acting, 0, 0, variance**0.5))
        rules.insert(0, rule)
    return rules, records


def _pinned(rule: Rule, x: Tensor, sizes: Tensor) -> Rule:
    """Z-hat's outputs, shifted by what they still miss of the plan's sizes in the plan's state."""
    (proposal,) = rule.maximisers
    assert isinstance(proposal, Proposal)
    (wanted,), (logits,) = proposal.proposed(x[None])
    opened = proposal.gates @ (sizes != 0).to(sizes) > 0
    # A column that is to stay at zero must do so whatever the rounding.
    signs, slack = sizes.new_tensor(proposal.move.signs), 1e-4 * proposal.network.scaling.y_scale
    idle = signs * (signs * wanted).minimum(-slack[: len(sizes)])
    gated = (~opened).to(sizes) @ proposal.gates > 0
    sizes = sizes.where(sizes != 0, wanted.where(gated, idle))
    aims = torch.cat([sizes, logits.clamp(min=_CLEAR).where(opened, logits.clamp(max=-_CLEAR))])
    network = proposal.network.shifted(aims - torch.cat([wanted, logits]))
    return Rule(rule.q, [replace(proposal, network=network)], piloted=True)
