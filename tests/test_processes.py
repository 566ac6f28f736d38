"""Real processes, joined by gloo on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from models import assert_same_actions

import torch_rmc as rmc

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux signals and loopback")
FOREST = "solve forest --no-tensorboard --no-figures --paths 4096 --quiet --device cpu --out run"
SCRIPT = """
import json, sys
import torch
from lightning.fabric import Fabric
import torch_rmc as rmc
from torch_rmc._solver.sweep.simulating.targets import Targets

fabric = Fabric(accelerator="cpu", devices=3, strategy="ddp")
fabric.launch()
shares, original = [], Targets.at

def at(self, sites, replicates):
    shares.append((len(sites), self.generator.initial_seed()))
    return original(self, sites, replicates)

Targets.at = at
report = {}
for name, problem, options in [
    ("forest", rmc.problems.forest(steps=10), {"design": rmc.Design(sites=301), "tolerance": 0.01}),
    ("harvesting", rmc.problems.harvesting(d=4, horizon=3, steps=3), {"effort": 0.1}),
]:
    place = f"{name}-{fabric.global_rank}"
    policy = rmc.solve(problem, fabric=fabric, checkpoint=f"{place}.checkpoint", **options)
    result = rmc.evaluate(problem, policy, fabric=fabric)
    policy.save(f"{place}.policy")
    report[name] = [result.value, result.stderr, result.paths, *shares[-1]]
    found = policy.certificate or rmc.certify(problem, policy, effort=0.02, fabric=fabric)
    report[name].append([found.kind, found.lower, found.upper])
json.dump(report, open(f"{fabric.global_rank}.json", "w"))
fabric.barrier()  # gloo can abort a rank that exits straight after an exchange
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    started = []

    def start(line):
        environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
        started.append(
            subprocess.Popen(
                [sys.executable, *line.split()],
                env=environment,
                text=True,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                start_new_session=True,
                # A shell's background jobs ignore Ctrl-C, and their children would too.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
        )
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)


def finish(process):
    out, err = process.communicate(timeout=240)
    assert process.returncode == 0, err
    return out


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def torchrun(options):
    return f"-m torch.distributed.run --master-addr 127.0.0.1 --local-addr 127.0.0.1 {options}"


def wait_for_checkpoint(process):
    deadline = time.monotonic() + 120
    while not Path("run/checkpoint.safetensors").exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


def assert_good_forest_run(processes):
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["processes"] == processes
    assert summary["value"] == pytest.approx(0.14621, abs=4 * summary["stderr"])


@pytest.mark.long
def test_three_ranks_share_uneven_work_and_end_alike(start):
    Path("script.py").write_text(SCRIPT)
    finish(start(torchrun(f"--master-port {free_port()} --nproc-per-node 3 script.py")))
    reports = [json.loads(Path(f"{rank}.json").read_text()) for rank in range(3)]
    assert [report["forest"][3] for report in reports] == [101, 100, 100]
    assert len({report["forest"][4] for report in reports}) == 3
    assert sorted(path.stem for path in Path().glob("*.checkpoint")) == ["forest-0", "harvesting-0"]
    forest = rmc.problems.forest(steps=10)
    harvesting = rmc.problems.harvesting(d=4, horizon=3, steps=3)
    one = rmc.solve_grid(rmc.problems.harvesting(d=1, horizon=3, steps=3), points=301).optimum
    for name, problem, optimum in [
        ("forest", forest, rmc.solve_grid(forest).optimum),
        ("harvesting", harvesting, 4 * one),
    ]:
        first, *others = (rmc.Policy.load(f"{name}-{rank}.policy", problem) for rank in range(3))
        for other in others:
            assert_same_actions(first, other)
        ((value, stderr, paths),) = {tuple(report[name][:3]) for report in reports}
        assert paths == 32768
        ((kind, *sides),) = {tuple(report[name][-1]) for report in reports}
        assert kind == {"forest": "bound", "harvesting": "estimate"}[name]
        assert sides == pytest.approx([optimum] * 2, rel=0.01)
        assert value == pytest.approx(optimum, abs=4 * stderr + 2e-3 * abs(optimum))


@pytest.mark.long
def test_two_torchrun_nodes(start):
    options = f"--master-port {free_port()} --nnodes 2 --nproc-per-node 1"
    nodes = [start(torchrun(f"{options} --node-rank {i} -m torch_rmc {FOREST}")) for i in range(2)]
    first, second = map(finish, nodes)
    assert "above 1.66" in first and second == ""
    assert_good_forest_run(2)


def test_stray_variables_leave_a_run_alone(run, monkeypatch):
    stray = {
        "RANK": 3,
        "LOCAL_RANK": 1,
        "LOCAL_WORLD_SIZE": 2,
        "SLURM_PROCID": 2,
        "SLURM_NTASKS": 4,
    }
    for name, value in stray.items():
        monkeypatch.setenv(name, str(value))
    code, out, _ = run("solve model.py:problem --out run --no-figures --paths 64")
    assert code == 0 and "saved in" in out and list(Path("run/tensorboard").rglob("events*"))


# As on Windows, where the command is an .exe, and inside a SLURM job.
LAUNCHER = """
import os, sys
from torch_rmc._command.main import main
os.environ.update(SLURM_NTASKS="4", SLURM_PROCID="2", SLURM_JOB_NAME="job", RANK="3")
if __name__ == "__main__":
    sys.argv[0] = "torch-rmc.exe"
    sys.exit(main())
"""


@pytest.mark.long
def test_a_killed_rank_stops_the_other_and_resume_finishes(start):
    Path("launcher.py").write_text(LAUNCHER)
    line = f"launcher.py {FOREST} --devices 2"
    leader = start(line)
    wait_for_checkpoint(leader)
    *_, other = Path(f"/proc/{leader.pid}/task/{leader.pid}/children").read_text().split()
    os.kill(int(other), signal.SIGKILL)
    _, err = leader.communicate(timeout=30)
    assert leader.returncode != 0 and "lost contact" in err
    assert not Path("run/summary.json").exists()
    assert finish(start(f"{line} --resume")).count("gain over never acting") == 1
    assert_good_forest_run(2)


@pytest.mark.slow
def test_a_run_stopped_by_ctrl_c_and_by_a_kill_ends_as_an_unbroken_one(start):
    line = f"-m torch_rmc {FOREST} --effort 4"
    for stop, code in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        process = start(f"{line} --resume")
        checkpoint = Path("run/checkpoint.safetensors")
        before = checkpoint.stat().st_mtime_ns if checkpoint.exists() else None
        wait_for_checkpoint(process)
        while checkpoint.stat().st_mtime_ns == before and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(stop)
        assert process.wait(60) == code
    finish(start(f"{line} --resume"))
    finish(start(f"{line} --out unbroken"))
    problem = rmc.problems.forest()
    assert_same_actions(
        *(rmc.Policy.load(f"{f}/policy.safetensors", problem) for f in ("run", "unbroken"))
    )
