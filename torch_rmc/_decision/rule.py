"""The decision at one step: act where `M > Q`, by the best impulse."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import torch
from torch import Tensor, nn

from .._model.boundaries import Band, find_bands
from .._model.decision import paid
from .._model.forcing import fine, forced_amounts
from .._model.impulses.base import Move
from .._model.impulses.linear import LinearMove
from .._model.model import Model, chunk_rows
from .._model.rows import Rows, in_chunks, may_branch
from .._simulation.paths import Action, Decider
from .._surrogates.base import Surrogate, Tensors, nested, within
from .._surrogates.mlp import MLP, features_of
from .._surrogates.tabular import Table
from .argmax import Offer
from .beyond import Echo
from .common_target import CommonTarget
from .first_order import FirstOrder
from .inputs import Encoding
from .listing import Listing
from .maximisers import DirectSearch, FixedTarget, Idle, Maximiser
from .memo import Memo
from .proposal import Proposal
from .q_function import QFunction
from .region import Region
from .remembered import Remembered
from .switch import Switch
from .z_hat import ZHat

MAXIMISERS: tuple[type[Maximiser], ...] = (
    FixedTarget,
    FirstOrder,
    ZHat,
    DirectSearch,
    Idle,
    CommonTarget,
    Switch,
    Listing,
    Proposal,
)


class Rule(nn.Module):
    """One step's policy. A call gives the amounts, `(n, parts)`. If it is `piloted`, its Q-hat is
    the pilot's, whatever surrogate the run has. If it is `unechoed`, Q-hat decides beyond the
    region too."""

    def __init__(
        self,
        q: QFunction,
        maximisers: list[Maximiser],
        piloted: bool = False,
        unechoed: bool = False,
    ) -> None:
        super().__init__()
        self.q, self.maximisers, self.piloted, self.unechoed = q, maximisers, piloted, unechoed

    def forward(self, x: Tensor) -> Tensor:
        return self.choose(x).z

    def decide(self, x: Tensor) -> Action:
        amounts, reward, value = self.choose(x)
        return Action(self._change(x, amounts), reward, value)

    @property
    def pieces(self) -> Sequence[tuple["Rule", Tensor | slice]]:
        """The rules of unrelated blocks, each with its coordinates. Most rules are one."""
        return [(self, slice(None))]

    def _change(self, x: Tensor, amounts: Tensor) -> Tensor:
        return self.q.model.decision.change(self.q.k, x, amounts)

    def value(self, x: Tensor) -> Tensor:
        if self.q.model.safe:
            return self.choose(x).value
        choices = map(self._choice, self._parts(x))
        values = [torch.where(acts, offer.value, wait) for offer, acts, wait in choices]
        return values[0] if len(values) == 1 else torch.cat(values)

    def choose(self, x: Tensor) -> Offer:
        """The amounts, their reward, and V-hat."""
        offers = [self._decide(part) for part in self._parts(x)]
        return offers[0] if len(offers) == 1 else Offer(*map(torch.cat, zip(*offers, strict=True)))

    @cached_property
    def hurried(self) -> "Rule":
        """See `Maximiser.hurried`."""
        return Rule(self.q, [maximiser.hurried() for maximiser in self.maximisers])

    def _parts(self, x: Tensor) -> tuple[Tensor, ...]:
        return in_chunks(x, 4 * chunk_rows(self.q.model))

    def _decide(self, x: Tensor) -> Offer:
        if not (echo := self._echo):
            return self._chosen(x)
        beyond = (x.clamp(*echo.corners) != x).any(1)
        if not (
            rows := Rows(beyond & ~self.q.remembered.holds(x) if self.q.remembered else beyond)
        ):
            return self._chosen(x)
        edge = echo.edge(rows.of(x))
        both = self._chosen(torch.cat([x, edge]))
        chosen, at_edge = Offer(*(part[: len(x)] for part in both)), both.z[len(x) :]
        model, k, x = self.q.model, self.q.k, rows.of(x)
        sizes = echo.made_up(x, edge, at_edge)
        made = Offer(sizes, paid(echo.move, k, x, sizes), rows.of(chosen.value))
        barred = model.barred(k, echo.move.apply(k, x, sizes))
        return chosen.updated(rows, made.unless(barred, chosen.of(rows)))

    @cached_property
    def _echo(self) -> Echo | None:
        """For one move at linear costs, whose maximiser knows nothing beyond the region."""
        first, *others = self.maximisers
        extends = isinstance(first, Proposal | Listing) and first.move.linear and not others
        if self.unechoed or not extends:
            return None
        return Echo.of(self.q.model, self.q.k, first.move, *self.q.region.corners)

    def _chosen(self, x: Tensor) -> Offer:
        offer, acts, wait = self._choice(x)
        waits = ~acts
        chosen = Offer(
            offer.z.masked_fill(waits[:, None], 0),
            offer.reward.masked_fill(waits, 0),
            torch.where(acts | offer.value.isnan(), offer.value, wait),
        )
        return self._unstuck(x, chosen) if self.q.model.safe else chosen

    def _choice(self, x: Tensor) -> tuple[Offer, Tensor, Tensor]:
        """The best offer, whether it is taken, and what waiting is worth."""
        wait, table = self.q.with_table(x)
        wait = self.q.model.waiting(self.q.k, x, wait)
        if self.maximisers[0].decides:
            offer = self.best_offer(x)
            return offer, offer.value > -math.inf, wait
        if self.q.remembered:  # which marks down what lies beyond the region
            offer = self.best_offer(x)
            return offer, offer.value > wait, wait
        edge = x.clamp(*self._far_edges)
        if not may_branch() and not self.q.model.control:
            offer, drawn = self._from_beyond(x, edge)  # the same, with half the operations
            return offer, (offer.value > wait) | drawn, wait
        offer = self.best_offer(x, wait, table)
        acts = offer.value > wait
        moves = acts
        if self.q.model.control:  # which alone leads nowhere back
            moves = acts & self.q.model.acts(self._change(x, offer.z))
        if doubtful := Rows((edge != x).any(1) & ~moves):
            impulse, drawn = self._from_beyond(doubtful.of(x), doubtful.of(edge))
            impulse = offer.of(doubtful).unless(drawn, impulse)
            offer = offer.updated(doubtful, impulse)
            acts = doubtful.into(acts, drawn | doubtful.of(acts))
        return offer, acts, wait

    def _from_beyond(self, x: Tensor, edge: Tensor) -> tuple[Offer, Tensor]:
        """Beyond the region Q-hat is a guess. Whoever would act at its edge acts there too."""
        staying, acting = self.q(edge), self
        if self.q.model.control and len(self.maximisers) > 1:
            *impulses, control = self.maximisers
            staying = self.q.model.waiting(self.q.k, edge, staying)
            staying = staying.maximum(Rule(self.q, [control]).best_offer(edge).value)
            acting = Rule(self.q, impulses)
        both = acting.best_offer(torch.cat([x, edge]))
        offer, at_edge = Offer(*(part[: len(x)] for part in both)), both.value[len(x) :]
        inwards = ((edge - x) * self._change(x, offer.z) > 0).any(1) & (offer.value > -math.inf)
        return offer, (at_edge > staying) & inwards

    def _unstuck(self, x: Tensor, chosen: Offer) -> Offer:
        """Where one may not wait and no maximiser has made an offer."""
        if not (rows := Rows(chosen.value.isneginf())):
            return chosen
        model, k, x = self.q.model, self.q.k, rows.of(x)
        amounts, reward = forced_amounts(model, k, x)
        y = x + self._change(x, amounts)
        value = reward + self.q(model.inside(k, y)) - fine(model, k, x, y)
        return chosen.updated(rows, Offer(amounts, reward, value))

    @cached_property
    def bands(self) -> list[Band]:
        """Where it acts, in one dimension."""
        return find_bands(self.q.model, lambda x: self.decide(x).z, self.q.region.diagonal(513))

    @cached_property
    def _far_edges(self) -> tuple[Tensor, Tensor]:
        """The region's edges from beyond which some impulse leads back."""
        region, (lowered, raised) = self.q.region, self.q.model.pushed
        return region.low.where(raised, -math.inf), region.high.where(lowered, math.inf)

    def best_offer(
        self, x: Tensor, to_beat: Tensor | None = None, table: Tensor | None = None
    ) -> Offer:
        """The best amounts given that one acts. Offers below `to_beat` may be left out, and
        `table` is that of `QFunction.with_table`, if it is at hand."""
        if self.q.remembered and may_branch() and not x.requires_grad and len(x):
            asked, *parts = self._memo(lambda new: (new, *self._best_offer(new)), x)
            # A state that differs by rounding shares the key, but not quite the move.
            offer, rows = Offer(*parts), Rows((asked != x).any(1))
            return offer.updated(rows, self._best_offer(rows.of(x))) if rows else offer
        return self._best_offer(x, to_beat, table)

    @cached_property
    def _memo(self) -> Memo:
        assert self.q.remembered is not None
        return Memo(self.q.remembered.keys, self.q.model.steps)

    def _best_offer(
        self, x: Tensor, to_beat: Tensor | None = None, table: Tensor | None = None
    ) -> Offer:
        if to_beat is None:
            to_beat = x.new_full((len(x),), -math.inf)
        offers = []
        for maximiser in self.maximisers:
            offer = _ask(maximiser, x, to_beat, table)
            offers.append(offer._replace(z=self.q.model.decision.placed(maximiser.move, offer.z)))
        return reduce(Offer.or_better, offers)

    def tensors(self) -> Tensors:
        q = self.q
        tensors = {"region": q.region.tensor()} | nested("q", q.fitted.tensors())
        for i, maximiser in enumerate(self.maximisers):
            kind = torch.tensor(maximiser.code, device=q.model.device)
            tensors |= nested(f"move{i}", maximiser.tensors() | {"kind": kind})
        flags = {"piloted": self.piloted, "unechoed": self.unechoed}
        tensors |= {name: q.model.x0.new_ones(1) for name, holds in flags.items() if holds}
        if q.remembered:
            tensors |= nested("remembered", q.remembered.tensors())
        return tensors | nested("view", q.encoding.tensors())

    @staticmethod
    def restore(
        model: Model,
        k: int,
        surrogate: Surrogate,
        tensors: Tensors,
    ) -> "Rule":
        tensors = {name: tensor.to(model.device, copy=True) for name, tensor in tensors.items()}
        if type(surrogate) is MLP and "q.penalty" in tensors:  # "auto" has taken the table
            surrogate = Table()
        if piloted := "piloted" in tensors:
            surrogate = MLP()
        fitted, region = surrogate.restore(within("q", tensors)), Region.restore(tensors["region"])
        encoding = Encoding.restore(model, k, within("view", tensors), features_of(surrogate))
        sites = within("remembered", tensors)
        q = QFunction(
            model, k, fitted, region, encoding, Remembered.restore(sites) if sites else None
        )
        by_code, maximisers = {kind.code: kind for kind in MAXIMISERS}, []
        for i, move in enumerate(model.moves):
            stored = within(f"move{i}", tensors)
            maximisers.append(by_code[int(stored.pop("kind"))].restore(q, move, stored))
        return Rule(q, maximisers, piloted, "unechoed" in tensors)


def rule_at(rules: list[Rule], k: int) -> Rule:
    """A stationary policy has one rule for all steps."""
    return rules[min(k, len(rules) - 1)]


def following(rules: list[Rule]) -> Decider:
    return lambda k, x: rule_at(rules, k).decide(x)


def needs_search(model: Model, move: Move) -> bool:
    """Whether the best impulse differs from state to state in a way that must be searched for."""
    return not (move.resets or (isinstance(move, LinearMove) and model.dim == 1))


def _ask(maximiser: Maximiser, x: Tensor, to_beat: Tensor, table: Tensor | None) -> Offer:
    where = maximiser.worth_asking(x, to_beat)
    if where is None:
        return maximiser.offer(x) if table is None else maximiser.offer_given(x, table)
    whole, rows = Idle(maximiser.q, maximiser.move).offer(x), Rows(where)
    return whole.updated(rows, maximiser.offer(rows.of(x))) if rows else whole
