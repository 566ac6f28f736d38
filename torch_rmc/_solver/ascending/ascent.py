"""Z-hat by gradient ascent through the simulator, for a model that is differentiable throughout.

A stationary one is trained on windows of paths that go on from one iteration to the next. The end
of a window only shows what its start led to.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._decision.steering import Steering, steered
from ..._model.autograd import gradient_of
from ..._model.calls import checks_deferred
from ..._runtime.tensors import normal, thin
from ..._simulation.paths import Decider, Decision, walk
from ..._simulation.probe import attempt, probe
from ..._simulation.simple import SimpleRules
from ..._structure.smoothness import gated, steerable
from ..._surrogates.layers import Weights
from ..._surrogates.network import Perceptron, Scaling
from ..._surrogates.training import BATCH, Adam
from ..settings import Settings
from .constants import best_factors
from .gates import SHARPNESS, Gates
from .timed import TimedNetwork, clocks_of, layers_for

_PATHS = 256
_PERIODS, _ITERATIONS = 28_000, (300, 1400)  # simulated in all at an effort of one, within limits
_STAGES = 12  # each of which standardises anew
_SHORT_STAGES, _SHORT_MEMORY = 2, 12  # a poor policy's paths soon go far astray
_STEP, _WHITENING, _JITTER = 0.2, 0.35, 0.3  # the first step's change in the standardised moves
# The share of the gradient that passes a limit in the first stages. Else a move that is against a
# limit in every state would stay there.
_LEAK, _LEAKING_STAGES = 0.2, 4
_EVEN_GATES = 2  # stages in which gates open by chance alone, as a small move would shut them
_LARGEST = 10  # standardised move, so that a rule that feeds on itself cannot blow up
_USUAL_GATES = 20  # with fewer the iterations are fewer too
_SETBACK, _RECOVERY = 0.25, 1.03  # steps that lose this share are undone, and the pace halved
_SLOWEST = 1 / 8
_WARM_STAGE = 9  # where a run goes on from a similar policy
_FORGOTTEN, _LEAST_MEMORY, _MOST_MEMORY = 0.05, 8, 128
_UNSTABLE, _MOST_CALMINGS = 10, 4  # a rule that makes a small change grow so much swings on its own
_PROBED_STEPS = 32
_SPIKE = 3  # times the usual size of a gradient

Ticking = Callable[[int], Callable[[float], object]]  # is told the ticks, and then each value


class _Kept(NamedTuple):
    value: float
    spread: float
    flat: Tensor
    x: Tensor


@dataclass
class Ascent:
    settings: Settings
    simple: SimpleRules
    effort: float
    gated: bool = False

    def __post_init__(self) -> None:
        self.model = model = self.settings.model
        self.move, stationary = model.moves[0], self.settings.stationary
        relaxed = self.move.relaxed() if self.gated else None
        self.gates = relaxed and Gates(relaxed, self.move.sizes.unit)
        self.move = relaxed.move if relaxed else self.move
        self.generator = self.settings.private_stream("ascent")
        self.x = model.begun(max(8, self.settings.processes.share(_PATHS // 2))).repeat(2, 1)
        self.memory = _SHORT_MEMORY if stationary else 0  # periods that feel a move
        logits = self.gates.first_logits() if self.gates else model.x0[:0]
        clocks, earlier = clocks_of(model, stationary), self._earlier(self.move.size + len(logits))
        self.stages = range(_WARM_STAGE if earlier else 0, _STAGES)
        # Full steps from random weights can lead to a rule that runs away.
        self.pace, self.top_pace = 1.0 if earlier else _SLOWEST, 1.0
        self.network = (
            TimedNetwork.joining(earlier, clocks)
            if earlier
            else TimedNetwork.afresh(
                self._first_scaling(logits), clocks, self.settings.shared_stream("ascent")
            )
        )

    def _earlier(self, outputs: int) -> list[Perceptron]:
        """The networks of the initial policy, if it was made in this way."""
        maximisers = (rule.maximisers[0] for rule in self.settings.initial)
        networks = [each.network for each in maximisers if isinstance(each, Steering)]
        return [net for net in networks if net.layers == layers_for(self.model.dim, outputs)]

    def _first_scaling(self, logits: Tensor) -> Scaling:
        model, move = self.model, self.move
        lower, upper = self.simple.limits(move, 0, model.x0[None])
        middle, width = (lower + upper)[0] / 4, (upper - lower)[0] / 4
        width = width.where(width > 0, move.part(self.simple.scale))
        factors = best_factors(model, move, middle, self._times, bool(self.gates))
        factors = self.settings.processes.agree(factors.cpu()).to(middle)
        return Scaling(
            model.x0,
            self.simple.scale,
            torch.cat([middle * factors, logits]),
            torch.cat([width * factors, torch.full_like(logits, SHARPNESS)]),
        )

    def run(self, ticking: Ticking) -> None:
        tick = ticking(len(self.stages))
        for stage in self.stages:
            if self.settings.stationary and stage >= _SHORT_STAGES:
                self._steady()
            tick(self._stage(stage))

    def _stage(self, stage: int) -> float:
        """A step's length is set by how much it changes the moves, near the paths as well as on
        them. That keeps a feedback rule from turning unstable at a stroke. If it does all the same,
        the steps since its best are undone."""
        network, u, usual = self.network, self._rescale(stage), None
        layers = network.layers
        u += _JITTER * normal(u, self.settings.shared_stream("jitter", stage), *u.shape)
        optimiser = Adam(layers, network.flat, u, _WHITENING, haste=0.2)
        in_all = min(max(_PERIODS / len(self._times), _ITERATIONS[0]), _ITERATIONS[1])
        in_all *= min(2, (self.move.size / _USUAL_GATES) ** 0.5) if self.gates else 1
        # Windows that go on from the last differ by more than those from the start.
        setback = _SETBACK * (3 if self.settings.stationary and stage >= _SHORT_STAGES else 1)
        good: _Kept | None = None
        for i in range(count := max(4, round(in_all * self.effort / _STAGES))):
            before = network.flat.clone(), self.x
            value, spread, gradient = self._gradient(stage)
            if good and not value > good.value - setback * max(abs(good.value), good.spread):
                network.flat, self.x, self.pace = good.flat, good.x, max(self.pace / 2, _SLOWEST)
                optimiser, good = Adam(layers, network.flat, u, _WHITENING, haste=0.2), None
                continue
            if good is None or value > good.value:
                good = _Kept(value, spread, *before)
            self.pace, gradient = (
                min(self.top_pace, self.pace * _RECOVERY),
                gradient.double().nan_to_num(0, 0, 0),
            )
            size = gradient.norm().clamp(min=1e-30)
            usual = size if usual is None else usual.lerp(size.minimum(_SPIKE * usual), 0.1)
            optimiser.gradient.copy_(gradient / size.maximum(_SPIKE * usual))
            nudge = normalize(optimiser.direction(), dim=0) / 100
            here, there = (
                layers.forward(layers.unpack(flat), u)
                for flat in (network.flat, network.flat + nudge)
            )
            change = (there - here).square().mean().sqrt().clamp(min=1e-6)
            if i < count - 1 or stage == _STAGES - 1:  # a step is checked by the next iteration
                length = self.pace * _STEP * (1 - (stage + i / count) / _STAGES) ** 1.5
                network.flat += nudge * (length / change)
        return value / (len(self._times) if self.settings.stationary else 1)

    @property
    def forgets(self) -> bool:
        """Whether the windows were long enough to show all that a move leads to."""
        return self.memory < _MOST_MEMORY and not self._swings(self._echo())

    def sees_everything(self) -> bool:
        """Whether the model is smooth over moves as large as the policy's have become, too."""
        sizes = (3 * self.network.scaling.y_scale + self.network.scaling.y_mean.abs())[
            : self.move.size
        ]
        scale = self.simple.scale.index_copy(0, self.move.index, sizes)
        simple, times = replace(self.simple, scale=scale), self._times[:_PROBED_STEPS]
        smooth = attempt(
            lambda: (gated if self.gates else steerable)(probe(simple, times, self.model.x0))
        )
        return self.settings.processes.agree(bool(smooth))

    def decider(self) -> Decider:
        """As the finished policy decides."""
        move, weights = self.model.moves[0], self.network.layers.unpack(self.network.flat)

        def decide(k: int, x: Tensor) -> Decision:
            z = move.kept(k, x, steered(move, k, x, self.network.outputs(weights, k, x)[1]))
            return Decision(move.widen(k, x, z), move.reward(k, x, z) * (z != 0).any(1), None)

        return decide

    def _decider(
        self, weights: Weights | None = None, stage: int = _STAGES, made: list[Tensor] | None = None
    ) -> Decider:
        """As it does in training. Its sizes are added to `made`."""
        parts, move, gates = (
            weights or self.network.layers.unpack(self.network.flat),
            self.move,
            self.gates,
        )
        middle, scale = (
            self.network.scaling.y_mean[: move.size],
            self.network.scaling.y_scale[: move.size],
        )

        def decide(k: int, x: Tensor) -> Decision:
            # Either side of a good gate is worth as much, so the state's pull on it is noise.
            plain, outputs = self.network.outputs(
                parts, k, torch.cat([x, x.detach()]) if gates else x
            )
            wanted, paid = outputs[: len(x), : move.size], x.new_zeros(())
            wanted = gates.blurred(wanted, self.generator) if gates else wanted
            z = wanted.clamp(middle - _LARGEST * scale, middle + _LARGEST * scale)
            z = z.clamp(*move.limits(k, x))
            if stage < _LEAKING_STAGES and plain.requires_grad:
                inwards = _inwards(plain[: len(x), : move.size], (z - wanted).detach().sign())
                z = z + inwards * (_LEAK * scale)
            if gates:
                logits = outputs[len(x) :, move.size :] if stage >= _EVEN_GATES else None
                z, paid = gates.passed(z, logits, self.generator)
            z = move.kept(k, x, z)
            if made is not None:
                made.append(z)
            return Decision(move.widen(k, x, z), move.reward(k, x, z) - paid, None)

        return decide

    @property
    def _times(self) -> list[int]:
        return (
            [0] * (5 * self.memory // 2)
            if self.settings.stationary
            else list(range(self.model.steps))
        )

    def _draw(self, y: Tensor, decision: Decision) -> Tensor:
        noise = normal(y, self.generator, len(y) // 2, self.model.noise_dim)
        return torch.cat([noise, -noise])

    @checks_deferred()
    def _gradient(self, stage: int) -> tuple[float, float, Tensor]:
        """The mean and the spread of the paths' rewards, and the mean's gradient in the weights."""
        model, times, processes = self.model, self._times, self.settings.processes
        with torch.enable_grad():
            flat = self.network.flat.clone().requires_grad_()
            learning, fixed = (
                self._decider(self.network.layers.unpack(flat), stage),
                self._decider(),
            )
            deciders = iter([learning] * (len(times) - self.memory) + [fixed] * self.memory)
            periods = list(
                walk(model, lambda k, x: next(deciders)(k, x), times, self.x, self._draw)
            )
            rewards, x = [period.reward for period in periods], periods[-1].following
            rewards.append(0 * rewards[0] if self.settings.stationary else model.terminal(x))
            discounts = model.discount ** torch.arange(len(rewards), device=x.device, dtype=x.dtype)
            value = (totals := discounts @ torch.stack(rewards)).mean()
            gradient = gradient_of(value, flat)
        if self.settings.stationary and stage >= _SHORT_STAGES:
            # A few start again, so that the way in is learnt too.
            self.x = torch.cat([model.begun(len(x) // 4), x.detach()[: -(len(x) // 4)]])
        figures = torch.stack([value, totals.std()]).detach()
        mean, spread = (processes.total(figures) / processes.size).tolist()
        return mean, spread, processes.total(gradient) / processes.size

    def _rescale(self, stage: int) -> Tensor:
        """Standardise by the present paths, and keep the function. Gives a sample of the inputs."""
        made: list[Tensor] = []
        periods = list(
            walk(self.model, self._decider(None, stage, made), self._times, self.x, self._draw)
        )
        rows = [
            torch.cat([period.before, z, self.network.clock(period.k).expand(len(z), -1)], 1)
            for period, z in zip(periods, made, strict=True)
        ]
        sample = self.settings.processes.gather(thin(torch.cat(rows), BATCH + 1))
        x, z, clocks = sample.tensor_split([self.model.dim, self.model.dim + self.move.size], 1)
        self.network.rescale(x, z)
        return self.network.inputs(x, clocks)

    def _steady(self) -> None:
        """Gradients through a rule that swings are noise, and would never lead out. So its feedback
        is halved until it is stable. Then the memory is how long its paths stay apart."""
        for _ in range(_MOST_CALMINGS):
            if not self._swings(apart := self._echo()):
                break
            self.network.layers.unpack(self.network.flat).output.mul_(0.5)
            self.pace = self.top_pace = max(self.top_pace * 0.7, _SLOWEST)
        felt = int((apart > _FORGOTTEN * apart.max()).sum())
        self.memory = self.settings.processes.agree(
            min(max(felt, _LEAST_MEMORY), 2 * self.memory, _MOST_MEMORY)
        )

    def _swings(self, apart: Tensor) -> bool:
        return self.settings.processes.agree(bool(apart.max() > _UNSTABLE * apart[0]))

    def _echo(self) -> Tensor:
        """How far apart paths are at each period after they made slightly different moves."""
        x, model = thin(self.x, 32), self.model
        scale = 0.01 * self.network.scaling.y_scale[: self.move.size]
        nudge = self.move.widen(0, x, scale * normal(x, self.generator, len(x), self.move.size))

        def draw(y: Tensor, decision: Decision) -> Tensor:
            return normal(y, self.generator, len(x), model.noise_dim).repeat(2, 1)

        nudges = iter([nudge])
        plain = self._decider()

        def decide(k: int, states: Tensor) -> Decision:
            z, reward, _ = plain(k, states)
            return Decision(z + torch.cat([0 * x, next(nudges, 0 * x)]), reward, None)

        periods = walk(model, decide, [0] * _MOST_MEMORY, x.repeat(2, 1), draw)
        return torch.stack(
            [
                (p.after.view(2, *x.shape).diff(dim=0) / self.network.scaling.x_scale)
                .norm(dim=2)
                .mean()
                * model.discount**i
                for i, p in enumerate(periods)
            ]
        )


def _inwards(outputs: Tensor, way: Tensor) -> Tensor:
    """Zero, with a gradient wherever that leads the outputs this `way`, back to their limits."""
    nothing = outputs - outputs.detach()
    nothing.register_hook(lambda gradient: gradient * (gradient * way > 0))
    return nothing
