"""Worker pools, exported rules, and notebooks."""

import copy
import pickle
import subprocess
import sys
import warnings
from dataclasses import replace

import pytest
import torch
from models import (
    assert_same_actions,
    concave_cost,
    level,
    pair,
    random_states,
    small,
    small_policy,
)
from stated import CASES

import torch_rmc as rmc
from torch_rmc._files.export import Deployed
from torch_rmc._model.calls import unchecked
from torch_rmc._model.rows import padded
from torch_rmc._policies.policy import rule_of

ELSEWHERE = """
import sys
sys.modules["torch_rmc"] = None
import torch
for path in sys.argv[1:]:
    rule, (x, z) = torch.export.load(path + ".pt2").module(), torch.load(path + ".pt")
    for rows in (10_000, 1, 0):
        torch.testing.assert_close(rule(x[:rows]), z[:rows], rtol=0, atol=1e-9)
    try:
        rule(x * torch.nan)
    except RuntimeError as error:
        print(error)
"""


@pytest.mark.parametrize("name", rmc.problems.__all__)
def test_ready_made_problems_pickle(name):
    problem = replace(getattr(rmc.problems, name)(), steps=2, horizon=1)
    for again in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        runs = (rmc.simulate(own, None, paths=3) for own in (again, problem))
        assert torch.equal(*(run.total_rewards for run in runs)) and again.names == problem.names


@pytest.mark.slow
@pytest.mark.parametrize("again", [copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))])
def test_policies_and_results_pickle(again):
    (problem, grid), policy = small("general"), small_policy("general")
    assert_same_actions(again(policy), policy)
    assert again(grid).optimum == grid.optimum
    assert again(rmc.closed_forms.forest()).value(1) == rmc.closed_forms.forest().value(1)
    run, bound = rmc.simulate(problem, policy), rmc.Certificate(1, 0, 2, 0, "bound")
    results = rmc.compare(problem, policy, None, paths=64), policy.boundaries(), bound
    assert again(results) == results and torch.equal(again(run).states, run.states)


def actions(policy, k, x):
    with warnings.catch_warnings(action="ignore"):  # of far states
        return policy.action(k, x)


@pytest.mark.slow
def test_exported_rules_run_without_this_package(tmp_path):
    general = level(
        [rmc.GeneralImpulse(concave_cost, lower=0)], steps=2, running_reward=sized_by_len
    )
    policies = small_policy("linear"), small_policy("reset"), rmc.solve(general, effort=0.1)
    paths = [str(tmp_path / str(i)) for i in range(3)]
    for path, policy in zip(paths, policies, strict=True):
        policy.export(path + ".pt2", 1)
        x = random_states(policy.problem, 10_000, 4.0)
        torch.save((x, actions(policy, 1, x)), path + ".pt")
    done = subprocess.run([sys.executable, "-c", ELSEWHERE, *paths], capture_output=True, text=True)
    assert done.stdout == "the states must be finite\n" * 3, done.stderr


def sized_by_len(t, x):
    return torch.zeros(len(x), dtype=x.dtype) - x.square().sum(1)


RULES = {
    "item costs": lambda: pair(
        [rmc.LinearImpulse("up", 0.3, 0.2, 0.2)], running_reward=sized_by_len
    ),
    "a common target": lambda: pair([rmc.LinearImpulse("up", 0.3, 0.2)]),
    "levels": rmc.problems.storage,
    **{name: lambda name=name: CASES[name]()[0] for name in ("switching", "a truck and a table")},
    "a transfer": rmc.problems.two_accounts,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
@pytest.mark.parametrize("name", RULES)
def test_a_rule_in_a_fixed_shape_is_the_policys(name):
    """All of an export but for torch's own slow part."""
    policy = rmc.solve(replace(RULES[name](), steps=2), surrogate="mlp", effort=0.02)
    (low, high), generator = policy.region(1), torch.Generator().manual_seed(0)
    x = low + (high - low) * (2 * torch.rand(400, len(low), generator=generator) - 0.5)
    if name in ("levels", "switching", "a transfer"):
        x[:, -1] = x[:, -1].clamp(low[-1], high[-1]).round()
    if name == "a truck and a table":
        x = x.minimum(high)
    z = actions(policy, 1, x)
    with torch.no_grad(), padded(), unchecked():
        found = Deployed(rule_of(policy, 1), x[0])(x)
    assert z.any() and torch.allclose(found, z, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("reward", "cause"),
    [
        (lambda x: -x.square() if x.max() < 1e9 else x, "reads a value"),
        (lambda x: -x.square() + 0 * x.new_tensor(x.tolist()), "reads a value"),
        (lambda x: -x.new_tensor(x.detach().numpy() ** 2), "reads a value"),
        (lambda x: -x.square() + 1e-9 * torch.rand_like(x), "draws random numbers"),
        (lambda x: -torch.stack([own.square() for own in x.split(1)])[:, 0], "number of states"),
    ],
)
def test_what_cannot_be_exported_is_named(reward, cause, tmp_path):
    small_policy("linear").save(tmp_path / "policy")
    problem = level(running_reward=lambda t, x: reward(x[:, 0]))
    with pytest.raises(rmc.ModelError, match=f"running_reward cannot be exported: it .*{cause}"):
        rmc.Policy.load(tmp_path / "policy", problem, check=False).export(tmp_path / "rule.pt2")
    assert not (tmp_path / "rule.pt2").exists()


def test_results_display_as_tables_with_text_escaped():
    problem = level(names=["<b>$stock"], steps=2)
    policy = rmc.solve(problem, effort=0.03)
    bound = rmc.Certificate(1, 0, 2, 0, "estimate", "<b>$stock")
    for shown in (problem, policy, bound):
        html = shown._repr_html_()
        assert html.startswith("<table>") and "&lt;b&gt;" in html and "<b>" not in html
    assert "no proof" in bound._repr_html_()
    assert "<td" in rmc.evaluate(problem, policy, paths=64)._repr_html_()
