"""The default device is never used, and paths seldom read back to the host."""

from dataclasses import replace

import pytest
import torch
from models import SMALL, assert_same_actions, level, random_states
from stated import CASES
from torch.utils._python_dispatch import TorchDispatchMode

import torch_rmc as rmc
from torch_rmc._policies.policy import model_of, rule_of
from torch_rmc._simulation.paths import advance

DYNAMICS = [
    rmc.GBM(-0.2, 0.3),
    rmc.OrnsteinUhlenbeck(0.5, -1, 0.4),
    rmc.SDE(lambda t, x: -0.4, lambda t, x: 0.5 + 0 * x[:, :, None], substeps=2),
    rmc.Transition(lambda t, x, noise: x - 0.2 + 0.3 * noise, 1),
]
RUNS = [
    *((make(), {}) for make in SMALL.values()),
    *((level(dynamics=dynamics, x0=[0.5]), {}) for dynamics in DYNAMICS),
    (SMALL["general"](), {"z_hat": False, "lookahead": 2}),
    (level(), {"surrogate": "spline", "design": "sobol"}),
    (SMALL["vector"](), {"surrogate": "spline", "design": "stratified"}),
    (level(), {"surrogate": "gp", "design": "halton", "dtype": "float32"}),
    (rmc.problems.replenishment(steps=2), {"stationary": True}),
    (rmc.problems.dividends(d=4, steps=2), {"dtype": "float32"}),
    (rmc.problems.two_accounts(steps=1), {"dtype": "float32"}),
    (replace(CASES["a truck and a table"]()[0], steps=1, bounds=(-9, 9)), {}),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
@pytest.mark.parametrize(("problem", "options"), RUNS)
def test_no_tensor_is_made_on_the_default_device(problem, options, tmp_path):
    def results(policy):
        total = rmc.simulate(problem, policy, paths=4).total_rewards.tolist()
        return rmc.compare(problem, policy, None, paths=128), total, policy.describe()

    problem = replace(problem, steps=min(problem.steps, 3))
    with torch.device("meta"):
        policy = rmc.solve(problem, effort=0.02, device="cpu", **options)
        policy.save(tmp_path / "policy")
        loaded = rmc.Policy.load(tmp_path / "policy", problem, device="cpu")
        guarded = results(loaded)
    assert guarded == results(policy)


class HostReads(TorchDispatchMode):
    SYNCHRONISING = (
        "_local_scalar_dense",
        "nonzero",
        "masked_select",
        "unique",
        "aten.equal",
        "is_nonzero",
    )

    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        name = str(function)
        masks = "aten.index" in name and isinstance(arguments[1], list | tuple)
        masks = masks and any(i is not None and i.dtype == torch.bool for i in arguments[1])
        self.count += masks or any(word in name for word in self.SYNCHRONISING)
        return function(*arguments, **keywords or {})


def test_the_counter_sees_every_kind_of_read():
    x = torch.ones(3)
    with HostReads() as reads:
        x.sum().item(), x.nonzero(), x[x > 0], bool(x[0])
    assert reads.count == 4


LIMITED = rmc.GeneralImpulse(lambda t, x, z: -0.5, lower=0, upper=lambda t, x: 1 - x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
@pytest.mark.parametrize(
    ("problem", "options", "most"),
    [
        *((SMALL[kind](), {}, 2) for kind in ("linear", "reset")),
        # Each Z-hat also looks for far states and for those beyond its fence, up to twice each.
        (SMALL["general"](), {}, 6),
        (SMALL["vector"](), {}, 7),  # and the search for those settles its checks once
        (SMALL["general"](), {"z_hat": False}, 4),
        (replace(level(), impulses=[LIMITED]), {}, 5),
        (rmc.problems.replenishment(steps=2), {"stationary": True}, 4),
    ],
)
def test_a_step_of_the_paths_reads_back_only_a_few_times(problem, options, most):
    policy = rmc.solve(problem, effort=0.05, **options)
    model, x = model_of(policy), random_states(problem, 2000, 5).round()
    noise = torch.zeros(len(x), model.noise_dim, dtype=x.dtype)
    with HostReads() as reads:
        advance(model, lambda k, x: rule_of(policy, k).decide(x), 0, x, lambda y, decision: noise)
    assert 0 < reads.count <= most


@pytest.mark.slow
def test_a_policy_moves_between_devices(device, tmp_path):
    policy = rmc.solve(SMALL["general"](), device=device)
    assert policy.action(0, [[-2]]).device.type == device
    policy.save(tmp_path / "policy")
    assert_same_actions(policy.to("cpu"), rmc.Policy.load(tmp_path / "policy", policy.problem))
