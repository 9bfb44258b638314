"""On a log, a PASS covers the model too, and a FAIL leads with its cause and one thing to do."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support import exact_model, lag_model, run, settings

import koopilot as kp
from koopilot.data.direction import drives
from koopilot.data.feedback import holds_one_set_point
from koopilot.model.characteristics import Characteristic, Interval
from koopilot.pipeline import methods, suspicions
from koopilot.pipeline.sources import scenario_of
from koopilot.tasks import diagrams, validation
from koopilot.tasks.advice import advised
from koopilot.tasks.pid import HoldByPID
from koopilot.tasks.skill import skill
from koopilot.tasks.task import Check, Result, Scenario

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

    started.folder = tmp_path / "run"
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
    ],
)
def test_each_failure_names_its_cause(job, task, changes, cause):
    metrics = job(STEPS, heated(STEPS), f"task={task}", "task.starts=1", **changes)
    assert not metrics["success"] and cause in metrics["reason"]


def test_a_step_that_is_cut_short_asks_for_a_longer_one(job):
    metrics = job(ONE_STEP[:40], heated(ONE_STEP[:40], lag=400), "task=predict")
    assert not metrics["success"] and "Record a longer test" in metrics["reason"]


def test_a_failed_preflight_fails_the_run_and_the_advice_mends_it(job):
    asked = ONE_STEP, heated(ONE_STEP), "task=servo", "task.starts=1", "task.beside_pid=false"
    cause, advice, _ = job(*asked, "task.speed=30")["reason"].split("`")
    assert (
        cause.startswith("the pre-flight check fails") and job(*asked, *advice.split())["success"]
    )


def test_advice_that_does_not_work_on_the_model_is_withheld():
    failed = Result(checks=(Check("It settles", "it swings", False),))
    task = HoldByPID(starts=1, gains={"kp": 9})
    assert advised(failed, task, lambda _: False).reason == "it swings."
    found = advised(failed, task, lambda changes: changes.get("speed") == 0.25)
    assert "`task.gains=null task.speed=0.25`" in found.reason


def test_a_set_point_out_of_reach_is_replaced_by_one_that_passes(job):
    """At its limit the heater holds 20 + 0.5 * 70 = 55 °C."""
    asked = STEPS, heated(STEPS), "task=pid", "task.starts=1"
    extra = "control: {u_min: 0, u_max: 70, set_point: 60, beside_pid: false}"
    cause, advice, _ = job(*asked, extra=extra)["reason"].split("`")
    assert "nearest steady state is 55 °C" in cause
    assert 50 < float(advice.removeprefix("task.set_point=")) < 55
    assert job(*asked, advice, extra=extra)["success"]


def test_a_set_point_beyond_the_log_is_not_said_to_be_reached(job):
    extra = "control: {u_min: 0, u_max: 100, set_point: 2000, beside_pid: false}"
    metrics = job(STEPS, heated(STEPS), "task=pid", "task.starts=1", extra=extra)
    page = (job.folder / "report.html").read_text()
    assert not metrics["success"] and "the set point of y is 2000" in page.replace("2e+03", "2000")


def under_a_pi(set_points):
    """The input and the reading of a lag with a gain of 0.5, and the weather as its load."""
    rng, y, total, rows = np.random.default_rng(2), 40.0, 40.0, []
    for r, weather in zip(set_points, WEATHER, strict=True):
        reading = y + 0.02 * rng.normal()
        total += 0.2 * (r - reading)
        rows.append((total + 2 * (r - reading), reading))
        y += (5 + weather + 0.5 * rows[-1][0] - y) / 20
    return np.round(rows, 4).T


def test_a_loop_at_one_set_point_shows_only_its_controller(job):
    metrics = job(*under_a_pi(np.full(1000, 40)), "task=predict", "system.disturbances=[w]")
    assert not metrics["success"] and "The set point has to move" in metrics["reason"]
    u, y = under_a_pi(np.repeat([40, 40.5], 500))
    assert not holds_one_set_point([u], [y])
    at_once = lfilter([0.1], [1, -0.9], u := RNG.normal(size=1000))
    assert not holds_one_set_point([u], [at_once])


def test_a_test_of_a_plant_that_has_aged_says_so(job, tmp_path):
    aged = {"t (s)": 2 * np.arange(1000), "u (%)": STEPS, "y (°C)": 0.93 * heated(STEPS)}
    pd.DataFrame(aged).to_csv(tmp_path / "aged.csv")
    metrics = job(STEPS, heated(STEPS), "task=predict", extra="tests: {aged: {path: aged.csv}}")
    assert metrics["relative_error"] < metrics["pass_mark"]
    assert not metrics["success"] and "The plant has changed" in metrics["reason"]


def test_a_sine_is_never_said_to_follow_the_output():
    u = np.round(5 * np.sin(np.arange(600) / 13 + 1), 4)
    data = kp.Trajectories(heated(u, lag=5, late=0), u, 1.0)
    assert not validation._direction(data, np.arange(1), mark=np.inf)


def test_limits_in_another_unit_and_a_set_point_as_the_input_get_a_word():
    data = kp.Trajectories(heated(STEPS), STEPS, 1.0, input_names=["heater"])
    assert not suspicions.notices(data, HoldByPID(starts=1, u_min=0, u_max=255))
    assert "0 to 4095" in suspicions.notices(data, HoldByPID(starts=1, u_min=0, u_max=4095))[0]
    named = data.changed(input_names=["Oven setpoint (°C)"])
    assert "like a set point" in suspicions.notices(named, HoldByPID(starts=1))[0]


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


def test_many_short_runs_of_a_measured_state_are_enough_to_test_a_model():
    def runs(count):
        return kp.Plant(lambda x, u: 0.8 * x + u, 1.0, [1], [1], discrete=True).simulate(count, 12)

    model = exact_model([[0.8]], [[1.0]])
    assert skill(model, runs(8), 1).horizon == [10] and skill(model, runs(1), 1).horizon == [6]


@pytest.mark.parametrize("settling, passes", [(np.inf, True), (30.0, False)])
def test_the_static_gain_counts_only_where_the_plant_can_settle_at_it(settling, passes):
    """A cart-pole's has a denominator near zero, so it is open however good the model is."""
    figures = Interval(5, -50, 60), Interval(*[settling] * 3), Interval(0, 0, 0)
    model = replace(lag_model([20.0]), characteristics=(Characteristic("x1", "u1", 0, *figures),))
    u = STEPS / 50 - 1
    log = kp.Trajectories(lfilter([0, 0.1], [1, -0.95], u), u, 1.0)
    assert validation.validate(model, scenario_of(log, {}), np.arange(1), True).success == passes


@pytest.mark.parametrize("first, passes", [(-1.2, True), (-1.9, False)])
def test_the_first_set_point_must_be_within_reach_of_the_posterior_samples_too(first, passes):
    """The model holds -2 at the input's limit, and its sample only -1.6."""
    model = replace(lag_model([10.0]), second=lag_model([10.0], gain=1.6))
    task = settings("system=oven", "task=mpc", "system.control.beside_pid=false")["task"]
    task |= {"u_min": -1, "u_max": 1, "first_set_point": first, "set_point": 0.5}
    result = methods.task(task).run(model, Scenario(np.ones(1)))
    assert result.success == passes and passes != ("at x1 = -1.9, on a second fit" in result.reason)


@pytest.mark.parametrize("band, passes", [(0.05, True), (0.36, False)])
def test_the_limits_must_hold_a_set_point_whatever_the_error_of_the_model(band, passes):
    """The limit holds 2, and 0.06 is tolerated. So with the wider band only 1.7 is sure."""
    model = replace(lag_model([10.0]), spread=np.array([[1, 0.01], [50, band]]))
    task = settings("system=oven", "task=servo", "system.control.beside_pid=false")["task"]
    task |= {"u_min": -1, "u_max": 1, "set_point": 1.8, "starts": 1}
    result = methods.task(task).run(model, Scenario(np.ones(1)))
    assert result.success == passes
    assert passes or "only 1.7. On the model it passes with `task.set_point=1.53`" in result.reason


def test_the_only_tracked_output_is_not_to_be_dropped():
    u = STEPS / 50 - 1
    log = kp.Trajectories(np.c_[WEATHER - 15, lfilter([0, 0.1], [1, -0.9], u)], u, 1.0)
    model, scenario = exact_model(0.9 * np.eye(2), [[0.1], [0.1]]), scenario_of(log, {})
    assert "Drop x1" in validation.validate(model, scenario, np.arange(2), False).reason
    assert "Drop" not in validation.validate(model, scenario, np.arange(1), False).reason
