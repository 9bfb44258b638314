"""The real command on a terminal: however it is stopped, the rig is left at its safe input."""

import shutil
import signal
from contextlib import contextmanager
from pathlib import Path

import boards
import numpy as np
import pandas as pd
import pytest
from rigs_in_yaml import QUICK, REGISTERS, SAFE, built_bridge, log_of, rig, stored_pid
from support import COMMAND
from terminal import ended, eventually, terminal

DT = 0.05
PATH = {"PYTHONPATH": str(Path(__file__).parent)}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return stored_pid(tmp_path_factory.mktemp("stored"), DT)


@pytest.fixture(scope="module")
def bridge(tmp_path_factory):
    if not shutil.which("c++"):
        pytest.skip("no C++ compiler")
    return built_bridge(tmp_path_factory.mktemp("serial"), dt=DT)


@contextmanager
def bench(folder, **arguments):
    """The link, the file that makes it hang, and a function that gives the inputs so far."""
    (told := folder / "inputs.txt").touch()
    link = {"object": "boards:Bench", "arguments": {"folder": str(folder), **arguments}}
    yield link, folder / "hang", lambda: list(map(float, told.read_text().split()))


@pytest.fixture(
    params=["object", *(pytest.param(x, marks=pytest.mark.long) for x in ("serial", "modbus"))]
)
def link(request, tmp_path):
    """The board's own watchdog is off, so that only the guard can act."""
    if request.param == "object":
        with bench(tmp_path) as found:
            yield found
    elif request.param == "serial":
        shutil.copy(request.getfixturevalue("bridge") / "a.out", tmp_path)
        with boards.serial_board(tmp_path) as (port, _, inputs):
            yield {"serial": port}, tmp_path / "hang", inputs
    else:
        with boards.modbus_plc(tmp_path / "hang") as (port, inputs):
            yield {"modbus": "127.0.0.1", "port": port, **REGISTERS}, tmp_path / "hang", inputs.copy


def driven(inputs):
    return [u for u in inputs() if u not in (0, SAFE)]


def twice(job):
    for _ in range(2):
        job.processes[0].send_signal(signal.SIGINT)


def to_all(job):
    for process in job.processes:
        process.terminate()


WAYS = {
    "Ctrl-C": (lambda job: job.type(b"\x03"), "interrupted"),
    "two interrupts": (twice, "interrupted"),
    "Ctrl-Z": (lambda job: job.type(b"\x1a"), ""),
    "Ctrl-backslash": (lambda job: job.type(b"\x1c"), "interrupted"),
    "Ctrl-S": (lambda job: job.type(b"\x13"), ""),
    "a closed terminal": (lambda job: job.close(), ""),
    "a hard kill": (lambda job: job.processes[0].kill(), ""),
    "SIGTERM to both": (to_all, "safe input is applied"),
    "a killed guard": (lambda job: job.processes[1].kill(), "the guard was lost"),
    "a read that hangs": (None, "Stopped, because"),
}


EACH_KIND = "Ctrl-Z", "a hard kill", "a read that hangs"


@pytest.mark.parametrize(
    "way", [pytest.param(way, marks=() if way in EACH_KIND else pytest.mark.long) for way in WAYS]
)
def test_each_way_of_stopping_ends_at_the_safe_input(link, stored, way, tmp_path):
    (block, hang, inputs), (stop, said) = link, WAYS[way]
    command = [*COMMAND, rig(tmp_path, block, dt=DT), stored, "live=true"]
    with terminal(command, tmp_path, **PATH) as job:
        eventually(lambda: len(driven(inputs)) > 5)
        guard = job.processes[1]
        if stop:
            stop(job)
        else:
            hang.touch()
            job.says(said) if "serial" in block else None  # a board that hangs hears nothing
            hang.unlink() if "serial" in block else None
        eventually(lambda: inputs()[-1] == SAFE, 20)
        eventually(lambda: ended(guard))
        job.says(said)
    table = pd.read_csv(log_of(tmp_path / "outputs", "service"))
    logged = [u for u in table["u"] if u not in (0, SAFE)]
    assert inputs()[-1] == SAFE
    if way != "a killed guard":
        assert logged == pytest.approx(driven(inputs), abs=1e-3)
        assert table["u"].iloc[-1] == SAFE or (not stop and "serial" in block)


@pytest.mark.long
def test_a_job_that_comes_back_says_why_it_was_stopped(stored, tmp_path):
    with bench(tmp_path) as (block, _, inputs):
        command = [*COMMAND, rig(tmp_path, block, dt=DT), stored, "live=true"]
        with terminal(command, tmp_path, **PATH) as job:
            eventually(lambda: len(driven(inputs)) > 5)
            job.type(b"\x1a")
            eventually(lambda: inputs()[-1] == SAFE)
            count = len(inputs())
            job.processes[0].resume()
            job.says("because the command fell silent")
        assert len(inputs()) == count
    assert "may print" in next(tmp_path.glob("outputs/logs/*/service.txt")).read_text()


@pytest.mark.long
def test_it_runs_in_the_background(stored, tmp_path):
    with bench(tmp_path) as (block, _, inputs):
        command = [*COMMAND, rig(tmp_path, block, dt=DT), stored, "live=true"]
        with terminal(command, tmp_path, "background", **PATH):
            eventually(lambda: len(driven(inputs)) > 25)
            assert SAFE not in inputs()


@pytest.mark.long
def test_a_typed_set_point_is_taken_and_the_tasks_limits_hold(stored, tmp_path):
    def reads(level):
        files = list(tmp_path.glob("outputs/logs/*/*.csv"))
        rows = files[0].read_text().split() if files else []
        return len(rows) > 9 and abs(float(rows[-2].split(",")[1]) - level) < 1

    with bench(tmp_path) as (block, _, inputs):
        system = rig(tmp_path, block, {"du_min": -8, "du_max": 2}, dt=DT)
        command = [*COMMAND, system, stored, "live=true", "task=pid", "task.u_max=40"]
        with terminal(command, tmp_path, **PATH) as job:
            eventually(lambda: inputs()[-1:] == [40])
            job.type(b"500\nhot\n30\n")
            eventually(lambda: reads(30))
            job.type(b"q\n")
            assert job.shell.wait(60) == 0
        moves = np.diff([0, *inputs()[:-1]])
        assert max(inputs()) == 40 and moves.max() == pytest.approx(2) and moves.min() >= -8 - 1e-9


@pytest.mark.long
@pytest.mark.parametrize(
    "arguments, said, most",
    [
        ({"readings": ["95", "95", "nan"]}, "reads 95, which is beyond its bound of 80", 3),
        ({"seconds": 6 * DT}, "cannot keep up", 6),
    ],
)
def test_bad_or_late_readings_stop_it_soon(stored, tmp_path, arguments, said, most):
    with bench(tmp_path, **arguments) as (block, _, inputs):
        command = [*COMMAND, rig(tmp_path, block, dt=DT), stored, "live=true"]
        with terminal(command, tmp_path, **PATH) as job:
            job.says("safe input is applied")
            assert said.encode() in job.shown or b"in time" in job.shown  # on a busy machine
        assert inputs()[-1] == SAFE and len(inputs()) <= most


@pytest.mark.long
def test_an_experiment_keeps_the_tasks_limit(tmp_path):
    with bench(tmp_path) as (block, _, inputs):
        command = [*COMMAND, rig(tmp_path, block, dt=0.02), *QUICK, "task.u_max=30"]
        with terminal(command, tmp_path, **PATH) as job:
            eventually(lambda: max(inputs(), default=0) > 29 or job.shell.poll() is not None, 120)
            assert 29 < max(inputs()) <= 30


@pytest.mark.long
def test_a_second_command_leaves_a_modbus_device_to_the_first(stored, tmp_path):
    with boards.modbus_plc() as (port, inputs):
        block = {"modbus": "127.0.0.1", "port": port, **REGISTERS}
        command = [*COMMAND, rig(tmp_path, block, dt=0.2), stored_pid(tmp_path, 0.2), "live=true"]
        with terminal(command, tmp_path):
            eventually(lambda: len(inputs) > 2)
            with terminal(command, tmp_path) as second:
                second.says("another command is driving")
            assert SAFE not in inputs
