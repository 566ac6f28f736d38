import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest
from models import MODEL, QUICK, case
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_rmc as rmc


def test_help_and_list_do_not_import_torch():
    code = (
        "import sys, torch_rmc._command.main as m; m.main(['list']); print('torch' in sys.modules)"
    )
    *names, imported = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert sorted(line.split()[0] for line in names) == rmc.problems.__all__
    assert imported == "False"


@pytest.mark.slow
def test_a_solve_needs_only_what_a_bare_gpu_image_has(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    absent = "pandas", "platformdirs", "openpyxl", "charset_normalizer", "cloudpickle", "psutil"
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({absent})); import torch_rmc._command.main "
        f"as m; sys.exit(m.main('solve model.py {QUICK}'.split()))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and "saved in" in done.stdout, done.stderr


@pytest.mark.slow
def test_a_whole_run(run):
    code, out, err = run("solve investment")
    assert code == 0 and "raise to 58.3" in out and "gain over never acting" in out
    assert "sweep" in err and "warning" not in err
    folder = Path("runs/investment-1")
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["value"] == pytest.approx(122.3418, abs=4 * summary["stderr"])
    never = case("investment")[1].policy_value(lambda k, x: 0 * x)
    gain, stderr = summary["gain_over_never_acting"], summary["gain_stderr"]
    assert gain == pytest.approx(122.3418 - never, abs=3 * stderr) and stderr < 0.07
    assert summary["processes"] == 1 and summary["solve_seconds"] > 0
    with (folder / "boundaries.csv").open() as file:
        assert float(list(csv.DictReader(file))[99]["trigger"]) == pytest.approx(24.82, abs=0.1)
    assert (folder / "figures/boundaries.png").read_bytes().startswith(b"\x89PNG")
    assert list(folder.glob("tensorboard/version_0/events.*"))
    assert run(f"evaluate {folder}")[1].splitlines()[0] == out.splitlines()[0]


@pytest.mark.slow
def test_a_stored_run_is_certified(run):
    assert run("solve model.py:problem --out mine --no-figures --paths 512")[0] == 0
    code, out, err = run("certify mine --effort 0.05")
    assert code == 0 and "no policy earns over" in out and "recursions" in err
    summary = Path("mine/summary.json").read_text()
    found = json.loads(summary)["certificate"]
    optimum = rmc.solve_grid(rmc.problems.forest(horizon=1, steps=4)).optimum
    assert [found["lower"], found["upper"]] == pytest.approx([optimum] * 2, rel=5e-3)
    assert found["kind"] == "bound" and found["words"] in out
    assert Path("mine/figures/gap_by_step.png").exists()
    logs = EventAccumulator("mine/tensorboard/version_0").Reload()
    assert logs.Scalars("certificate/upper")[0].value == pytest.approx(found["upper"])
    assert found["words"] not in run("certify mine --effort 0.05 --x0 1")[1]
    assert Path("mine/summary.json").read_text() == summary


@pytest.mark.slow
def test_a_run_is_taken_further_to_a_tolerance(run):
    assert run(f"solve model.py:problem --out mine {QUICK}")[0] == 0
    code, out, _ = run(f"solve model.py:problem --out mine --resume --tolerance 1% {QUICK}")
    found = json.loads(Path("mine/summary.json").read_text())["certificate"]
    assert code == 0 and found["words"] in out and found["confident_gap"] <= 0.01
    code, out, err = run(f"solve model.py:problem --time-limit 0.001 {QUICK}")
    assert code == 0 and "is lost" in out and "time limit of 0.001 s" in err


def test_a_users_model_from_solve_to_act(run, monkeypatch):
    assert run(f"solve model.py:make --set volatility=2 --out mine {QUICK}")[0] == 0
    Path("states.csv").write_bytes("Plan\nheight\n0,5\n\n4,25\n".encode("utf-16"))
    monkeypatch.chdir("mine")
    code, out, _ = run("act . --step 1 ../states.csv")
    assert out.splitlines() == ["state,action,impulse,target", "0.5,wait,0,0.5", "4.25,act,-4.25,0"]
    assert "step 4 is out of range" in run("act . --step 4 ../states.csv")[2]
    Path("../model.py").rename("moved.py")
    assert "pass --model" in run("evaluate .")[2]
    assert run("evaluate . --model moved.py:make --x0 3 --paths 512")[1].split()[1].startswith("2.")


def test_a_run_is_never_overwritten_unasked(run):
    solve = f"solve model.py:problem {QUICK}"
    run(solve), run(f"{solve} --seed 5")
    policy = Path("runs/model-2/policy.safetensors")
    before = policy.read_bytes()
    for extra, message in [
        ("", "already holds a run"),
        ("--resume --seed 1", "seed=5, and this one has seed=1"),
        ("--overwrite --effort -1", "effort must be positive"),
    ]:
        code, _, err = run(f"{solve} --out runs/model-2 {extra}")
        assert code == 1 and message in err and policy.read_bytes() == before
    assert "runs/model-2" in run(f"{solve} --resume")[1]
    Path("runs/model-2/notes.txt").write_text("mine")
    assert run(f"{solve} --out runs/model-2 --overwrite")[0] == 0
    assert json.loads(Path("runs/model-2/run.json").read_text())["options"].get("seed") is None
    assert Path("runs/model-2/notes.txt").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solv forest", "did you mean 'solve'"),
        ("solve investmnt", "did you mean 'investment'"),
        ("solve forest --set volatilty=1", "did you mean 'volatility'"),
        ("solve forest --set volatility=0,3", "expects a number"),
        ("solve forest --set volatility", "KEY=VALUE"),
        ("solve forest --seed x", "--seed"),
        ("solve forest --device cuda:99", "not available"),
        ("solve model.py:problme", "did you mean 'problem'"),
        ("solve model.py:problem --set volatility=1", "is a fixed Problem"),
        ("solve model.py:make --set volatility=-1", "line 5: BrownianMotion volatility must not"),
        ("solve model.py:misshapen", "running_reward returned shape"),
        ("solve missing.py:problem", "no such model file"),
        ("evaluate nowhere", "not the folder of a run"),
    ],
)
def test_a_failure_is_one_line(run, line, message):
    code, out, err = run(line)
    assert code != 0 and out == "" and err.count("\n") == 1 and message in err
    assert not Path("runs").exists()


def test_an_error_in_the_users_file_gets_its_traceback(run):
    code, _, err = run("solve model.py:crashing")
    assert code == 1 and 'model.py", line 10' in err and "IndexError" in err
    assert "torch_rmc/" not in err
    Path("broken.py").write_text("problem = (")
    assert "SyntaxError" in run("solve broken.py")[2]
