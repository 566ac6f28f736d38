"""Other people's folders, failing disks, two writers, and kills."""

import errno
import json
import os
import shutil
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from models import MODEL, QUICK, assert_same_actions, level, pair, small_policy

import torch_rmc as rmc
from torch_rmc._command import replacing, run_folder
from torch_rmc._files import checkpoint, fingerprint
from torch_rmc._model.model import Model
from torch_rmc._solver.sweep.backward import Backward

SOLVE = f"solve model.py:make --out run --effort 0.03 {QUICK}"


def shop(holding=1.0, **changes):
    """Left alone, the stock is never above zero again."""

    def reward(t, x):
        return -torch.maximum(holding * x, -5 * x)

    return level(dynamics=rmc.BrownianMotion(-2, 0.01), running_reward=reward, **changes)


@pytest.mark.parametrize("steps_made", [2, None])
def test_a_checkpoint_is_probed_where_the_policy_goes(steps_made, tmp_path, monkeypatch):
    problem, step = shop(impulses=[rmc.LinearImpulse("up", 5)]), Backward.step

    def stopped(self, position, done):
        if len(done) == steps_made:
            raise KeyboardInterrupt
        return step(self, position, done)

    monkeypatch.setattr(Backward, "step", stopped)
    with pytest.raises(KeyboardInterrupt) if steps_made else nullcontext():
        rmc.solve(problem, effort=0.03, checkpoint=tmp_path / "run")
    other = replace(problem, running_reward=shop(1.1).running_reward)
    with pytest.raises(rmc.StorageError, match="differ in running_reward"):
        rmc.solve(other, effort=0.03, checkpoint=tmp_path / "run")


def difference(old, new, dtype=torch.float64):
    old, new = (Model(own, torch.device("cpu"), dtype) for own in (old, new))
    outline = json.loads(json.dumps(fingerprint.outline(old, False)))
    return fingerprint.difference(new, outline, fingerprint.take(old, [], False))


def test_every_step_and_every_coordinate_is_probed():
    long = level(steps=300, horizon=300)
    for k in (1, 150, 298):
        holiday = replace(long, running_reward=lambda t, x, k=k: -(x[:, 0] ** 2) * (t != k))
        assert "running_reward" in difference(long, holiday)
    impulses = [rmc.LinearImpulse("up", 1)]
    old, new = (
        pair(impulses, x0=[1e9, 0], dynamics=rmc.BrownianMotion(0, [1e6, own])) for own in (1, 1.01)
    )
    assert "dynamics" in difference(
        replace(old, running_reward=None), replace(new, running_reward=None)
    )


def correlated(correlation):
    dynamics = rmc.BrownianMotion(0, [0.3, 0.5, 0.7], correlation)
    return level([rmc.LinearImpulse("up", 1)], x0=[0, 0, 0], dynamics=dynamics)


@pytest.mark.parametrize(
    "make",
    [
        lambda a: level(x0=[a]),
        lambda a: level(x0=[a - 0.3]),
        lambda a: level([rmc.LinearImpulse("up", 1, min_size=a)]),
        lambda a: correlated(1 - 20 * (a - 0.3)),
    ],
)
def test_rounding_makes_no_other_problem(make):
    assert difference(make(0.3), make(0.1 + 0.2)) is None
    assert difference(make(0.3), make(0.3001))


@pytest.mark.parametrize("older", [True, False])
def test_products_keep_their_digits_under_tf32_and_the_setting_comes_back(older):
    seen, matmul = set(), torch.backends.cuda.matmul

    def reward(t, x):
        seen.add(matmul.fp32_precision)
        return x[:, 0]

    if older:
        torch.set_float32_matmul_precision("high")
    else:
        matmul.fp32_precision = "tf32"
    try:
        rmc.evaluate(level(running_reward=reward), None, paths=4)
        assert seen == {"ieee"} and matmul.fp32_precision == "tf32"
        assert not older or torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_the_check_can_be_overridden(tmp_path):
    (policy := small_policy("linear")).save(tmp_path / "policy")
    other = level(dynamics=rmc.BrownianMotion(-0.5, 0.5), x0=[1])
    with pytest.raises(rmc.StorageError, match="check=False"):
        rmc.Policy.load(tmp_path / "policy", other)
    assert_same_actions(rmc.Policy.load(tmp_path / "policy", other, check=False), policy)
    with pytest.raises(rmc.StorageError, match="steps was 6"):
        rmc.Policy.load(tmp_path / "policy", level(steps=7), check=False)


class Counting(rmc.Surrogate):
    def __init__(self, width=4):
        self.network, self.fits = rmc.MLP(width), 0

    def fit(self, sample, previous):
        self.fits += 1
        return self.network.fit(sample, previous)

    def restore(self, tensors):
        return self.network.restore(tensors)


@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
def test_a_checkpoint_knows_the_settings_of_any_surrogate(tmp_path):
    def solve(surrogate):
        return rmc.solve(level(steps=2), effort=0.03, surrogate=surrogate, checkpoint=tmp_path)

    used = Counting()
    assert_same_actions(solve(used), solve(used))
    with pytest.raises(rmc.StorageError, match="had width=4, and this one's has width=5"):
        solve(Counting(5))


def full_disk(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.slow
@pytest.mark.parametrize("failing", ["add_scalar", "add_text", "close"])
def test_failed_logs_lose_no_solve(failing, tmp_path, monkeypatch):
    monkeypatch.setattr(f"torch.utils.tensorboard.SummaryWriter.{failing}", full_disk)
    with pytest.warns(rmc.SolverWarning, match="logs are incomplete.*No space"):
        assert rmc.solve(level(steps=1), log_dir=tmp_path).action(0, [-2.0]) > 0


def test_a_checkpoint_that_fails_stops_a_run_only_at_its_start(tmp_path, monkeypatch):
    write = checkpoint.files.write

    def once(*arguments):
        write(*arguments)
        monkeypatch.setattr("os.fsync", full_disk)

    monkeypatch.setattr(checkpoint.files, "write", once)
    with pytest.warns(rmc.SolverWarning, match="checkpoint is out of date"):
        assert_same_actions(rmc.solve(level(), checkpoint=tmp_path / "a"), small_policy("linear"))
    with pytest.raises(OSError, match=r"No space left on device: '.*/b'"):
        rmc.solve(level(), checkpoint=tmp_path / "b")
    assert os.listdir(tmp_path) == ["a"]


@pytest.mark.slow
def test_a_tilde_is_the_home_folder_and_a_killed_writers_file_is_removed(run, monkeypatch):
    (home := Path("home").resolve()).mkdir()
    monkeypatch.setenv("HOME", str(home))
    shutil.move("model.py", home)
    dead, live = (home / f".policy.{name}.partial" for name in ("1f", "2e"))
    dead.touch(), live.touch(), os.utime(dead, (0, 0))
    policy = rmc.solve(level(steps=1), checkpoint="~/checkpoint", log_dir="~/logs")
    policy.save("~/policy")
    assert_same_actions(rmc.Policy.load("~/policy", policy.problem), policy)
    assert run(f"solve ~/model.py:make --out=~/run {QUICK}")[0] == run("evaluate ~/run")[0] == 0
    assert os.listdir() == ["home"] and not dead.exists() and live.exists()


def seed_of(folder="run"):
    return run_folder.read_request(Path(folder)).options["seed"]


def test_an_old_run_stays_until_its_replacement_is_whole(run, monkeypatch):
    run(f"{SOLVE} --seed 1")
    before, step = {path: path.read_bytes() for path in Path("run").glob("*.*s*")}, Backward.step
    with monkeypatch.context() as failing:
        failing.setattr(Backward, "step", lambda s, p, done: 1 / 0 if done else step(s, p, done))
        assert run(f"{SOLVE} --seed 2 --overwrite")[0] == 1
    assert len(before) >= 4 and all(path.read_bytes() == old for path, old in before.items())
    assert run("evaluate run --paths 64")[0] == 0
    assert run(f"{SOLVE} --resume")[0] == 0 and seed_of() == 2
    assert not list(Path("run").glob(".replacement*"))


class Killed(BaseException):
    pass


def test_a_kill_at_any_point_of_the_swap_leaves_one_whole_run(tmp_path, monkeypatch):
    names = ("run.json", run_folder.POLICY, run_folder.CHECKPOINT, "tensorboard/version_0/events")
    endings, calls = set(), []

    def dying(function):
        def attempt(*arguments, **keywords):
            calls.append(None)
            if len(calls) == moment:
                raise Killed
            return function(*arguments, **keywords)

        return attempt

    for moment in range(1, 60):
        folder = tmp_path / str(moment)
        for place, content in ((folder, "old"), (replacing.begin(folder), "new")):
            (place / "tensorboard/version_0").mkdir(parents=True)
            for name in names:
                (place / name).write_text(content)
        calls.clear()
        with monkeypatch.context() as patch:
            for name in ("rename", "unlink", "rmdir"):
                patch.setattr(os, name, dying(getattr(os, name)))
            with suppress(Killed):
                replacing.complete(folder)
        replacing.settle(folder)
        (ending,) = {(folder / name).read_text() for name in names}
        endings.add(ending)
    assert endings == {"old", "new"} and len(calls) < moment


@pytest.mark.parametrize("stage", [".replacement-whole", ".replacement-moving"])
def test_a_link_in_a_half_moved_run_is_not_followed(stage, run):
    Path("mine").mkdir(), Path("run").mkdir(), Path("mine/notes.txt").touch()
    Path("run", stage).symlink_to("../mine")
    code, _, err = run("evaluate run")
    assert code == 1 and "is a link" in err and Path("mine/notes.txt").exists()


def test_failed_figures_lose_no_run_and_a_folder_has_one_writer(run, monkeypatch):
    monkeypatch.setattr("matplotlib.backends.backend_agg.FigureCanvasAgg.print_png", full_disk)
    code, out, err = run(SOLVE.replace("--no-figures", "--seed 1"))
    assert code == 0 and "saved in" in out and "figures could not be saved" in err
    with replacing.held(Path("run")):
        code, _, err = run(f"{SOLVE} --overwrite --seed 2")
        assert run("evaluate run --paths 64")[0] == 0
    assert code == 1 and "another torch-rmc is writing" in err and seed_of() == 1
    assert run_folder.new_folder("a") != run_folder.new_folder("a")


def test_a_colleagues_folder_runs_no_code_unasked(run):
    run(SOLVE)
    code, _, err = run("evaluate run --paths 64")
    assert code == 0 and f"running {Path('model.py').resolve()}" in err
    Path("run/model.py").write_text("open('ran', 'w').close()\n" + MODEL)
    Path("link").symlink_to("run")
    request, here = json.loads(Path("run/run.json").read_text()), Path.cwd()
    for source in (
        "run/model.py:make",
        f"{here}/run/model.py:make",
        f"{here}/link/model.py:make",
        f"{shutil.__file__}:which",
    ):
        Path("run/run.json").write_text(json.dumps(request | {"source": source}))
        for command in ("evaluate run", "certify run", "act run states.csv", "export run"):
            code, _, err = run(command)
            assert code == 1 and f"--model {source}" in err and not Path("ran").exists()
    assert run("evaluate run --paths 64 --model run/model.py:make")[0] == 0
    assert run(SOLVE.replace("model.py", "run/model.py") + " --overwrite")[0] == 0
    assert run("evaluate run --paths 64")[0] == 0
