"""On a link: the user's PID holds an unstable rig, trials are run, and disturbances are read."""

import io
import os
import signal
import subprocess
from pathlib import Path

import boards
import numpy as np
import pandas as pd
import pytest
import scipy.signal
from rigs_in_yaml import QUICK, SAFE, log_of, own, rig
from support import COMMAND, run
from terminal import eventually

import koopilot as kp
from koopilot.control.plain_pid import PlainPID
from koopilot.errors import LinkError
from koopilot.links.guard import Guard
from koopilot.links.logbook import run_in
from koopilot.links.own import OwnLink

MPC = *QUICK[:1], *QUICK[3:], "task=mpc"
GAINS = {"kp": 4, "ti": 0.2}
RAMPS = {"reference": [[0, 20], [0.1, 20], [0.4, 45], [0.6, 30]]}


class Unstable:
    """It rests at 40 under 50, and moves by a sample with each input. It logs its worst reading."""

    def __init__(self, folder):
        self.y, self.rng, self.file = 40.0, np.random.default_rng(0), Path(folder, "rig.txt")
        self.told = self.file.open("a", buffering=1)
        self.told.write("opened\n")

    def read(self):
        return [self.y + 0.03 * self.rng.normal()]

    def write(self, u):
        self.y += 0.02 * (self.y - 40) + 0.04 * (u[0] - 50)
        self.told.write(f"{u[0]} {self.y}\n")


class UnstableSimulation(Unstable):
    def advance(self, dt):
        pass


class Draughty(boards.Simulated):
    """It also reads a draught, which takes away as much as its value in the input."""

    def __init__(self):
        super().__init__()
        self.draught, self.weather = 0.0, np.random.default_rng(1)

    def read(self):
        if self.weather.random() < 0.02:
            self.draught = self.weather.uniform(-8, 8)
        return [super().read(), self.draught]

    def write(self, u):
        super().write(u - self.draught)


def unstable(folder, name, **changes):
    link = {"object": f"test_holding:{name}", "arguments": {"folder": str(folder)}}
    return rig(folder, link, rest=50, under=GAINS, **changes)


def seen_by(folder):
    lines = (folder / "rig.txt").read_text().split("\n")[:-1]
    return lines.count("opened"), np.array([x.split() for x in lines if x != "opened"], float)


def test_a_plain_pid_is_its_transfer_function_and_does_not_wind_up():
    gains = {"kp": 2, "ti": 3, "td": 0.5, "derivative_filter_time": 0.2}
    pid = PlainPID.of(gains, np.array([0]), (["y"], ["u"]), 0.1, np.ones(1), np.c_[[-50.0, 50]])
    y = np.r_[0, np.random.default_rng(0).normal(size=40)]
    slope = scipy.signal.lfilter([1, -1], [0.3, -0.2], y)
    expected = 1 - 2 * (y + 0.1 / 3 * y.cumsum() + 0.5 * slope)
    np.testing.assert_allclose([pid.step([one], [0])[0] for one in y], expected)
    held = [pid.step([0], [10])[0] for _ in range(500)]
    assert held[-1] == 50 and pid.step([0], [-1])[0] < 30


@pytest.mark.parametrize("reading", [np.nan, np.inf, -np.inf])
def test_a_plain_pid_holds_the_last_reading_in_place_of_one_that_is_no_number(reading):
    pid = PlainPID.of({"kp": 2}, np.array([0]), (["y"], ["u"]), 0.1, np.ones(1), np.c_[[-50.0, 50]])
    assert [pid.step([y], [0])[0] for y in (0, 1, reading, 2)] == pytest.approx([1, -1, -1, -3])


@pytest.mark.long
def test_an_experiment_reaches_what_it_is_asked_to_or_says_why_not():
    def highest(cover, u_max=100):
        test = kp.Experiment(1, u_min=0, u_max=u_max, x_min=0, x_max=100, rest=0, cover=cover)
        y, rng = 20.0, np.random.default_rng(0)
        while not test.done:
            y += (20 + test.step([y + 0.05 * rng.normal()])[0] - y) / 15
        assert not test.failure
        return test.data.states[0].max(), test.notice

    assert highest(None)[0] < 75
    reached, notice = highest([88])
    assert 84 < reached < 95 and not notice
    assert "only to 90.4. Widen them to cover more. You asked for 99" in highest([99])[1]
    assert "The test got x1 only to" in highest([70], u_max=30)[1]


def test_a_log_gives_a_run_on_every_sample_whatever_was_skipped_or_cut(tmp_path):
    (tmp_path / "log.csv").write_text("t,y,u\n0,1,10\n0.1,nan,20\n0.3,4,30\n0.4,nan,5\n0.5,7")
    x, u = run_in(tmp_path / "log.csv", 0.1, 1)
    assert x.ravel().tolist() == [1, 2, 3, 4] and u.ravel().tolist() == [10, 20, 20]


@pytest.mark.long
def test_a_pids_gains_hold_an_unstable_rig_from_the_experiment_to_the_trial(outputs, tmp_path):
    metrics = run(outputs, tmp_path / "run", unstable(tmp_path, "UnstableSimulation"), *MPC)
    openings, rows = seen_by(tmp_path)
    assert metrics["success"], metrics["reason"]
    assert openings == 1 and rows[-1, 0] == SAFE and 5 < rows[:, 1].min() < rows[:, 1].max() < 80


@pytest.mark.long
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_the_guard_holds_a_real_rig_while_the_command_is_stopped_but_not_once_it_has_gone(
    tmp_path, ending
):
    system = unstable(tmp_path, "Unstable", dt=0.02, control={"reference": [[0, 40], [1, 45]]})
    job = subprocess.Popen(
        [*COMMAND, system, "task=servo", "live=true", "trials=3"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parent)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        eventually(lambda: list(tmp_path.glob("outputs/logs/*/learning-1-held.csv")), 90)
        job.send_signal(signal.SIGSTOP)
        before = len(seen_by(tmp_path)[1])
        eventually(lambda: len(seen_by(tmp_path)[1]) > before + 100)
        held = seen_by(tmp_path)[1]
        job.send_signal(ending), job.send_signal(signal.SIGCONT)
        eventually(lambda: seen_by(tmp_path)[1][-1, 0] == SAFE, 60)
    finally:
        job.kill(), job.wait()
    assert SAFE not in held[:, 0] and held[-1, 1] == pytest.approx(40, abs=0.3)


@pytest.mark.long
def test_trials_on_a_link_wait_for_the_user_and_go_on_from_their_logs(
    outputs, tmp_path, monkeypatch
):
    monkeypatch.setattr("koopilot.links.own.OwnLink.__post_init__", lambda link: None)
    monkeypatch.setattr("koopilot.pipeline.guarded.RemoteGuard", in_this_process)
    job = rig(tmp_path, own(), RAMPS), *QUICK, "task=servo", "trials=3"
    monkeypatch.setattr("sys.stdin", io.StringIO("\nq\n"))
    with pytest.raises(LinkError, match="Nobody confirmed.*resume=true"):
        run(outputs, tmp_path / "run", *job)
    first = log_of(outputs, "learning-1")
    assert [file.name for file in first.parent.iterdir()] == [first.name]
    monkeypatch.setattr("sys.stdin", keys := io.StringIO("\n" * 9))
    metrics = run(outputs, tmp_path / "run", *job, "resume=true")
    assert metrics["success"] and metrics["trials"] == 3 and keys.tell() == 3, metrics["reason"]
    assert log_of(outputs, "learning-1") == first and boards.Simulated.inputs[-1] == SAFE


def in_this_process(command, setup, envelope, file, rescue):
    return Guard(OwnLink(object=boards.Simulated), envelope, file, setup["before"])


@pytest.mark.long
@pytest.mark.parametrize("words", [MPC, [*QUICK, "task=servo", "trials=3"]])
def test_a_measured_disturbance_is_logged_learned_and_given_to_the_controller(
    outputs, tmp_path, words
):
    control = RAMPS if "trials=3" in words else {}
    system = rig(tmp_path, {"object": "test_holding:Draughty"}, control, disturbances=["draught"])
    metrics = run(outputs, tmp_path / "run", system, *words)
    assert metrics["success"], metrics["reason"]
    assert metrics["plant_gain_x1_u2"] == pytest.approx(-0.5, rel=0.2)
    assert kp.load_controller(tmp_path / "run/controller.npz").model.frame.disturbances == 1
    assert pd.read_csv(log_of(outputs, "trial-1"))["draught"].nunique() > 2
