"""The command line in processes of its own: launchers, signals and a tracking server."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import requests
from support import COMMAND, QUICK, command, logged, run

import koopilot as kp
from koopilot.tasks.predict import Predict

PAIR = ["-m", "launcher=parallel", "hydra.launcher.n_jobs=2", "seed=0,1"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.parametrize(
    "argument, cause",
    [
        ("system=dufing", "Did you mean 'duffing'"),
        ("task.horizn=3", "task.horizn"),
        ("task.horizon=0", "horizon must be"),
        ("system=measured", "system.path"),
        ("system=absent.yaml", "Cannot read absent.yaml"),
    ],
)
def test_a_mistake_gets_a_short_message(tmp_path, argument, cause):
    done = command(tmp_path, argument)
    assert done.returncode == 1 and cause in done.stderr and len(done.stderr.splitlines()) <= 3


def test_parallel_jobs_on_a_fresh_store_lose_nothing(tmp_path):
    sweep = ["-m", "launcher=parallel", "hydra.launcher.n_jobs=3", "study=new", "output_dir=all"]
    done = command(tmp_path, *sweep, *QUICK[:3], "seed=0,1", "task=predict,forecast,mpc")
    assert done.returncode == 0, done.stderr
    runs = logged(tmp_path / "outputs", "new")
    assert [r.info.status for r in runs] == ["FINISHED"] * 6
    assert sum(r.data.tags["trained"] == "true" for r in runs) == 2
    assert len(list(tmp_path.glob("all/*/metrics.json"))) == 6


@pytest.mark.parametrize(
    "sweep, stop",
    [
        ([], lambda job: job.terminate()),
        (PAIR, lambda job: job.terminate()),
        (PAIR, lambda job: os.killpg(job.pid, signal.SIGTERM)),
    ],
)
def test_a_stopped_run_is_marked_as_killed(outputs, tmp_path, sweep, stop):
    slow = ["model=lkis", "model.recipe.iterations=100000", f"study={tmp_path.name}"]
    models = set(outputs.glob("cache/*.npz"))
    job = subprocess.Popen(
        [*COMMAND, *sweep, *slow, f"outputs={outputs}"],
        cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True,
    )  # fmt: skip
    training = (line for line in job.stderr if "training on" in line)
    for _ in range(2 if sweep else 1):
        next(training)
    stop(job)
    assert "Traceback" not in job.communicate(timeout=60)[1] and job.returncode == 130
    assert {record.info.status for record in logged(outputs, tmp_path.name)} == {"KILLED"}
    assert set(outputs.glob("cache/*.npz")) == models


def test_an_unreachable_server_stops_the_job_before_training(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://user:secret@127.0.0.1:{free_port()}")
    with pytest.raises(kp.StorageError, match="Cannot reach") as caught:
        run(tmp_path, tmp_path / "run", *QUICK)
    assert "secret" not in str(caught.value) and not (tmp_path / "cache").exists()


@pytest.fixture
def server(tmp_path, monkeypatch):
    port, tools = free_port(), Path(sys.executable).parent
    process = subprocess.Popen(
        [tools / "mlflow", "server", "--host", "127.0.0.1", "--port", str(port), "--workers", "1",
         "--backend-store-uri", f"sqlite:///{tmp_path}/server.db"],
        cwd=tmp_path,
        env=os.environ | {"PATH": str(tools), "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
        stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True,
    )  # fmt: skip

    def stop():
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    try:
        for _ in range(240):
            try:
                requests.get(f"http://127.0.0.1:{port}/health", timeout=5)
                break
            except requests.RequestException:
                time.sleep(0.5)
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{port}")
        yield stop
    finally:
        stop()


def test_submitit_logs_to_a_server_and_results_outlive_it(server, tmp_path, monkeypatch):
    done = command(tmp_path, "-m", "launcher=slurm_local", *QUICK, "seed=0,1")
    assert done.returncode == 0, done.stderr
    runs = logged(tmp_path / "outputs")
    assert sorted((r.data.tags["seed"], r.info.status) for r in runs) == [
        ("0", "FINISHED"),
        ("1", "FINISHED"),
    ]
    assert len(list(tmp_path.glob("mlartifacts/**/model.npz"))) == 2

    predict = Predict.run
    monkeypatch.setattr(Predict, "run", lambda *arguments: server() or predict(*arguments))
    assert run(tmp_path / "outputs", tmp_path / "late", *QUICK)["success"]
    assert kp.load(tmp_path / "late/model.npz").A.shape == (9, 9)
