"""The command line in processes of its own: launchers, signals and a tracking server."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import psutil
import pytest
import requests
from omegaconf import OmegaConf
from playwright.sync_api import sync_playwright
from support import COMMAND, QUICK, command, logged, run
from terminal import ended

import koopilot as kp
from koopilot.pipeline import compare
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
        ("system.path=größe(1).csv", """'system.path="größe(1).csv"'"""),
    ],
)
def test_a_mistake_gets_a_short_message(tmp_path, argument, cause):
    done = command(tmp_path, argument)
    assert done.returncode == 1 and cause in done.stderr and len(done.stderr.splitlines()) <= 3


def test_the_version_is_ours_and_a_users_file_keeps_its_name(tmp_path):
    (tmp_path / "rig.yaml").write_text("{path: absent.csv, states: [0], dt: 1}")
    assert command(tmp_path, "--version").stdout == f"koopilot {kp.__version__}\n"
    said = command(tmp_path, "system=rig.yaml").stderr
    assert "'system=rig.yaml'" in said and "absent.csv" in said


@pytest.mark.long
def test_parallel_jobs_on_a_fresh_store_lose_nothing(tmp_path):
    sweep = ["-m", "launcher=parallel", "hydra.launcher.n_jobs=3", "study=new", "output_dir=all"]
    done = command(tmp_path, *sweep, *QUICK[:3], "seed=0,1", "task=predict,forecast,mpc")
    assert done.returncode == 0, done.stderr
    runs = logged(tmp_path / "outputs", "new")
    assert [r.info.status for r in runs] == ["FINISHED"] * 6
    assert sum(r.data.tags["trained"] == "true" for r in runs) == 2
    assert len(list(tmp_path.glob("all/*/metrics.json"))) == 6
    grid = [line.split() for line in done.stdout.splitlines()[-2:]]
    assert grid == [
        ["edmd", "predict", "forecast", "mpc"],
        ["duffing", "2/2", "pass", "0/2", "pass", "2/2", "pass"],
    ]


@pytest.mark.parametrize(
    "sweep, stop",
    [
        ([], lambda job: job.send_signal(signal.SIGHUP)),
        pytest.param([], lambda job: job.terminate(), marks=pytest.mark.long),
        pytest.param(PAIR, lambda job: job.terminate(), marks=pytest.mark.long),
        pytest.param(PAIR, lambda job: os.killpg(job.pid, signal.SIGTERM), marks=pytest.mark.long),
    ],
)
def test_a_stopped_run_is_marked_as_killed(outputs, tmp_path, sweep, stop):
    slow = ["model=lkis", "model.recipe.iterations=100000", f"study={tmp_path.name}"]
    models = set(outputs.glob("cache/*.npz"))
    job = subprocess.Popen(
        [*COMMAND, *sweep, *slow, f"outputs={outputs}"],
        cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    )  # fmt: skip
    training = (line for line in job.stderr if "training on" in line)
    for _ in range(2 if sweep else 1):
        next(training)
    stop(job)
    assert "Traceback" not in job.communicate(timeout=60)[1] and job.returncode == 130
    assert {record.info.status for record in logged(outputs, tmp_path.name)} == {"KILLED"}
    assert set(outputs.glob("cache/*.npz")) == models


@pytest.mark.long
def test_a_stopped_sweep_takes_its_submitit_workers_with_it(outputs, tmp_path):
    slow = [
        "model=lkis",
        "model.recipe.iterations=100000",
        f"study={tmp_path.name}",
        f"outputs={outputs}",
    ]
    job = subprocess.Popen([*COMMAND, "-m", "launcher=slurm_local", *slow], cwd=tmp_path)
    for _ in range(300):
        if any(
            "training on" in log.read_text() for log in outputs.glob("sweeps/*/.submitit/*/*.err")
        ):
            break
        time.sleep(0.2)
    workers = psutil.Process(job.pid).children(recursive=True)
    job.terminate()
    assert job.wait(60) == 130 and len(workers) >= 2
    assert all(map(ended, psutil.wait_procs(workers, 3)[1]))
    assert [record.info.status for record in logged(outputs, tmp_path.name)] == ["KILLED"]


@pytest.mark.long
def test_the_optuna_sweeper_finds_the_lowest_validation_error(outputs, tmp_path):
    small = [
        "system=duffing",
        "system.runs=30",
        "task=predict",
        "figures=false",
        "model.recipe.iterations=3",
        "model.recipe.restarts=1",
        "model.recipe.damping=0.5",
    ]
    search = [
        "sweeper=optuna",
        "hydra.sweeper.n_trials=3",
        f"hydra.sweep.dir={tmp_path}",
        "study=tuned",
    ]
    done = command(tmp_path, "-m", *search, *small, f"outputs={outputs}")
    assert done.returncode == 0, done.stderr
    errors = [record.data.metrics["validation_error"] for record in logged(outputs, "tuned")]
    best = OmegaConf.load(tmp_path / "optimization_results.yaml").best_value
    assert len(set(errors)) == 3 and best == pytest.approx(min(errors))


@pytest.mark.long
def test_the_ui_shows_each_verdict_however_one_gets_there(outputs, tmp_path):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("no Chromium on PATH")
    swept = "-m", *QUICK, "model.degree=3,1", "study=shown", f"outputs={outputs}"
    assert command(tmp_path, *swept).returncode == 0

    def shows_verdicts(page):
        for name in ("PASS degree=3 · duffing-edmd", "FAIL degree=1 · duffing-edmd"):
            (cell := page.get_by_role("link", name=name).first).wait_for()
            assert cell.evaluate("link => link.scrollWidth <= link.clientWidth + 1")
        page.get_by_text("FAIL: the median").first.wait_for()

    arguments = ["--outputs", outputs, "--port", str(free_port()), "--study", "shown"]
    ui = subprocess.Popen(
        [Path(sys.executable).with_name("koopilot-ui"), *arguments],
        stdout=subprocess.PIPE,
        text=True,
    )
    try:
        link = ui.stdout.readline().split()[-1]
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=chromium)
            (page := browser.new_page()).goto(link)
            shows_verdicts(page)
            page.reload()
            shows_verdicts(page)
            page.get_by_role("link", name="FAIL degree=1").first.click()
            page.get_by_role("tab", name="Model metrics").wait_for()
            page.go_back()
            shows_verdicts(page)
            (page := browser.new_page()).goto(f"{link.partition('#')[0]}#/experiments")
            page.get_by_role("link", name="shown", exact=True).first.click()
            shows_verdicts(page)
        servers = psutil.Process(ui.pid).children(recursive=True)
    finally:
        ui.terminate()
    assert link.startswith("http://127.0.0.1:") and ui.wait(30) == 0
    assert all(map(ended, psutil.wait_procs(servers, 5)[1]))


def test_a_server_that_refuses_us_gives_a_message(tmp_path, monkeypatch):
    class Refusing(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(401)

        do_POST = do_GET

    with HTTPServer(("127.0.0.1", 0), Refusing) as refusing:
        threading.Thread(target=refusing.serve_forever, daemon=True).start()
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{refusing.server_port}")
        monkeypatch.setattr(sys, "argv", ["compare", "--outputs", str(tmp_path)])
        with pytest.raises(kp.StorageError, match="401"):
            run(tmp_path, tmp_path / "run", *QUICK)
        with pytest.raises(SystemExit, match="401"):
            compare.main()
        refusing.shutdown()


def test_an_unreachable_server_stops_the_job_before_training(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://user:sec@ret@127.0.0.1:{free_port()}")
    with pytest.raises(kp.StorageError, match="Cannot reach") as caught:
        run(tmp_path, tmp_path / "run", *QUICK)
    assert not re.search("sec|ret@", str(caught.value)) and not (tmp_path / "cache").exists()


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


@pytest.mark.long
def test_submitit_logs_to_a_server_and_results_outlive_it(server, tmp_path, monkeypatch):
    done = command(tmp_path, "-m", "launcher=slurm_local", *QUICK, "seed=0,1")
    assert done.returncode == 0, done.stderr
    runs = logged(tmp_path / "outputs")
    assert sorted((r.data.tags["seed"], r.info.status) for r in runs) == [
        ("0", "FINISHED"),
        ("1", "FINISHED"),
    ]
    assert len(list(tmp_path.glob("mlartifacts/**/artifacts/model.npz"))) == 2

    predict = Predict.run
    monkeypatch.setattr(Predict, "run", lambda *arguments: server() or predict(*arguments))
    assert run(tmp_path / "outputs", tmp_path / "late", *QUICK)["success"]
    assert kp.load(tmp_path / "late/model.npz").A.shape == (9, 9)


@pytest.mark.long
def test_output_that_cannot_hold_an_arrow_does_not_cost_the_verdict(outputs, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    job = "system.input_names=['force → cart']", "model=linear", "task=servo", "figures=false"
    arguments = *COMMAND, *QUICK, *job, f"outputs={outputs}", "task.beside_pid=false"
    done = subprocess.run(
        [*arguments, "system.state_names=['a → b', v]"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0 and b"a ? b" in done.stdout, done.stderr


@pytest.mark.long
def test_a_run_is_repeated_from_its_folder_into_a_new_one(outputs, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "from outside")
    for words in (
        ["init"],
        ["-c", "user.name=a", "-c", "user.email=a@b", "commit", "--allow-empty", "-m."],
    ):
        subprocess.run(["git", *words], cwd=tmp_path, check=True)
    first = run(outputs, tmp_path / "run", *QUICK, "seed=4", r"system.state_names=['\${a}', b]")
    for words in (["--repeat", "run"], ["--config-dir", "run", "--config-name", "config"]):
        done = command(tmp_path, *words)
        assert done.stdout.startswith("PASS  duffing-edmd-predict-seed4"), done.stderr
    assert "PASS  duffing-edmd-predict-seed5" in command(tmp_path, "--repeat=run", "seed=5").stdout
    _, repeated, _, _ = logged(outputs, "from outside")
    assert repeated.data.metrics["relative_error"] == first["relative_error"]
    assert len(repeated.data.tags["mlflow.source.git.commit"]) == 40
    assert not list(tmp_path.glob("run.previous*"))
    assert "keeps its system" in command(tmp_path, "--repeat", "run", "task=lqr").stderr
    assert "not a run's folder" in command(tmp_path, "--repeat", "nowhere").stderr
