"""A reference on the command line, and training runs for a plant that does not stay put."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf
from support import ROOT, run, settings

import koopilot as kp
from koopilot.pipeline import references, unheeded
from koopilot.pipeline.schema import Job, build, construct

sys.path.append(str(ROOT / "scripts"))
import cortex_m
from machine_population import machine

DATA = kp.Trajectories(np.zeros((99, 2)), np.zeros((99, 1)), 0.5, state_names=["y (mm)", "v"])
CART = "def f(x, u):\n    return [x[1], u[0] - 0.5 * x[1]]\n"
QUICK = "model=linear", "figures=false"


def rows(*overrides):
    return references.rows(build("", settings("system=oven", *overrides)["task"]), DATA, 1.0)


def system(folder, equations=CART, control=(), **keys):
    (folder / "plant.py").write_text(equations)
    keys = {"equations": "plant.py:f", "dt": 0.1, "box": [2, 2], "amplitude": [2]} | keys
    OmegaConf.save(keys | {"control": {"u_min": -2, "u_max": 2} | dict(control)}, folder / "s.yaml")
    return f"system={folder}/s.yaml"


def test_corners_are_joined_by_ramps_and_two_at_one_time_jump():
    found = rows("task.reference=[[0,0],[1,2],[2,2],[2,-1],[2.5,-1]]")
    assert found[:, 0].tolist() == [0, 1, 2, 2, -1, -1]
    assert rows("task.reference=[[0,0],[1,2],[2,0]]", "task.repeat=true")[:, 0].tolist() == [
        0,
        1,
        2,
        1,
    ]


@pytest.mark.parametrize(
    "text",
    [
        "time,y\n0,0\n2,4\n",
        "t (ms);note;Y (mm)\n0;a;0,0\n2000;b;4,0\n",
        "\ufeffwhen\tset point\r\n0\t0\r\n0.7\t1.4\r\n2\t4\r\n",
        "0,0\n2,4\n",
        "y,t (ms)\n0,0\n4,2000\n",
    ],
)
def test_a_file_is_read_by_names_or_by_order_and_in_its_unit_of_time(tmp_path, text):
    (tmp_path / "r.csv").write_text(text, "utf-8")
    assert rows(f"task.reference={tmp_path}/r.csv")[:, 0] == pytest.approx([0, 1, 2, 3, 4])


def test_a_last_corner_that_is_left_out_is_told(tmp_path, caplog):
    (tmp_path / "r.csv").write_text("t,y\n0,0\n1,2\n2,4\n3,(1)\n")
    assert len(rows(f"task.reference={tmp_path}/r.csv")) == 5 and "left out" in caplog.text


@pytest.mark.parametrize(
    "given, text, cause",
    [
        ("r.csv", "t,y (m)\n0,0\n1,1\n", "where the plant has 'y .mm.'"),
        ("r.csv", "t,a,b\n0,0,0\n1,1,1\n", "a column for each of"),
        ("r.csv", "t,y\n0,0\n1,\n2,1\n", "a number in every cell"),
        ("r.csv", "t,y\n0,0\n2,1\n1,1\n", "must not go back"),
        ("r.csv", "t,y\n0,0\n1e9,1\n", "in the data's unit"),
        ("none.csv", "", "no reference file"),
        ("[[0,1,2]]", "", r"\[time, y\]"),
        ("5", "", r"\[time, y\]"),
        ("math:sin", "", "needs control.duration"),
    ],
)
def test_a_reference_that_cannot_be_read_is_named(tmp_path, monkeypatch, given, text, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(kp.KoopilotError, match=cause):
        rows(f"task.reference={given}")


@pytest.mark.parametrize("task", ["pid", "servo", "mpc", "nmpc"])
def test_each_task_follows_a_function_beside_its_yaml_and_exports_it(task, outputs, tmp_path):
    path = CART + "import math\ndef path(t):\n    return 1 - math.cos(t)\n"
    file = system(
        tmp_path, path, {"reference": "plant.py:path", "duration": 6.2}, runs=50, sensor_noise=0.002
    )
    metrics = run(outputs, tmp_path / "run", file, *QUICK, f"task={task}", f"export={tmp_path}/c")
    response = pd.read_csv(tmp_path / "run/response.csv")[:62]
    errors = response["x1"] - (1 - np.cos(response["time"]))
    assert metrics["success"] and np.abs(errors).max() < 0.02, metrics["reason"]
    assert subprocess.run(["make", "-s", "CFLAGS=-O0"], cwd=tmp_path / "c").returncode == 0
    assert "set_point" not in (tmp_path / "c/c.ino").read_text()


@pytest.mark.long
def test_a_reference_beyond_the_limits_fails_and_says_where(outputs, tmp_path):
    file = system(tmp_path, control={"reference": [[0, 0], [10, 9]], "u_max": 0.2}, runs=50)
    reason = run(outputs, tmp_path / "run", file, *QUICK, "task=mpc")["reason"]
    assert "off the reference" in reason and "Make the reference gentler" in reason


FALLING = "import numpy as np\ndef f(x, u):\n    return [x[1], 9 * x[0] + u[0] - np.sin(x[0])]\n"


def test_runs_of_a_plant_that_falls_over_end_near_the_box(outputs, tmp_path):
    file = system(tmp_path, FALLING, runs=200, dt=0.05)
    data = build("", settings(file)["system"]).open(0)[0]
    assert np.abs(np.concatenate(data.states)).max() < 4
    assert run(outputs, tmp_path / "run", file, "model=edmd", "task=predict", "figures=false")[
        "success"
    ]


def test_runs_of_a_plant_that_settles_outside_its_box_are_left_whole(tmp_path):
    file = system(tmp_path, "def f(x, u):\n    return [x[1] - x[0], 20 * u[0] - x[1]]\n", runs=20)
    assert {len(x) for x in build("", settings(file)["system"]).open(0)[0].states} == {50}


def test_a_policy_of_the_users_drives_the_training_runs(tmp_path):
    holding = FALLING + "def hold(x, t, rng):\n    return rng.normal() - 20 * x[0] - 6 * x[1]\n"
    file = system(
        tmp_path, holding, excitation="plant.py:hold", runs=9, box=[0.1, 0.1], amplitude=[5]
    )
    data = build("", settings(file)["system"]).open(0)[0]
    assert np.abs(data.states).max() < 1 and np.shape(data.states) == (9, 50, 2)


def test_control_q_weighs_an_mpcs_tracked_state(outputs, tmp_path):
    def weight(*overrides):
        run(outputs, tmp_path / "run", *overrides, *QUICK, "task=mpc", "task.beside_pid=false")
        return kp.load_controller(tmp_path / "run/controller.npz").Q.item()

    assert weight(system(tmp_path, control={"Q": [7, 3]}, runs=20)) == 7
    assert weight("system=duffing", "system.runs=20") == 1  # as the paper has it
    assert weight("system=duffing", "system.runs=20", "system.control.Q=[7,3]") == 7


CONTROL = OmegaConf.load(ROOT / "conf/system/base/common.yaml").control


@pytest.mark.parametrize("task", ["lqr", "pid", "servo", "mpc", "nmpc"])
@pytest.mark.long
def test_each_key_of_control_reaches_the_task_or_is_said_to_be_ignored(task, tmp_path):
    usual = settings(system(tmp_path), f"task={task}")["task"]
    for key in CONTROL:
        given = settings(system(tmp_path, control={key: 0.123}), f"task={task}")
        told = " ".join(unheeded.notices(construct("", Job, given), False, []))
        assert given["task"] != usual or key in told or key.endswith("_steps"), key


@pytest.mark.long
@pytest.mark.parametrize("machine", ["quadrotor", "car", "arm", "cart_pole"])
def test_a_shipped_machine_follows_its_reference_and_so_does_its_c(machine, outputs, tmp_path):
    job = f"system={machine}", "task=nmpc", f"export={tmp_path}/c", "precision=float"
    metrics = run(outputs, tmp_path / "run", *job)
    assert metrics["success"], metrics["reason"]
    assert 'alt="tracking error"' in (tmp_path / "run/report.html").read_text()
    assert subprocess.run(["make", "-s"], cwd=tmp_path / "c").returncode == 0
    if machine == "quadrotor" and cortex_m.available():
        assert "PASS" in cortex_m.run(tmp_path / "c", "controller").output
    assert metrics["tracking_error"] < 0.02


@pytest.mark.long
def test_a_pendulum_that_needs_several_swings_is_planned_up():
    """Its motor has a third of the torque that would hold it level."""
    one, x = machine(44), np.zeros(2)
    law = kp.Servo(one.model, one.track, **one.given)
    for _ in range(round(7 / one.plant.dt)):
        x = one.plant.step(x[None], law.step(x)[None])[0]
    assert np.cos(x[0]) < -0.9999 and abs(x[1]) < 0.01
