import getpass
import json
import os
import re
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
from support import QUICK, ROOT, linear_data, logged, run, settings

import koopilot as kp
from koopilot.pipeline.schema import build
from koopilot.pipeline.shipped import CONF
from koopilot.pipeline.tracking import Store

BRIEF = ("model.recipe.restarts=1", "model.recipe.iterations=10", "figures=false")
TASKS = ("predict", "lqr", "servo", "mpc", "nmpc")


@pytest.mark.parametrize("group", ["system", "model", "task", "experiment", "ablation"])
def test_every_config_composes_and_builds(group):
    for file in (CONF / group).glob("*.yaml"):
        extra = ["system.path=x", "system.states=[0]"] * (file.stem == "measured")
        config = settings(
            f"{group}={file.stem}", *extra, *["model=oblique_paper"] * (group == "ablation")
        )
        assert build("", config["system"]) and build("", config["task"])
        assert build("", config["model"], delays=0)


def test_the_yaml_recipes_are_the_python_ones():
    def recipe(*overrides):
        return build("", settings("system=duffing", *overrides)["model"]).recipe

    assert recipe("model=oblique") == kp.Recipe()
    assert recipe("model=oblique_paper") == kp.Recipe.paper()
    rungs = [
        asdict(recipe("model=oblique_paper", f"ablation={file.stem}"))
        for file in sorted((CONF / "ablation").glob("[01]*"))
    ]
    assert rungs[0] == asdict(kp.Recipe.paper()) and rungs[-1] == asdict(kp.Recipe())


@pytest.mark.parametrize(
    "system",
    [
        "rtac",
        *(
            pytest.param(other, marks=pytest.mark.long)
            for other in ("duffing", "pendulum", ROOT / "examples/two_tanks.yaml")
        ),
    ],
)
def test_oblique_passes_every_task_on_one_training(system, outputs, tmp_path):
    for task in TASKS:
        metrics = run(
            outputs,
            tmp_path / task,
            f"system={system}",
            f"task={task}",
            f"study={tmp_path.name}",
            "figures=false",
            *["task.beside_pid=false"] * (task not in ("predict", "mpc")),
        )
        assert metrics["success"] is True, metrics["reason"]
        if (system, task) == ("rtac", "servo") and not metrics["preflight_passed"]:
            # The data turn the rotor past a quarter turn, where its hold on the cart changes sign.
            assert float(re.search(r"rotor angle = (.+?),", metrics["notes"])[1]) > np.pi / 2
        else:
            assert metrics.get("preflight_passed", 1) == 1
    runs = logged(outputs, tmp_path.name)
    assert [r.info.status for r in runs] == ["FINISHED"] * 5
    assert sorted(r.data.tags["trained"] for r in runs) == ["false"] * 4 + ["true"]


@pytest.mark.long
def test_a_rig_with_noise_and_dead_time_is_run_through_its_sensor(outputs, tmp_path):
    """In a brief training, further states can stand in for the dead time."""
    whole = "model.recipe.restarts=1", "figures=false"
    metrics = run(outputs, tmp_path, "system=oven", "task=servo", *whole)
    assert metrics["success"] is True and metrics["preflight_passed"] == 1
    model = kp.load(tmp_path / "model.npz")
    assert model.noise == pytest.approx([1.0], rel=0.2) and model.frame.dead_times[0] >= 5


def test_the_folder_and_mlflow_hold_the_same_run(outputs, tmp_path):
    metrics = run(outputs, tmp_path, "system=duffing", "task=lqr", "study=whole")
    (entry,), client = logged(outputs, "whole"), Store(outputs).client
    files = {artifact.path for artifact in client.list_artifacts(entry.info.run_id)}
    assert files == {file.name for file in tmp_path.glob("[!.]*")} | {"model"}
    assert files >= {
        "model.npz",
        "config.yaml",
        "report.html",
        "response.csv",
        "response.png",
        "basin.png",
    }
    assert entry.info.run_name == "PASS duffing-oblique-lqr-seed0"
    assert (
        entry.data.metrics["cost"] == metrics["cost"] and entry.data.params["task.starts"] == "50"
    )
    for stage in ("stage1", "stage2"):
        assert len(client.get_metric_history(entry.info.run_id, f"{stage}_loss")) > 1
        logarithm = entry.data.metrics[f"training/{stage}_log10_loss"]
        assert 10**logarithm == pytest.approx(entry.data.metrics[f"{stage}_loss"])
    assert entry.data.tags["koopilot.version"] == kp.__version__
    assert entry.data.tags["mlflow.user"] == getpass.getuser()
    first = pd.read_csv(tmp_path / "response.csv").iloc[0]
    lqr = kp.load_controller(tmp_path / "controller.npz")
    assert np.array_equal(lqr.K, kp.LQR(kp.load(tmp_path / "model.npz"), [100, 1], 1).K)
    assert entry.data.tags["mlflow.note.content"].startswith(f"PASS: cost {metrics['cost']:.3g}")
    assert entry.inputs.dataset_inputs[0].dataset.name == "duffing"
    assert first["force"] == pytest.approx(lqr.step(first[["position", "velocity"]].to_numpy())[0])


def test_example_1_gives_the_papers_table(outputs, tmp_path):
    metrics = run(outputs, tmp_path, "experiment=example1")
    errors = [metrics[f"modelling_error_{i}"] for i in range(7)]
    np.testing.assert_allclose(errors, [0, 0.479, 0.841, 0.997, 0.909, 0.598, 0], atol=5e-4)


def test_a_forecast_is_far_worse_than_lifting_anew(outputs, tmp_path):
    metrics = run(outputs, tmp_path, *QUICK, "task=forecast", "figures=true")
    assert metrics["relative_error"] < 0.1 < metrics["forecast_error"]
    assert metrics["state_error"] < metrics["modelling_error"]


@pytest.mark.parametrize(
    "overrides, reason",
    [
        (["system=pendulum", "model=edmd", "task=lqr"], "diverged"),
        (
            [*QUICK, "task=mpc", "task.x_min=[2,null]", "task.soft=false", "task.u_max=1"],
            "infeasible",
        ),
    ],
)
def test_failure_is_a_result(outputs, tmp_path, overrides, reason):
    metrics = run(outputs, tmp_path, *overrides)
    assert metrics["success"] is False and reason in metrics["reason"]
    assert metrics["preflight_passed"] == 0


def test_a_refused_design_is_a_result(outputs, tmp_path):
    (tmp_path / "loose.py").write_text("def f(x, u):\n    return [1.02 * x[0], x[1] / 2 + u[0]]\n")
    plant = tmp_path / "loose.yaml"
    plant.write_text("{equations: 'loose.py:f', discrete: true, dt: 1, box: [1, 1], amplitude: 1}")
    metrics = run(outputs, tmp_path / "run", f"system={plant}", "model=linear", "task=lqr")
    assert metrics["success"] is False and "mode at eigenvalue 1.02" in metrics["reason"]


@pytest.mark.parametrize("task", ["servo", "mpc"])
def test_the_set_point_is_reached_despite_disturbance_and_noise(outputs, tmp_path, task):
    metrics = run(
        outputs,
        tmp_path,
        "system=duffing",
        f"task={task}",
        "task.disturbance=0.5",
        "task.noise=0.003",
        "figures=false",
    )
    assert metrics["success"] and metrics["final_error"] > 1e-4
    assert all(metrics[key] > 0 for key in ("settling_time", "effort", "step_time"))


@pytest.mark.parametrize(
    "overrides, cause",
    [
        (["task.horizon=0"], "horizon"),
        (["task.horizon=abc"], "horizon"),
        (["+task.horizn=3"], "Did you mean 'horizon'"),
        (["+sed=3"], "Did you mean 'seed'"),
        (["task.R=-1"], "R must be positive"),
        (["task=servo", "task.track=[0,1]"], "2 tracked outputs"),
        (["model=mlp"], "only predicts"),
        (["model.recipe.damping=2"], "damping"),
        (["system.excitation=chirp"], "excitation"),
        (["system.equations=nowhere.py:f"], "Cannot load"),
        (["task.du_min=0.1"], "stay where it is"),
        (["task.filter=quick"], "filter must be"),
        (["system.measured=[9]"], "measured must list"),
        (["task=predict", "export=firmware"], "no controller to export"),
        (["export=firmware", "precision=half"], "precision"),
        (["export=firmware", "model=edmd", "model.lifting=numpy:sin"], "written in Python"),
    ],
)
def test_a_bad_setting_is_refused_before_any_work(tmp_path, overrides, cause):
    with pytest.raises(kp.SettingError, match=cause):
        run(tmp_path / "outputs", tmp_path / "run", *overrides)
    assert not list(tmp_path.iterdir())


def test_a_log_is_scored_on_its_end_and_controlled_on_the_predictor(outputs, tmp_path):
    data = linear_data(runs=1, length=300)
    table = pd.DataFrame(
        np.c_[data.states[0][:-1], data.inputs[0]], columns=["=a", "$b^$", "u", "v"]
    )
    table.to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "rig.yaml").write_text("path: log.csv\nstates: [0, 1]\ninputs: [u, v]\ndt: 0.1")
    job = (f"system={tmp_path}/rig.yaml", "model=linear")
    assert run(outputs, tmp_path / "a", *job, "task=predict")["rmse"] < 1e-9
    predicted = pd.read_csv(tmp_path / "a/prediction.csv")
    np.testing.assert_allclose(predicted["'=a"], table["=a"][210:], atol=1e-8)
    for task in TASKS[1:]:
        metrics = run(outputs, tmp_path / task, *job, f"task={task}", "figures=false")
        assert metrics["success"] and "not on the plant" in metrics["notes"]


def test_a_reused_folder_keeps_runs_apart_and_loses_nothing(outputs, tmp_path):
    folder = tmp_path / "run"
    run(outputs, folder, *QUICK, "task=lqr")
    (folder / "notes.txt").write_text("mine")
    run(outputs, folder, *QUICK)
    assert not (folder / "response.csv").exists() and (folder / "notes.txt").exists()
    assert "cost" in json.loads((tmp_path / "run.previous-1/metrics.json").read_text())


def test_a_damaged_cache_entry_is_trained_again(outputs, tmp_path):
    before = set((outputs / "cache").glob("*.npz"))
    first = run(outputs, tmp_path / "a", *QUICK, "seed=77")
    (entry,) = set((outputs / "cache").glob("*.npz")) - before
    entry.write_bytes(entry.read_bytes()[:500])
    assert run(outputs, tmp_path / "b", *QUICK, "seed=77") == first


@pytest.mark.parametrize("writes", range(0, 6))
def test_a_full_disk_leaves_no_result_to_trust(outputs, tmp_path, monkeypatch, writes):
    allowed = iter(range(writes))

    def fsync(descriptor):
        if next(allowed, None) is None:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(kp.StorageError, match="No space"):
        run(outputs, tmp_path, *QUICK, f"seed={100 + writes}", f"study=full{writes}")
    assert not list(tmp_path.iterdir())
    assert logged(outputs, f"full{writes}")[0].info.status == "FAILED"


@pytest.mark.long
def test_the_unbalanced_disk_meets_its_target(records, outputs, tmp_path):
    assert run(outputs, tmp_path, "experiment=unbalanced_disk", *BRIEF)["rmse"] < 0.035


def test_a_pid_run_gives_its_gains_and_is_set_beside_the_present_one(outputs, tmp_path):
    common = "system=oven", "model=linear", "system.length=1500", "task.starts=1", "figures=false"
    metrics = run(
        outputs, tmp_path / "a", *common, "task=pid", "task.present_pid={kp: 0.002, ti: 400}"
    )
    page = (tmp_path / "a/report.html").read_text()
    (gains,) = kp.load_controller(tmp_path / "a/controller.npz").gains
    assert metrics["success"] and metrics["present_pid_load_error"] > 3 * metrics["load_error"]
    assert (
        f"{gains.kp:.4g}" in page and "Proportional band" in page and "Your present PID has" in page
    )

    slow = run(outputs, tmp_path / "b", *common, "task=servo", "task.R=1e5", "task.filter=0.1")
    assert slow["pid_load_error"] == pytest.approx(metrics["load_error"])
    assert "A well-tuned PID is better" in slow["notes"]
