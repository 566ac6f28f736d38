"""A problem of unrelated blocks: each is solved alone, and their rules are joined."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import torch

from .._decision.joined import JoinedRule
from .._decision.rule import Rule
from .._files.rules import pack, unpack
from .._model.display import abridged
from .._model.model import Block
from .._solver.evaluation.diagnostics import Diagnostics
from .._solver.recipe import Recipe
from .._solver.settings import Settings
from .._solver.state import Findings, Iterate, Plan, State, StepRecord
from .._surrogates.base import nested, within

Solve = Callable[[Recipe], tuple[list[Rule], float, Diagnostics]]  # with the values' offset


def by_blocks(
    recipe: Recipe, state: State, solve: Solve, on_block: Callable[[State, int], None]
) -> State:
    """A finished run of one outer iteration. `on_block` sees a state from which it can go on, and
    the number of blocks that are done."""
    settings, model, done = recipe.settings, recipe.model, dict(state.unfinished)
    effort, solved = settings.effort * 2**state.plan.retries, []
    for i, block in enumerate(model.blocks):
        if (stored := done.get(f"{i}.figures")) is None:
            rules, offset, figures = solve(Recipe.of(_settings_for(settings, i, block, effort)))
            text = json.dumps([offset, asdict(figures)]).encode()
            done |= nested(f"{i}.rules", pack(rules))
            done[f"{i}.figures"] = torch.tensor(list(text), dtype=torch.uint8, device="cpu")
        else:
            rules = unpack(block.model, settings.surrogate, within(f"{i}.rules", done))
            offset, header = json.loads(bytes(stored.tolist()))
            figures = Diagnostics.restore(header)
        solved.append((rules, offset, figures))
        on_block(replace(state, unfinished=dict(done)), i + 1)
    by_block, offsets, diagnostics = zip(*solved, strict=True)
    rules = [JoinedRule(model, list(step)) for step in zip(*by_block, strict=True)]
    figures = _together(model.blocks, list(diagnostics))
    drift = sum(offsets) * (1 - model.discount) + (figures.average_reward or 0) * model.dt
    records = [
        StepRecord(rule.q.k, 0, 0, 0, 0, 0, 0, math.nan, math.nan, drift, 0) for rule in rules[::-1]
    ]
    whole = Iterate(rules, records, None, Findings(joined=asdict(figures)))
    plan = Plan(1, False, len(records), iterations=len(records), retries=state.plan.retries)
    return State(replace(plan, finished=True), whole, whole)


def _settings_for(settings: Settings, i: int, block: Block, effort: float) -> Settings:
    initial = tuple(rule.pieces[i][0] for rule in settings.initial)
    return replace(settings, model=block.model, effort=effort, initial=initial, recorded=False)


def _together(blocks: list[Block], each: list[Diagnostics]) -> Diagnostics:
    """Values add up, and of the other figures the worst counts."""

    def column(name: str) -> list[Any]:
        return [getattr(figures, name) for figures in each]

    worst = ("fit_error", "outside_share", "edge_share", "z_hat_shortfall")
    names: dict[str, list[str]] = {}
    for block, figures in zip(blocks, each, strict=True):
        for message in figures.warnings:
            names.setdefault(message, []).append(block.model.names.label(0))
    tables, rates, settled = column("table_states"), column("average_reward"), column("settled")
    ends = [
        end
        for b, f in zip(blocks, each, strict=True)
        for end in f.cut_off or [(None, None)] * b.model.dim
    ]
    order = torch.cat([block.coords for block in blocks]).argsort().tolist()
    return Diagnostics(
        **{name: max(column(name)) for name in worst},
        network_value=sum(column("network_value")),
        simulated_value=sum(column("simulated_value")),
        simulated_stderr=math.hypot(*column("simulated_stderr")),
        passes=max(figures.passes for figures in each),
        solve_seconds=0,
        settled=None if None in settled else all(settled),
        average_reward=None if None in rates else sum(rates),
        warnings=tuple(f"for {abridged(those)}, {message}" for message, those in names.items()),
        table_states=None if None in tables else round(sum(tables)),
        cut_off=tuple(ends[i] for i in order) if any(f.cut_off for f in each) else None,
    )
