"""One command from a rig to a tried controller, over each link, and every way of stopping."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import boards
import numpy as np
import pandas as pd
import pytest
from boards import Simulated
from omegaconf import OmegaConf
from support import ROOT, command, logged, run, settings

import koopilot as kp
from koopilot.errors import LinkError
from koopilot.links import serial_line, session
from koopilot.links.modbus import Register
from koopilot.pipeline.job import run_job
from koopilot.pipeline.schema import build
from koopilot.pipeline.sweep import Slot

SAFE = 5.0
CONTROL = {"u_min": 0, "u_max": 100, "x_min": 5, "x_max": 80, "safe_input": SAFE}
CONTROL |= {"first_set_point": 35, "set_point": 50, "beside_pid": False}
QUICK = "model=subspace", "task=pid", "task.starts=1", "figures=false", "live=true"
# The command, for a plant that waits for it: no sample is skipped, however late.
PATIENT = """
from koopilot.links import session
from koopilot.pipeline.cli import main
session.LATE = 1e9
main()
"""


def rig(folder, link, **changes):
    system = {"link": link, "dt": boards.DT, "states": ["=y (°C)"], "inputs": ["u"], "rest": 0}
    OmegaConf.save(system | {"control": CONTROL} | changes, folder / "rig.yaml")
    return f"system={folder}/rig.yaml"


def own(**arguments):
    return {"object": "boards:Simulated", "arguments": arguments}


def log_of(outputs, name):
    return max(outputs.glob(f"logs/*/{name}.csv"), key=os.path.getmtime)


@pytest.fixture(autouse=True)
def fresh_rig():
    Simulated.inputs, Simulated.samples = [], 0


@pytest.fixture
def signals_heeded():
    """A shell's background job begins with some of them ignored."""
    before = {one: signal.signal(one, lambda *_: None) for one in session.ENDING}
    yield
    for one, handler in before.items():
        signal.signal(one, handler)


@pytest.fixture
def never_late(monkeypatch):
    tick = session.Clock.tick
    monkeypatch.setattr(session.Clock, "tick", lambda clock, simulated: tick(clock, True))


@pytest.fixture(scope="module")
def bridge(tmp_path_factory):
    if not shutil.which("c++"):
        pytest.skip("no C++ compiler")
    folder = tmp_path_factory.mktemp("serial") / "board"
    run_job(settings(rig(folder.parent, {"serial": "never opened"}), f"bridge={folder}"))
    boards.compile_bridge(folder)
    return folder


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    u = np.random.default_rng(0).uniform(0, 100, 30).repeat(20)
    plant = Simulated()
    y = [(plant.read(), plant.write([one]), plant.advance(boards.DT))[0] for one in u]
    model = kp.EDMD(degree=1, instruments=True).fit(kp.Trajectories(y, u, boards.DT))
    path = tmp_path_factory.mktemp("stored") / "pid.npz"
    kp.PID(model, [0], u_min=0, u_max=100, safe_input=SAFE).save(path)
    return f"controller={path}"


def assert_tried(metrics, gain=0.5):
    assert metrics["success"], metrics["reason"]
    assert metrics["plant_gain"] == pytest.approx(gain, rel=0.1) and metrics["trial_error"] < 0.05


def test_over_a_pty_to_the_bridges_own_code(bridge, never_late, outputs, tmp_path):
    with boards.serial_board(bridge) as (port, _, inputs):
        job = rig(tmp_path, {"serial": port}), *QUICK, "figures=true", "task.speed=0.5"
        assert_tried(run(outputs, tmp_path / "run", *job))
        assert inputs()[0] == inputs()[-1] == SAFE
    trial = pd.read_csv(tmp_path / "run/trial.csv")
    assert set(trial["run"]) == {0, 1}
    assert 'alt="trial"' in (tmp_path / "run/report.html").read_text()


def test_to_a_modbus_server(never_late, outputs, tmp_path):
    registers = {
        "states": [{"address": 0, "scale": 0.01}],
        "inputs": [{"address": 1, "scale": 0.01}],
    }
    with boards.modbus_plc() as (port, inputs):
        link = {"modbus": "127.0.0.1", "port": port, **registers}
        assert_tried(run(outputs, tmp_path / "run", rig(tmp_path, link), *QUICK, "task.speed=0.5"))
    assert inputs[-1] == SAFE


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


def test_a_garbled_line_stops_it(bridge, outputs, tmp_path):
    with boards.serial_board(bridge, garbled=999) as (port, _, inputs):
        with pytest.raises(LinkError, match="garbled"):
            run(outputs, tmp_path, rig(tmp_path, {"serial": port}), *QUICK)
        assert inputs()[-1] == SAFE and len(pd.read_csv(log_of(outputs, "experiment"))) > 40


def test_a_lost_link_says_that_the_rig_is_on_its_own(bridge, outputs, tmp_path, monkeypatch):
    monkeypatch.setattr(serial_line, "BOOT", 0.5)
    with boards.serial_board(bridge) as (port, board, _):
        monkeypatch.setattr(session.Clock, "tick", lambda *_: board.kill() or board.wait() * 0)
        with pytest.raises(LinkError, match="does not answer, and THE SAFE INPUT COULD NOT"):
            run(outputs, tmp_path, rig(tmp_path, {"serial": port, "timeout": 0.2}), *QUICK)


def test_the_bridge_keeps_the_limits_and_refuses_what_it_cannot_trust(bridge):
    with boards.serial_board(bridge) as (port, _, inputs):
        (link := serial_line.SerialLink(serial=port, sizes=(1, 1))).open()
        link.write(np.array([250.0]))
        for line in (serial_line.encoded("W", [np.nan]), b"W42480000ffff\n", b"R" * 99 + b"\n"):
            link._port.write(line)
            assert link._port.readline()[:1] == b"E"
        with pytest.raises(LinkError, match="watchdog"):
            link.write(np.array([10.0]))
        link.close()
        with pytest.raises(LinkError, match="another rig"):
            serial_line.SerialLink(serial=port, sizes=(2, 1)).open()
        assert inputs() == [SAFE, 100, SAFE, SAFE, SAFE, 10]


def test_a_stored_controller_takes_set_points_and_a_kill_leaves_the_rig_to_the_watchdog(
    bridge, stored, tmp_path
):
    def eventually(holds):
        assert any(time.sleep(0.05) or holds() for _ in range(1200))

    def reads(level):
        rows = [
            row
            for file in tmp_path.glob("outputs/logs/*/*.csv")
            for row in file.read_text().split()
        ]
        return len(rows) > 9 and abs(float(rows[-2].split(",")[1]) - level) < 0.5

    with boards.serial_board(bridge, watchdog=True) as (port, _, inputs):
        job = [sys.executable, "-c", PATIENT, rig(tmp_path, {"serial": port}), stored, "live=true"]
        with subprocess.Popen(job, cwd=tmp_path, stdin=subprocess.PIPE, bufsize=0) as pc:
            try:
                eventually(lambda: reads(50))
                pc.stdin.write(b"500\nhot\n30\n")
                eventually(lambda: reads(30))
            finally:
                pc.send_signal(signal.SIGKILL)
        eventually(lambda: inputs()[-1] == SAFE)
        assert len(pd.read_csv(log_of(tmp_path / "outputs", "service"))) >= len(inputs()) - 3


def test_late_samples_are_skipped_and_counted(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(session.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(session.time, "sleep", lambda seconds: now.append(now.pop() + seconds))
    clock, found = session.Clock(1.0), []
    for work in (0.2, 1.3, 3.4, 0.1):
        now[0] += work
        found.append((clock.tick(False), round(now[0], 1)))
    assert found == [(0, 1), (0, 2.3), (3, 6), (0, 7)] and (clock.late, clock.sample) == (3, 7)


def test_an_experiment_that_is_often_late_asks_for_a_longer_dt(outputs, tmp_path, monkeypatch):
    def every_third_late(clock, simulated):
        skipped = int(clock.sample % 3 == 0)
        clock.sample, clock.late = clock.sample + 1 + skipped, clock.late + skipped
        return skipped

    monkeypatch.setattr(session.Clock, "tick", every_third_late)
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


@pytest.mark.parametrize(
    "keys, value, words",
    [
        ({"scale": 0.1}, -0.2, [0xFFFE]),
        ({"type": "uint16", "scale": 0.5, "offset": -10}, 19990, [40000]),
        ({"type": "float32"}, 1.5, [0x3FC0, 0]),
        ({"type": "int32", "low_word_first": True}, 65538, [2, 1]),
    ],
)
def test_registers_are_scaled_both_ways(keys, value, words):
    register = Register(address=0, **keys)
    assert register.words(value) == words and register.value(words) == pytest.approx(value)
    with pytest.raises(kp.SettingError, match="cannot hold"):
        register.words(1e40)
