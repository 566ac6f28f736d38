"""Sweeps on a lattice: each sums its targets at the sites that the last one's policy suggests."""

from dataclasses import replace

import torch
from torch import Tensor

from ...._decision.inputs import Encoding
from ...._decision.listing import Listing
from ...._decision.maximisers import Maximiser
from ...._decision.q_function import QFunction
from ...._decision.region import Region
from ...._decision.remembered import Remembered
from ...._decision.rule import Rule, following
from ...._decision.visits import visits
from ...._exact.graph import Branches, Graph, Options
from ...._exact.recursion import backed_up
from ...._model.impulses.base import Move
from ...._runtime.tensors import normal, stream, thin
from ...._simulation.detours import Detour, taking
from ...._simulation.estimation import mean_and_stderr
from ...._simulation.paths import walk
from ...._surrogates.warp import Warp
from ...planning import require_bounded
from ...recipe import Recipe
from ...schedules import Position
from ...state import Findings, Iterate, Plan, State
from ..sample import Regression, Sampler, held_out_last
from .options import Weighing, q_values
from .survey import Sites, Survey, Surveyor, draws
from .workload import Workload

_FITTED_SITES = 8192
_MOST_DILIGENCE = 4  # further times the iterations of a fit, were no state a site
_LEAKED = 0.25  # the share of the occupancy that may leave the sites between two fits
_ITERATIONS, _MOST_BACKUPS = 8, 64  # of a stationary sweep, and under each of its policies
_VISITED, _DETOURING = 2048, 32
_MOST_REFINEMENTS = 3
_COVERED, _SETTLED = 2e-3, 1e-3  # the unknown share of the occupancy, and the residual
_MOSTLY_COVERED = 0.05  # an unknown share above which twice the least sweeps are made
_LEAST_SWEEPS, _MOST_SWEEPS = 2, 16
_PRESSED = 5e-3  # of the impulses
_IDLE_GROWTHS = 3
_WORTH_ANOTHER = 3e-4


class Summing(Sampler):
    def __init__(self, recipe: Recipe, workload: Workload) -> None:
        self.recipe, self.workload, self.lattice = recipe, workload, workload.lattice
        self.graph = self._graph(self.lattice.first_box())
        self._surveyed: tuple[Iterate | None, float, Survey] | None = None
        self.detouring: Tensor | None = None

    def first_plan(self) -> Plan:
        # A move may take a period for each coordinate to show what it is worth.
        return Plan(
            preview=False, length=self._length + self.recipe.model.dim * self.lattice.stationary
        )

    @property
    def _length(self) -> int:
        return _ITERATIONS if self.lattice.stationary else self.recipe.model.steps

    def begin(self, state: State) -> None:
        self.plan = plan = state.plan
        if plan.detour and state.latest:
            self._open_the_way(Detour(*plan.detour), state.latest.rules)
        present = self.graph.box.tolist(), self.lattice.contexts.tolist()
        if plan.box and (plan.box, plan.contexts) != present:
            self.lattice.see(self.graph.box.new_tensor(plan.contexts).view(-1, len(plan.box[0])))
            self.graph, self._surveyed = self._graph(self.graph.box.new_tensor(plan.box)), None
        survey = self._survey(state.latest)
        self.forced = survey.forced
        # The less is remembered, the more rests on the fit.
        self.sites, self.diligence = survey.sites, 1 + _MOST_DILIGENCE * survey.dropped

    def _open_the_way(self, detour: Detour, rules: list[Rule]) -> None:
        """The box comes to hold its paths, and they join the strays."""
        model, generator = self.recipe.model, stream(self.recipe.model.device, "detour")
        periods = walk(
            model,
            taking(model, following(rules), [detour]),
            self.recipe.schedule.evaluated(),
            model.x0.repeat(_DETOURING, 1),
            lambda y, _: normal(y, generator, len(y), model.noise_dim),
        )
        self.detouring = torch.stack([torch.cat([p.before, p.after]) for p in periods])
        self._surveyed = None
        box = model.x0.new_tensor(self.plan.box or self.graph.box.tolist())  # a pilot leaves none
        self.plan.box = self.lattice.holding(box, self.detouring.flatten(0, 1)).tolist()

    def may_end(self, plan: Plan) -> bool:
        return False

    def regression(self, position: Position, count: int, generator: torch.Generator) -> Regression:
        graph, model, (k, later, *_) = self.graph, self.recipe.model, position
        sites, drift, residual = self.sites[k], 0.0, 0.0
        graph.forget_beyond(*self.workload.kept(self._effort))
        posts = graph.posts.add(sites.states)
        branches = graph.branches(k, posts)
        states = branches.states(len(graph.states))
        values = branches.earned.new_zeros(len(graph.states))
        if later:
            q = later[0].q
            mass = branches.spread(sites.occupancy, len(values))[states]
            options = Weighing(graph, self.workload, self._effort, q.k, states, mass).under(q)
            known = q_values(
                graph, q, options.targets, posts[: len(posts) * self.lattice.stationary]
            )
            values[states] = options.values(known, len(states))
        else:
            values[states] = model.terminal(graph.states.states[states]).double()
        targets = branches.earned + model.discount * branches.mean(values)
        if later and self.lattice.stationary:
            best = options.at(options.best(options.worth(known), len(states)))
            by_number = (part.new_zeros(len(values)).index_put_((states,), part) for part in best)
            backups = min(_MOST_BACKUPS, 2 ** (self.plan.iterations + count))
            targets, drift, residual = self._iterated(
                sites, posts, branches, Options(*by_number), known, backups
            )
        y, targets = sites.states, targets.to(model.dtype)
        rows = self._fitted(sites)
        return Regression(
            y[rows],
            y[rows],
            targets[rows, None],
            Region.around(torch.cat([y[rows], self.forced[k]]), Warp.straight(y[0])),
            Encoding(model),
            remembered=Remembered.of(self.lattice.keys, y, targets),
            drift=drift,
            residual=residual,
            paths=branches.following.numel(),
        )

    def _fitted(self, sites: Sites) -> Tensor:
        """The rows of a sample that leans towards the sites of most occupancy."""
        count = min(len(sites.states), max(64, round(_FITTED_SITES * self._effort**0.6)))
        priority = sites.occupancy**0.75 / draws(self.graph, sites.states)
        rows = priority.topk(count).indices.sort().values[held_out_last(count, priority.device)]
        return rows.repeat(2) if count == 1 else rows  # a spread takes two

    def _iterated(
        self,
        sites: Sites,
        posts: Tensor,
        branches: Branches,
        policy: Options,
        q: Tensor,
        backups: int,
    ) -> tuple[Tensor, float, float]:
        """Several `backups` under one policy for one fit: the targets, the drift, the residual."""
        model, weights = self.recipe.model, sites.policy / sites.policy.sum().clamp(min=1e-30)
        running = model.running(0, sites.states).double()
        known = running + branches.earned
        change = known + model.discount * branches.mean(policy.worth(q)) - q[posts]
        stake = (weights @ change).abs() + weights @ (known - weights @ known).abs()
        residual = (weights @ (change - weights @ change).abs() / stake).nan_to_num(0)
        # States that are no sites stand still meanwhile, so few paths may get that far.
        beyond = torch.ones_like(q).index_fill_(0, posts, 0)
        leak = sites.occupancy @ branches.mean(beyond[policy.targets]) / sites.occupancy.sum()
        backups = int((_LEAKED / leak).clamp(1, backups))
        q = backed_up(q, posts, known, branches, policy, model.discount, weights, backups)
        drift, unsettled = torch.stack([weights @ change, residual]).tolist()
        return q[posts] - running, drift, unsettled

    def maximiser(self, q: QFunction, move: Move) -> Maximiser:
        return Listing(q, move, self.graph.box, self.graph.most_listed)

    def review(self, ended: State, standings: State, visited: Tensor) -> Plan:
        old, latest, box = ended.plan, standings.latest, self.graph.box
        assert latest is not None and latest.valuation is not None
        survey, residual = self._survey(latest), ended.records[-1].residual
        pressed, near = (part > _PRESSED * survey.acting for part in (survey.pressed, survey.near))
        if not survey.acting and old.index < _IDLE_GROWTHS:  # the move that pays may be far larger
            pressed = self.lattice.unlimited()
        box = self.lattice.grown(box, near & ~pressed, 1 / 2)
        box = self.lattice.grown(box, pressed, 1 if survey.acting and not old.retries else 3)
        grew = not torch.equal(box, self.graph.box)
        plan = replace(
            old.followed(latest.valuation.value, float((box[1] - box[0]).log().sum())),
            preview=False,
            length=self._length,
            box=box.tolist(),
            contexts=self.lattice.contexts.tolist(),
            calm_sweeps=0 if pressed.any() else old.calm_sweeps + 1,
        )
        covered = survey.unknown < _COVERED and residual < _SETTLED
        gaining = self._gaining(ended.best, latest)
        least = _LEAST_SWEEPS * (1 if survey.unknown < _MOSTLY_COVERED else 2)
        on_its_way = gaining or residual > 4 * survey.unknown
        enough = covered or (plan.calm_sweeps >= least and not on_its_way)
        plan.finished = (enough and not grew) or plan.index >= _MOST_SWEEPS + 4 * plan.retries
        edge = float(survey.pressed.max()) / (survey.acting or 1)
        settled = enough or residual < 10 * _SETTLED if self.lattice.stationary else None
        findings = Findings(
            survey.outside, edge, residual if self.lattice.stationary else None, settled
        )
        plan, latest.findings = self.recipe.settings.processes.agree((plan, findings))
        if plan.finished and edge > _PRESSED:
            require_bounded(plan, pressed, ended.rules[0])
        return plan

    @staticmethod
    def _gaining(best: Iterate | None, latest: Iterate) -> bool:
        if best is None or best.valuation is None or latest.valuation is None:
            return True
        gain, stderr = mean_and_stderr(latest.valuation.by_path - best.valuation.by_path)
        return gain > max(1.5 * stderr, _WORTH_ANOTHER * abs(latest.valuation.value))

    @property
    def _effort(self) -> float:
        return self.recipe.settings.effort * 2**self.plan.retries

    def _graph(self, box: Tensor) -> Graph:
        return Graph(self.lattice, self.workload.outcomes, box, self.workload.most_listed)

    def _survey(self, latest: Iterate | None) -> Survey:
        if (
            self._surveyed is None
            or self._surveyed[0] is not latest
            or self._surveyed[1] != self._effort
        ):
            rules, visited = latest.rules if latest else [], None
            if self.lattice.stationary:
                paths = (
                    visits(rules, True, paths=64).x if rules else self.lattice.random_policy.before
                )
                visited = thin(paths.flatten(0, 1), _VISITED)
            for _ in range(_MOST_REFINEMENTS):
                survey = Surveyor(
                    self.graph, self.workload, self._effort, rules, visited, self.detouring
                ).survey()
                if not self.lattice.refined_by([sites.states for sites in survey.sites]):
                    break
                self.graph = self._graph(self.graph.box)
            self._surveyed = latest, self._effort, survey
        return self._surveyed[2]
