"""Each link against its standard, and what is refused before a rig is moved."""

import os
import select
import shutil
import subprocess
import sys
import threading
import time
import tty
import zipfile
from pathlib import Path
from types import SimpleNamespace

import boards
import numpy as np
import pandas as pd
import pytest
from rigs_in_yaml import SAFE, built_bridge, lag, rig, source
from support import settings

import koopilot as kp
from koopilot.errors import LinkError
from koopilot.links import guard, serial_line
from koopilot.links.modbus import Register
from koopilot.pipeline.job import run_job

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def no_bootloader(monkeypatch):
    monkeypatch.setattr(serial_line, "SILENCE", 0)


@pytest.fixture(scope="module")
def bridge(tmp_path_factory):
    if not shutil.which("c++"):
        pytest.skip("no C++ compiler")
    return built_bridge(tmp_path_factory.mktemp("serial"))


def guarded(folder, linked):
    one = guard.Guard(linked.adapter, linked.envelope, folder / "log.csv", linked.resting_input)
    one.open()
    return one


def test_the_bridge_keeps_the_limits_and_refuses_what_it_cannot_trust(
    bridge, no_bootloader, tmp_path
):
    with boards.serial_board(bridge) as (port, _, inputs):
        (link := source(tmp_path, {"serial": port}).adapter).open()
        link.write(np.array([250.0]))
        for line in (serial_line.encoded("W", [np.nan]), b"W42480000ffff\n", b"R" * 99 + b"\n"):
            link._port.write(line)
            assert link._port.readline()[:1] == b"E"
        with pytest.raises(LinkError, match="watchdog"):
            link.write(np.array([10.0]))
        link.close()
        assert inputs() == [SAFE, 100, SAFE, SAFE, SAFE, 10]


def test_a_silent_pc_leaves_the_rig_to_the_bridges_watchdog(bridge, no_bootloader, tmp_path):
    with boards.serial_board(bridge, watchdog=True) as (port, _, inputs):
        (link := source(tmp_path, {"serial": port}).adapter).open()
        link.write(np.array([50.0]))
        assert any(time.sleep(0.05) or inputs() == [SAFE, 50, SAFE] for _ in range(400))


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"control": {"u_max": 120}}, "keeps u from 0 to 100.*has 0 to 120"),
        ({"control": {"safe_input": 0}}, "safe input of 5, and this rig has 0 to 100, and 0"),
        ({"states": ["a", "b"]}, "another rig"),
    ],
)
def test_a_bridge_that_was_built_for_another_rig_is_refused(
    bridge, no_bootloader, tmp_path, changes, cause
):
    with boards.serial_board(bridge) as (port, _, inputs):
        with pytest.raises(LinkError, match=cause):
            source(tmp_path, {"serial": port}, **changes).adapter.open()
        assert inputs() == [SAFE]


@pytest.mark.parametrize("version", [1, 2])
def test_a_bridge_of_each_released_protocol_still_works(bridge, no_bootloader, tmp_path, version):
    shutil.copytree(bridge, tmp_path / "board")
    shutil.copy(FIXTURES / f"bridge_protocol_{version}.h", tmp_path / "board/bridge.h")
    boards.compile_bridge(tmp_path / "board")
    with boards.serial_board(tmp_path / "board") as (port, _, inputs):
        (link := source(tmp_path, {"serial": port}, {"u_max": 60}).adapter).open()
        link.write(np.array([50.0]))
        assert inputs() == [SAFE, 50] and link.read()[0] > 21
        assert any("cannot be checked" in notice for notice in link.notices) == (version == 1)


def test_the_greeting_lets_a_bootloader_time_out(tmp_path, monkeypatch):
    """This board listens only once nothing has arrived for a while, as a Mega does."""
    monkeypatch.setattr(serial_line, "SILENCE", 0.6)
    master, slave = os.openpty()
    tty.setraw(slave)

    def board():
        while select.select([master], [], [], 0.3)[0]:
            os.read(master, 99)
        os.read(master, 99)
        os.write(master, serial_line.encoded("H", [2, 1, 1, 0, 100, SAFE]))

    link = source(tmp_path, {"serial": os.ttyname(slave), "timeout": 0.1}).adapter
    (thread := threading.Thread(target=board, daemon=True)).start()
    link.open()
    link.close(), thread.join(), os.close(master), os.close(slave)


def modbus(folder, port, inputs, control=(), **changes):
    names = {"inputs": [f"u{i}" for i in range(len(inputs))]} if len(inputs) > 1 else {}
    link = {"modbus": "127.0.0.1", "port": port, "states": [0], "inputs": inputs}
    return source(folder, link, {"x_min": -1} | dict(control), **names, **changes)


def test_a_refused_register_does_not_keep_the_safe_input_from_the_others(tmp_path):
    with boards.modbus_device(refused=[1]) as (port, registers):
        outcome = guarded(tmp_path, modbus(tmp_path, port, [1, 2])).stop("")
    assert registers[2] == SAFE and "COULD NOT BE SENT" in outcome.failure


@pytest.mark.parametrize("device", [{"functions": (3, 6)}, {"one_request": True}, {}])
def test_a_register_is_sent_what_the_log_says_and_no_more_than_the_limit(tmp_path, device):
    with boards.modbus_device(**device) as (port, registers):
        one, sent = guarded(tmp_path, modbus(tmp_path, port, [1], {"u_max": 12.6}, dt=0.05)), []
        for u in (12.6, 3.4, 99):
            one.read(), one.write(np.array([u])), sent.append(registers[1])
        assert one.stop("").safe
    assert pd.read_csv(tmp_path / "log.csv")["u"].tolist() == [*sent, SAFE] == [12, 3, 12, SAFE]


@pytest.mark.parametrize(
    "inputs, control, cause",
    [
        ([1], {"u_max": 1, "safe_input": 0}, "only 2 level"),
        ([1], {"du_max": 0.5}, "du_max forbids"),
        ([1, 1], {}, "u0 and u1 share register 1"),
        ([{"address": 1, "type": "float32"}, 2], {}, "share register 2"),
    ],
)
def test_registers_that_cannot_serve_are_refused(tmp_path, inputs, control, cause):
    with pytest.raises(kp.SettingError, match=cause):
        assert modbus(tmp_path, 1, inputs, control).adapter


def test_a_register_with_leading_zeros_is_not_read_as_octal(tmp_path):
    (tmp_path / "rig.yaml").write_text("link: {modbus: plc.example, inputs: [0010]}")
    with pytest.raises(kp.SettingError, match="reads 0010 as the octal number 8. Write 10"):
        settings(f"system={tmp_path}/rig.yaml")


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


@pytest.fixture(scope="module")
def fmu(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    (folder / "lag.py").write_text(boards.FMU)
    build = [sys.executable, "-m", "pythonfmu", "build", "-f", "lag.py"]
    subprocess.run(build, cwd=folder, check=True)
    return folder / "Lag.fmu"


def unit(folder, fmu, state="counts", input="duty"):
    link = {"fmu": str(fmu), "states": [state], "inputs": [input]}
    return source(folder, link, {"x_min": -1, "x_max": 999})


def test_an_integer_of_an_fmu_is_read_and_set_as_one_until_the_unit_ends(fmu, tmp_path):
    one = guarded(tmp_path, unit(tmp_path, fmu))
    one.read(), one.write(np.array([6.7]))
    assert one.read().x == 21
    one.write(np.array([99.0]))
    with pytest.raises(LinkError, match="ended at time"):
        one.read()
    one.stop("")


def test_an_fmu_that_cannot_serve_is_named(fmu, tmp_path):
    with pytest.raises(kp.SettingError, match="label of .* is of the type String"):
        unit(tmp_path, fmu, state="label").adapter.open()
    with pytest.raises(kp.SettingError, match="y is no input"):
        unit(tmp_path, fmu, input="y").adapter.open()
    with zipfile.ZipFile(fmu) as whole, zipfile.ZipFile(tmp_path / "other.fmu", "w") as part:
        for name in whole.namelist():
            if "binaries" not in name or "win64" in name:
                part.writestr(name, whole.read(name))
    with pytest.raises(kp.SettingError, match="no binary for this system.*win64"):
        unit(tmp_path, tmp_path / "other.fmu").adapter.open()


def test_an_fmi_3_unit_is_called_by_type_and_may_end_the_simulation(fmu, tmp_path):
    """No maker of FMI 3 units is at hand, so a mock takes the calls that FMPy would."""
    link, calls = unit(tmp_path, fmu).adapter, []
    link._reads = [SimpleNamespace(type="Float32", valueReference=4)]
    link._writes = [SimpleNamespace(type="UInt8", valueReference=4)]
    link._unit = SimpleNamespace(
        getFloat32=lambda references: [1.5],
        setUInt8=lambda *given: calls.append(given),
        doStep=lambda time, dt: (False, time > 0, False, time + dt),
    )
    link._second, link._ended, link._time = False, False, 0.0
    link.write(np.array([7.0]))
    assert link.read() == [1.5] and calls == [([4], [7])] and link.advance(0.5)
    with pytest.raises(LinkError, match="asked to end the simulation at time 1"):
        link.advance(0.5)


def test_late_samples_are_skipped_and_counted(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(guard.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(guard.time, "sleep", lambda seconds: now.append(now.pop() + seconds))
    clock, found = guard.Clock(1.0), []
    for work in (0.2, 1.3, 3.4, 0.1):
        now[0] += work
        found.append((clock.tick(False), round(now[0], 1)))
    assert found == [(0, 1), (0, 2.3), (3, 6), (0, 7)] and (clock.late, clock.sample) == (3, 7)


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("arduino-builder"), reason="no arduino-builder")
@pytest.mark.parametrize("sketch, board", [("bridge", "mega:cpu=atmega2560"), ("pid", "uno")])
def test_arduinos_own_builder_takes_the_sketches(tmp_path, sketch, board):
    if sketch == "bridge":
        run_job(settings(rig(tmp_path, {"serial": "never opened"}), f"bridge={tmp_path}/board"))
    else:
        pid = kp.PID(lag(), [0], u_min=0, u_max=100)
        kp.export_c(pid, tmp_path / "board", precision="float", seconds=1)
    (tmp_path / "build").mkdir()
    hardware = [
        "-hardware",
        "/usr/share/arduino/hardware",
        "-hardware",
        "/usr/share/arduino-builder",
    ]
    options = [
        "-tools",
        "/usr/bin",
        "-fqbn",
        f"arduino:avr:{board}",
        "-build-path",
        f"{tmp_path}/build",
    ]
    # Debian's avr-gcc leaves DECIMAL_DIG out of C++, and its Arduino core needs that.
    options += ["-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__"]
    command = ["arduino-builder", *hardware, *options, "board/board.ino"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (tmp_path / "build/board.ino.hex").exists(), done.stdout + done.stderr
