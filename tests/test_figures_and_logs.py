import re
from functools import partial

import numpy as np
import pytest
from matplotlib.figure import Figure
from models import small, small_policy
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from tqdm import tqdm

import torch_rmc as rmc


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["general", "vector"])
def test_every_figure_is_labelled_and_drawn(kind):
    figures = rmc.plots.overview(small_policy(kind), exact=small(kind)[1])
    assert len(figures) == 6
    for figure in figures.values():
        ax = figure.axes[0]
        assert ax.get_xlabel() and ax.get_ylabel() and ax.get_title() and ax.has_data()


def test_the_boundaries_are_drawn_over_the_exact_ones():
    policy, ax = small_policy("linear"), Figure().subplots()
    assert rmc.plots.boundaries(policy, exact=small("linear")[1], ax=ax) is ax
    trigger, target, exact_trigger, exact_target = (line.get_ydata() for line in ax.lines)
    assert trigger.tolist() == policy.boundaries().triggers()
    assert np.allclose([trigger, target], [exact_trigger, exact_target], atol=0.01)


@pytest.mark.parametrize("draw", [rmc.plots.q_values, rmc.plots.q_gradient])
def test_no_exact_curve_is_drawn_beyond_the_grid(draw):
    policy = small_policy("linear")
    with pytest.warns(rmc.SolverWarning):
        narrow = rmc.solve_grid(policy.problem, axes=[np.linspace(-0.5, 0.5, 41)])
    x, exact = draw(policy, [0], exact=narrow, ax=Figure().subplots()).lines[1].get_data()
    assert (abs(x) > 0.5).any() and np.isnan(exact[abs(x) > 0.5]).all()
    assert np.isfinite(exact[abs(x) < 0.4]).all()


def test_every_impulse_is_marked():
    run = rmc.simulate(small("linear")[0], small_policy("linear"), x0=[-2], paths=1)
    dots = rmc.plots.paths(run).lines[1]
    assert dots.get_xdata().tolist() == run.impulse_times(0).tolist() != []


@pytest.mark.slow
def test_the_action_region_is_the_right_way_up():
    problem = rmc.problems.capacity(horizon=10, steps=3, x0=(1, 5))
    mesh = rmc.plots.action_region(rmc.solve(problem, effort=0.2), 1).collections[0].get_array()
    assert (mesh[0, -1], mesh[-1, 0]) == (1, 0)  # invest at a high price and a low capacity


@pytest.mark.slow
def test_tensorboard_logs_read_back(tmp_path):
    problem = small("general")[0]
    policy = rmc.solve(problem, seed=3, log_dir=tmp_path)
    rmc.solve(problem, effort=0.1, log_dir=tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["version_0", "version_1"]
    events = EventAccumulator(str(tmp_path / "version_0")).Reload()

    def by_step(tag):
        return [event.value for event in reversed(events.Scalars(tag))]

    for tag in (
        "loss/q_hat",
        "loss/z_hat",
        "work/iterations",
        "work/seconds",
        "policy/acting_share",
    ):
        assert len(by_step(tag)) == problem.steps and max(by_step(tag)) > 0
    values = [float(policy.value(k, [0])) for k in range(problem.steps)]
    assert by_step("policy/value_at_x0") == pytest.approx(values, abs=1e-6)
    assert by_step("policy/trigger_up") == pytest.approx(policy.boundaries().triggers("up"))
    assert by_step("policy/target_up") == pytest.approx(policy.boundaries().targets("up"), abs=1e-6)
    assert by_step("result/value") == pytest.approx([rmc.evaluate(problem, policy).value])
    assert "figures/boundaries" in events.Tags()["images"]
    content = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    hparams = HParamsPluginData.FromString(content).session_start_info.hparams
    assert (hparams["seed"].number_value, hparams["dynamics.volatility"].number_value) == (3, 0.5)


@pytest.mark.parametrize(
    ("options", "shown"),
    [({}, "value"), ({"stationary": True}, "reward rate"), ({"surrogate": "table"}, "value")],
)
def test_progress_shows_a_total_the_time_left_and_the_value(options, shown, monkeypatch):
    lines = []
    monkeypatch.setattr("tqdm.tqdm.display", lambda bar, *_, **__: lines.append(str(bar)))
    monkeypatch.setattr(
        "torch_rmc._runtime.progress.tqdm", partial(tqdm, mininterval=0, miniters=1)
    )
    rmc.solve(rmc.problems.inventory(steps=8), progress=True, **options)
    assert any(
        re.search(rf"\d+/\d+ \[\d\d:\d\d<\d\d:\d\d, .*{shown}.* -\d", line) for line in lines
    )
