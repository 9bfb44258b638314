"""A run's verdict, its measures and its files say what happened."""

import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support import QUICK, run

import koopilot as kp
from koopilot.report import fonts
from koopilot.report.figures import draw
from koopilot.tasks import measures
from koopilot.tasks.task import Plot

DUFFING = ("system=duffing", "figures=false")


def noisy_log(folder, names=("y", "u"), extra=""):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 100).repeat(8)
    y = lfilter([0, 0.2], [1, -0.8], u) + 0.01 * rng.normal(size=800)
    pd.DataFrame(dict(zip(names, (y, u), strict=True))).to_csv(folder / "log.csv", index=False)
    (folder / "rig.yaml").write_text(
        f"path: [log.csv]\nstates: [0]\ninputs: [1]\ndt: 0.1\ndelays: 0\n{extra}"
    )
    return f"system={folder}/rig.yaml", "model=edmd_iv", "model.degree=1"


@pytest.mark.parametrize("horizon", [40, 150])
def test_a_long_preview_does_not_fail_a_good_loop(outputs, tmp_path, horizon):
    assert run(outputs, tmp_path, *DUFFING, "task=mpc", f"task.horizon={horizon}")["success"]


def test_a_broken_state_bound_fails_the_run(outputs, tmp_path):
    metrics = run(
        outputs, tmp_path, *DUFFING, "task=mpc", "task.x_min=[null,-0.4]", "task.disturbance=-15"
    )
    lowest = pd.read_csv(tmp_path / "response.csv")["velocity"].min()
    assert metrics["state_violation"] == pytest.approx(-0.4 - lowest) and lowest < -0.6
    assert not metrics["success"] and "velocity passes its bound" in metrics["reason"]


@pytest.mark.parametrize("damping", [0.2, 0.7])
def test_overshoot_and_settling_time_match_a_second_order_systems(damping):
    t, frequency = np.arange(6000) / 100, np.sqrt(1 - damping**2)
    left = np.exp(-damping * t) * np.cos(frequency * t - np.arcsin(damping)) / frequency
    expected = np.exp(-np.pi * damping / frequency)
    stepped, target = (
        np.r_[np.ones(50), 3 - 2 * left][None, :, None],
        np.where(np.arange(6050) < 50, 1.0, 3.0)[:, None],
    )
    assert measures.overshoot(stepped, target, np.ones(1)) == pytest.approx(expected, rel=1e-3)
    assert measures.overshoot(
        left[None, :, None], np.zeros((6000, 1)), np.ones(1)
    ) == pytest.approx(expected, rel=1e-3)
    assert (
        measures.settling_time(stepped - target, target, 0.1)
        == np.flatnonzero(2 * abs(left) >= 0.1)[-1] + 1
    )


def test_the_runs_overshoot_is_the_one_in_its_response(outputs, tmp_path):
    metrics = run(outputs, tmp_path / "a", *DUFFING, "task=mpc")
    assert metrics["overshoot"] == pytest.approx(
        (pd.read_csv(tmp_path / "a/response.csv")["position"].max() - 1) / 2
    )
    assert 0 < run(outputs, tmp_path / "b", *DUFFING, "task=lqr")["overshoot"] < 0.3


@pytest.mark.long
@pytest.mark.parametrize("name", ["run", "time", "settled", "lag", "target_pos"])
def test_a_users_column_never_stands_in_for_ours(outputs, tmp_path, name):
    job = noisy_log(tmp_path, (name, "u (true)"))
    for task, *few in (["predict"], ["lqr", "task.starts=2"]):
        settings = *job, f"task={task}", *few, f"figures={name == 'run'}"
        assert run(outputs, tmp_path / task, *settings)["success"]
    table, column = (
        pd.read_csv(tmp_path / "predict/prediction.csv"),
        name + " [state]" * (name != "target_pos"),
    )
    assert np.allclose(table["time"], np.arange(240) / 10) and not table["run"].any()
    np.testing.assert_allclose(
        table[f"{column} (true)"], pd.read_csv(tmp_path / "log.csv")[name][560:]
    )
    assert pd.read_csv(tmp_path / "lqr/basin.csv")["settled"].eq(1).all()


def test_a_name_that_no_font_can_draw_gets_a_warning(monkeypatch, caplog, recwarn):
    monkeypatch.setattr(fonts.font_manager, "findSystemFonts", list)
    draw(Plot("", "lines", "t", ["液位"]), {"": [pd.DataFrame({"t": [0, 1], "液位": [0, 1]})]})
    assert "No installed font has 位 液" in caplog.text and not recwarn.list


@pytest.mark.parametrize(
    "tests, metric", [("tests:", "rmse"), ("tests: {2024: {rows: [0, 99]}, b: {}}", "rmse_2024")]
)
def test_odd_blocks_of_tests_work(outputs, tmp_path, tests, metric):
    assert metric in run(
        outputs,
        tmp_path / "run",
        *noisy_log(tmp_path, extra=tests),
        "task=predict",
        "figures=false",
    )


def test_a_test_record_at_another_rate_is_refused(tmp_path):
    with pytest.raises(kp.DataError, match="sample time is 0.2"):
        run(
            tmp_path / "outputs",
            tmp_path / "run",
            *noisy_log(tmp_path, extra="tests: {a: {dt: 0.2}}"),
        )


def test_a_design_that_fails_its_check_is_exported_only_on_demand(outputs, tmp_path):
    job = (
        *noisy_log(tmp_path),
        "task=mpc",
        "figures=false",
        f"export={tmp_path / 'c'}",
        "precision=float",
    )
    nervous = "task.filter=false", "task.R=1e-6"
    with pytest.raises(kp.DesignError, match="pre-flight check fails.*force_export"):
        run(outputs, tmp_path / "a", *job, *nervous)
    assert (tmp_path / "a/controller.npz").exists() and not (tmp_path / "c").exists()
    run(outputs, tmp_path / "b", *job, *nervous, "force_export=true", "export_name=nervous")
    run(outputs, tmp_path / "d", *job)
    assert subprocess.check_output(["make", "-s"], cwd=tmp_path / "c", text=True).count("PASS") == 2


@pytest.mark.long
def test_a_set_point_out_of_reach_fails_with_a_note(outputs, tmp_path):
    metrics = run(
        outputs, tmp_path, *QUICK, "task=servo", "task.R=null", "task.Q=null", "task.u_max=0.5"
    )
    assert (
        not metrics["success"]
        and "No input within the limits holds the set point 1" in metrics["notes"]
    )
