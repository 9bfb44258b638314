"""On a log, a PASS covers the model too, and a FAIL leads with its cause and one thing to do."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support import lag_model, run

import koopilot as kp
from koopilot.data.direction import drives
from koopilot.pipeline.sources import scenario_of
from koopilot.tasks import diagrams
from koopilot.tasks.skill import skill

RNG = np.random.default_rng(0)
STEPS, ONE_STEP = RNG.uniform(0, 100, 40).repeat(25), np.r_[[20.0] * 4, [70.0] * 150]
WEATHER = 15 + lfilter([0.2], [1, -0.98], RNG.normal(size=1000))
LIMITS = "control: {u_min: 0, u_max: 100}"


def heated(u, lag=20, late=3):
    """20 + 0.5 u at rest."""
    change = np.r_[np.zeros(late), u - u[0]][: len(u)]
    noise = 0.05 * np.random.default_rng(1).normal(size=len(u))
    return 20 + u[0] / 2 + lfilter([0, 0.5 / lag], [1, 1 / lag - 1], change) + noise


@pytest.fixture
def job(outputs, tmp_path):
    def started(u, y, *more, states="[y]", inputs="[u]", extra=LIMITS):
        table = {"t (s)": 2 * np.arange(len(u)), "u (%)": u, "y (°C)": y, "w": WEATHER[: len(u)]}
        pd.DataFrame(table | {"five": np.arange(len(u)) // 5}).to_csv(tmp_path / "log.csv")
        text = f"path: log.csv\ntime: t\nstates: {states}\ninputs: {inputs}\n{extra}"
        (tmp_path / "rig.yaml").write_text(text)
        quick = "model=subspace", "figures=false"
        return run(outputs, tmp_path / "run", f"system={tmp_path}/rig.yaml", *quick, *more)

    return started


@pytest.mark.parametrize("task", ["predict", "mpc"])
def test_one_step_is_judged_whole_and_passes(job, task, tmp_path):
    metrics = job(ONE_STEP, heated(ONE_STEP), f"task={task}")
    assert metrics["success"] and metrics["plant_gain"] == pytest.approx(0.5, rel=0.01)
    assert "too few moves to hold a part out" in (tmp_path / "run/report.html").read_text()


@pytest.mark.parametrize("u", [ONE_STEP, STEPS], ids=["one step", "many"])
def test_swapped_columns_fail_and_are_not_exported(job, u, tmp_path):
    with pytest.raises(kp.DesignError, match="swapped. Swap them: put u in `inputs` and y in"):
        job(u, heated(u), "task=pid", f"export={tmp_path}/c", states="[u]", inputs="[y]", extra="")
    assert not (tmp_path / "c").exists()


@pytest.mark.parametrize(
    "task, changes, cause",
    [
        ("predict", {"inputs": "[]", "extra": ""}, "No input seems to move y"),
        ("servo", {"states": "[w]"}, "No input seems to move w"),
        ("predict", {"states": "[y, w]"}, "Drop w from `states`"),
        ("predict", {"extra": "episode: five\nwarmup: 2\ndelays: 0"}, "runs are too short"),
        (
            "pid",
            {"extra": "control: {u_min: 0, u_max: 400, set_point: 150}"},
            "covers the set point",
        ),
        (
            "pid",
            {"extra": "control: {u_min: 0, u_max: 50, set_point: 55}"},
            "nearest set point is 45 °C",
        ),
    ],
)
def test_each_failure_names_its_cause(job, task, changes, cause):
    metrics = job(STEPS, heated(STEPS), f"task={task}", "task.starts=1", **changes)
    assert not metrics["success"] and cause in metrics["reason"]


def test_a_step_that_is_cut_short_asks_for_a_longer_one(job):
    metrics = job(ONE_STEP[:40], heated(ONE_STEP[:40], lag=400), "task=predict")
    assert not metrics["success"] and "Record a longer test" in metrics["reason"]


def test_a_failed_preflight_fails_the_run(job):
    metrics = job(ONE_STEP, heated(ONE_STEP), "task=servo", "task.starts=1", "task.speed=30")
    assert (
        metrics["reason"].startswith("the pre-flight check fails")
        and "`speed`" in metrics["reason"]
    )


def test_mpc_waits_out_the_dead_time_as_the_firmware_must(job, tmp_path):
    times = []
    for preview in (False, True):
        metrics = job(ONE_STEP, heated(ONE_STEP, late=20), "task=mpc", f"task.preview={preview}")
        times.append(metrics["settling_time"])
        assert ("shown each set point" in metrics["notes"]) == preview
    assert times[1] < 2 * 20 < times[0]


def test_the_report_speaks_in_the_plants_units_and_has_the_engineers_figures(job, tmp_path, capsys):
    more = "task=lqr", "task.starts=2", "figures=true", f"export={tmp_path}/c"
    metrics = job(STEPS, heated(STEPS), *more, extra="control: {set_point: 40, du_max: 1}")
    page, said = (tmp_path / "run/report.html").read_text(), capsys.readouterr().err
    assert f"{metrics['settling_time']:.3g} s" in page and "°C is allowed" in page
    assert "standard deviation" not in page and "ignores the set point" in metrics["notes"]
    places = [page.index(f'alt="{name}"') for name in ("sensitivity", "log", "bode", "roots")]
    assert places == sorted(places) and "NO LIMITS on u (%)" in said and "keep du_max" in said


def test_the_diagrams_show_a_known_plant():
    model, outputs = lag_model([30.0, 8.0], dead_time=5, gain=2.0), np.arange(1)
    bode, roots = (
        diagrams.bode(model, outputs)["bode"][0],
        diagrams.roots(model, outputs)["roots"][0],
    )
    z = np.exp(1j * bode["frequency"].to_numpy())
    G = 2 * z**-5 / (30 * (z - 1) + 1) / (8 * (z - 1) + 1)
    shown = bode["phase (°)"].notna()
    np.testing.assert_allclose(bode["gain (dB)"], 20 * np.log10(np.abs(G)), atol=0.01)
    np.testing.assert_allclose(
        bode["phase (°)"][shown], np.degrees(np.unwrap(np.angle(G)))[shown], atol=0.1
    )
    assert (
        sorted(roots["real"]) == pytest.approx(np.log([7 / 8, 29 / 30])) and not roots["zero"].any()
    )
    curves = diagrams.sensitivity(pid := kp.PID(model, [0]), np.zeros(1))["sensitivity"][0]
    peak = 10 ** (curves["gain (dB)"].max() / 20)
    assert peak == pytest.approx(kp.preflight(pid).peak_sensitivity, rel=0.02)


def test_skill_is_nil_for_the_true_model_and_none_without_a_gain():
    model, u = lag_model([30.0], noise=0.0), STEPS / 100
    record = kp.Trajectories(model.predict([0.0], u[:-1]), u, 1.0)
    assert skill(model, record, 10).ratio[0] < 1e-9
    assert skill(lag_model([1e6], gain=1e-9), record, 10).ratio[0] > 0.99


def test_a_log_is_split_only_if_both_parts_move():
    still = np.r_[STEPS[:500], np.full(500, 50.0)]
    logs = (kp.Trajectories(heated(u), u, 1.0) for u in (STEPS, ONE_STEP, still))
    assert [scenario_of(log, {}).held_out for log in logs] == [True, False, False]


def test_a_smooth_input_is_known_by_its_lead():
    u = lfilter([1], [1, -1.6, 0.7], np.random.default_rng(2).normal(size=2000))
    assert drives([u], [heated(u, lag=3)]) > 0.5 > -0.5 > drives([heated(u, lag=3)], [u])
