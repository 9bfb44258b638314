"""One command from a rig to a tried controller, over each link. See also test_guard.py."""

import json
import shutil
import signal
import subprocess
import sys

import boards
import pandas as pd
import pytest
from boards import Simulated
from rigs_in_yaml import (
    CONTROL,
    QUICK,
    REGISTERS,
    SAFE,
    built_bridge,
    lag,
    log_of,
    own,
    rig,
    stored_pid,
)
from support import ROOT, command, logged, run, settings

import koopilot as kp
from koopilot.errors import LinkError
from koopilot.links import guard, watchdog
from koopilot.links.display import Display
from koopilot.pipeline import folder, guarded
from koopilot.pipeline.job import run_job
from koopilot.pipeline.schema import build
from koopilot.pipeline.sweep import Slot

# The guard's process, for a plant that waits for it: no sample is late, and no board boots.
PATIENT = """
from koopilot.links import envelope, guard, serial_line
from koopilot.pipeline.guarded import main
tick, serial_line.SILENCE, envelope.WATCHDOG_SECONDS = guard.Clock.tick, 0, 30
guard.Clock.tick = lambda clock, simulated: tick(clock, True)
main()
"""


@pytest.fixture(autouse=True)
def fresh_rig():
    Simulated.inputs, Simulated.samples = [], 0


@pytest.fixture
def signals_heeded():
    """A shell's background job begins with some of them ignored."""
    before = {one: signal.signal(one, lambda *_: None) for one in watchdog.ENDING}
    yield
    for one, handler in before.items():
        signal.signal(one, handler)


@pytest.fixture
def never_late(monkeypatch):
    monkeypatch.setattr(guarded, "COMMAND", [sys.executable, "-c", PATIENT])


@pytest.fixture(scope="module")
def bridge(tmp_path_factory):
    if not shutil.which("c++"):
        pytest.skip("no C++ compiler")
    return built_bridge(tmp_path_factory.mktemp("serial"))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return stored_pid(tmp_path_factory.mktemp("stored"))


def assert_tried(metrics, gain=0.5):
    assert metrics["success"], metrics["reason"]
    assert metrics["plant_gain"] == pytest.approx(gain, rel=0.1) and metrics["trial_error"] < 0.05


@pytest.mark.long
def test_over_a_pty_to_the_bridges_own_code(bridge, never_late, outputs, tmp_path):
    with boards.serial_board(bridge) as (port, _, inputs):
        job = rig(tmp_path, {"serial": port}), *QUICK, "figures=true", "task.speed=0.5"
        assert_tried(run(outputs, tmp_path / "run", *job))
        assert inputs()[0] == inputs()[-1] == SAFE
    trial = pd.read_csv(tmp_path / "run/trial.csv")
    assert set(trial["run"]) == {0, 1}
    assert 'alt="trial"' in (tmp_path / "run/report.html").read_text()


@pytest.mark.long
def test_to_a_modbus_server(never_late, outputs, tmp_path):
    with boards.modbus_plc() as (port, inputs):
        link = {"modbus": "127.0.0.1", "port": port, **REGISTERS}
        assert_tried(run(outputs, tmp_path / "run", rig(tmp_path, link), *QUICK, "task.speed=0.5"))
    assert inputs[-1] == SAFE


@pytest.mark.long
def test_an_fmu_needs_no_permission_and_may_be_swept(outputs, tmp_path):
    (tmp_path / "lag.py").write_text(boards.FMU)
    subprocess.run(
        [sys.executable, "-m", "pythonfmu", "build", "-f", "lag.py"], cwd=tmp_path, check=True
    )
    link = {"fmu": "Lag.fmu", "states": ["y"], "inputs": ["u"], "parameters": {"gain": 0.6}}
    job = "-m", rig(tmp_path, link), "model=linear", "task=predict,mpc", "figures=false"
    done = command(tmp_path, *job, "output_dir=all", f"outputs={outputs}")
    assert done.stdout.split()[-2:] == ["PASS", "PASS"] and "file_" not in done.stdout, done.stderr
    assert json.loads(next(tmp_path.glob("all/*mpc*/metrics.json")).read_text())["trial_gap"] < 0.01


@pytest.mark.long
def test_on_the_tclab_simulator(outputs, tmp_path):
    system = f"system={ROOT}/examples/tclab.yaml"
    metrics = run(outputs, tmp_path, system, *QUICK, "task.beside_pid=false")
    assert_tried(metrics, gain=200 / 5720 / (1 / 20 + 1 / 120))


@pytest.mark.long
def test_a_trial_that_belies_the_model_is_fitted_and_tried_once_more(outputs, tmp_path):
    run(outputs, tmp_path / "run", rig(tmp_path, own(fault="slower")), *QUICK, "study=again")
    second, first = (record.data for record in logged(outputs, "again"))
    assert "from its prediction" in first.tags["reason"] and first.metrics["trial_gap"] > 0.1
    assert second.metrics["plant_settling_time"] != first.metrics["plant_settling_time"]
    assert Simulated.inputs[-1] == SAFE and len(logged(outputs, "again")) == 2


@pytest.mark.parametrize(
    "fault, error, reason",
    [
        ("SIGINT", KeyboardInterrupt, "interrupted"),
        ("SIGTERM", KeyboardInterrupt, "interrupted"),
        ("SIGHUP", KeyboardInterrupt, "interrupted"),
        ("error", LinkError, "the cable is out"),
        ("words", LinkError, "real numbers"),
        ("hot", LinkError, "beyond its bound of 80"),
        ("missing", LinkError, "no reading"),
        ("stuck", LinkError, "has tripped"),
    ],
)
def test_each_stop_ends_at_the_safe_input_with_a_whole_log(
    stored, signals_heeded, outputs, tmp_path, capsys, fault, error, reason
):
    job = rig(tmp_path, own(fault=fault, at=120)), *QUICK, *[stored] * (fault == "stuck")
    with pytest.raises(error):
        run(outputs, tmp_path, *job)
    said, file = (
        capsys.readouterr().err,
        log_of(outputs, "service" if fault == "stuck" else "experiment"),
    )
    assert reason in said and "safe input is applied" in said and Simulated.inputs[-1] == SAFE
    table = pd.read_csv(file)
    assert table["u"].tolist()[:120] == pytest.approx(Simulated.inputs[:120])
    assert len(table) >= len(Simulated.inputs) - 1 and table.columns[1] == "'=y (°C)"
    assert build("", settings(f"system={file.with_name('log.yaml')}")["system"]).open(0)[0].p == 1


def test_an_error_of_ours_is_passed_on_after_the_safe_input(outputs, tmp_path, monkeypatch):
    monkeypatch.setattr(kp.Experiment, "progress", property(lambda self: 1 / 0))
    with pytest.raises(ZeroDivisionError):
        run(outputs, tmp_path, rig(tmp_path, own()), *QUICK)
    assert Simulated.inputs == [0, SAFE]


def test_a_garbled_line_stops_it(bridge, never_late, outputs, tmp_path):
    with boards.serial_board(bridge, garbled=999) as (port, _, inputs):
        with pytest.raises(LinkError, match="garbled"):
            run(outputs, tmp_path, rig(tmp_path, {"serial": port}), *QUICK)
        assert inputs()[-1] == SAFE and len(pd.read_csv(log_of(outputs, "experiment"))) > 40


def test_a_lost_link_says_that_the_rig_is_on_its_own(
    bridge, never_late, outputs, tmp_path, monkeypatch
):
    with boards.serial_board(bridge) as (port, board, _):
        monkeypatch.setattr(Display, "show", lambda *_: board.kill() or board.wait())
        with pytest.raises(LinkError, match="does not answer, and THE SAFE INPUT COULD NOT"):
            run(outputs, tmp_path, rig(tmp_path, {"serial": port, "timeout": 0.2}), *QUICK)


def test_trip_limits_stand_apart_from_the_bounds(stored, outputs, tmp_path):
    system = rig(tmp_path, own(fault="hot", at=5), {"trip_max": 190})
    with pytest.raises(LinkError, match="reads 200, which is beyond its bound of 190"):
        run(outputs, tmp_path, system, stored, "live=true")
    rig(tmp_path, own(), {"trip_max": 45})
    with pytest.raises(kp.SettingError, match="set_point must lie between"):
        run(outputs, tmp_path, system, stored, "live=true")


@pytest.mark.parametrize(
    "names, failure, cause",
    [
        ({"state_names": ["=y (K)"]}, "", "made for '=y .K.', where this rig has '=y .°C.'"),
        ({"input_names": ["valve"]}, "", "made for 'valve'"),
        ({}, "the loop diverged.", "Its run FAILED: the loop diverged"),
    ],
)
def test_a_controller_that_is_not_this_rigs_runs_only_if_forced(
    outputs, tmp_path, names, failure, cause
):
    pid = kp.PID(lag(**names), [0], u_min=0, u_max=100)
    pid.failure = failure
    pid.save(tmp_path / "pid.npz")
    job = rig(tmp_path, own(fault="error", at=3)), f"controller={tmp_path}/pid.npz", "live=true"
    with pytest.raises(kp.SettingError, match=cause):
        run(outputs, tmp_path, *job)
    assert not Simulated.inputs
    with pytest.raises(LinkError, match="the cable is out"):
        run(outputs, tmp_path, *job, "force_controller=true")


def test_a_failed_run_marks_its_controller(outputs, tmp_path):
    job = "system=duffing", "system.runs=60", "model=linear", "task=servo", "figures=false"
    reason = run(outputs, tmp_path, *job, "task.u_max=0.1", "task.beside_pid=false")["reason"]
    assert reason and kp.load_controller(tmp_path / "controller.npz").failure == reason
    assert folder.failure_beside(tmp_path / "controller.npz") == reason


def test_a_safe_input_outside_the_limits_is_warned_of_and_sent(stored, outputs, tmp_path, capsys):
    system = rig(tmp_path, own(fault="error", at=3), {"safe_input": -7})
    with pytest.raises(LinkError):
        run(outputs, tmp_path, system, stored, "live=true")
    assert "lies outside its limits" in capsys.readouterr().err and Simulated.inputs[-1] == -7


@pytest.mark.long
def test_a_reference_is_tried_on_the_rig_and_followed_by_the_stored_controller(outputs, tmp_path):
    ramps = {"reference": [[0, 30], [0.4, 30], [0.8, 55], [1.2, 35]]}
    metrics = run(outputs, tmp_path / "run", rig(tmp_path, own(), ramps), *QUICK, "task=servo")
    assert metrics["success"] and metrics["trial_gap"] < 0.02, metrics["reason"]
    system, Simulated.samples = rig(tmp_path, own(fault="error", at=320)), 0
    with pytest.raises(LinkError, match="the cable is out"):
        run(outputs, tmp_path, system, f"controller={tmp_path}/run/controller.npz", "live=true")
    readings = pd.read_csv(log_of(outputs, "service")).iloc[:, 1]
    assert readings[[100, 150, 250, 315]].tolist() == pytest.approx([30, 42.5, 45, 35], abs=0.4)


def test_an_experiment_that_is_often_late_asks_for_a_longer_dt(outputs, tmp_path, monkeypatch):
    def every_third_late(clock, simulated):
        skipped = int(clock.sample % 3 == 0)
        clock.sample, clock.late = clock.sample + 1 + skipped, clock.late + skipped
        return skipped

    monkeypatch.setattr(guard.Clock, "tick", every_third_late)
    with pytest.raises(LinkError, match="cannot keep up: raise dt"):
        run(outputs, tmp_path, rig(tmp_path, own()), *QUICK)
    assert Simulated.inputs[-1] == SAFE and len(Simulated.inputs) < 100


@pytest.mark.parametrize(
    "overrides, cause",
    [
        (["live=false"], "without live=true"),
        *(([f"system.control.{key}=null"], f"Give control.{key}") for key in list(CONTROL)[:5]),
        (["system.link.object=null"], "There is no default"),
        (["task.set_point=99"], "between x_min and x_max"),
        (["task.speed=-1"], "speed"),
        (["system.rest=101"], "rest must lie"),
        (["model=mlp"], "only predicts"),
        ([], "sweep"),
    ],
)
def test_nothing_moves_until_all_is_in_order(outputs, tmp_path, overrides, cause):
    job = settings(rig(tmp_path, own()), *QUICK, f"outputs={outputs}", *overrides)
    with pytest.raises(kp.SettingError, match=cause):
        run_job(job, None if overrides else Slot(tmp_path, 0))
    assert not Simulated.inputs
