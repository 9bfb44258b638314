"""The generated C: it does what Python does, builds cleanly, and runs on an emulated Cortex-M."""

import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from support import ROOT, A, B, exact_model, linear_data, noisy_model, stepper

import koopilot as kp

sys.path.append(str(ROOT / "scripts"))
import cortex_m

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
LIMITS = {"u_min": -1.3, "u_max": 1.0}
ALL_BOUNDS = {**LIMITS, "du_min": -0.2, "du_max": 0.3, "x_max": 0.45}
DESIGNS = {
    "lqr": lambda m: kp.LQR(m, **LIMITS),
    "servo": lambda m: kp.Servo(m, [0], **LIMITS),
    "pid": lambda m: kp.PID(m, [0], **LIMITS),
    "integrating": lambda m: kp.Servo(m, [0], Q_integral=0.5, **LIMITS),
    "free mpc": lambda m: kp.MPC(m, [0]),
    "mpc": lambda m: kp.MPC(m, [0], backend="daqp", **ALL_BOUNDS),
    "free nmpc": lambda m: kp.NMPC(m, [0]),
    "nmpc": lambda m: kp.NMPC(m, [0], **ALL_BOUNDS),
}


def largest_gap(controller, precision, advance, x, set_points, noise=0.0, shadow=False, **extras):
    """Each closes its own loop, through a hand-over, a lost reading and a refused one.

    As a `shadow`, the C is given the readings and the applied inputs of Python's loop.
    """
    frame, runs = controller.model.frame, []
    for law in (controller, controller.compiled(precision)):
        rng, state, inputs = np.random.default_rng(1), np.array(x, float), []
        law.reset()
        for k, r in enumerate(set_points):
            y = state[: frame.n] + noise * rng.normal(size=frame.n)
            given = (y, r) if len(controller.track) else (y,)
            applied = runs[0][k - 1] if shadow and runs else None
            applied = np.full(frame.settable, 0.1) if k < 5 or k == 30 else applied
            with pytest.raises(kp.DataError):
                law.step(y + 1e200, *given[1:], **extras)
            inputs.append(law.step(*given, applied=applied, missing=[0] * (k == 20), **extras))
            u = runs[0][k] if shadow and runs else inputs[-1]
            state = advance(state, np.full(frame.settable, 0.1) if k < 4 or k == 29 else u)
        runs.append(np.array(inputs))
    assert np.ptp(runs[0]) > 0.1
    return np.max(
        np.abs(runs[0] - runs[1]) / np.ptp(controller.spec.input_range, axis=0)[: frame.settable]
    )


@pytest.mark.parametrize("precision, mark", [("double", 1e-6), ("float", 5e-3)])
@pytest.mark.parametrize("design", DESIGNS)
def test_c_matches_python_on_a_noisy_rig(arm, arm_model, design, precision, mark):
    """The second set point is out of reach, or beyond the state bound.

    A loop that rides that bound can turn a change of 1e-7 in its readings into 2e-4 of the input's
    range. So there a float's rounding is judged sample by sample, and by a stricter mark.
    """
    set_points = [-0.4] * 50 + [1.2] * 50 + [0.2] * 30
    if "mpc" in design:
        set_points[40:50] = [np.array(set_points[k : k + 15])[:, None] for k in range(40, 50)]
    controller = DESIGNS[design](arm_model)
    shadow = precision == "float" and design in ("mpc", "nmpc")
    loop = stepper(arm), [0.3, 0, 0.3, 0], set_points
    assert largest_gap(controller, precision, *loop, 0.005, shadow) < (2e-3 if shadow else mark)


@pytest.mark.parametrize(
    "design",
    [
        lambda m: kp.LQR(m, u_min=-3),
        lambda m: kp.Servo(m, [0], u_min=-2, u_max=3.5),
        lambda m: kp.Servo(m, [0], [100, 1], 1, u_min=-2, u_max=3.5),
        lambda m: kp.MPC(m, [0], 20, 1.0, u_min=-2, u_max=3.5, offset_gain=0.5),
        lambda m: kp.MPC(m, [0, 1], x_max=[None, 0.5]),
        lambda m: kp.NMPC(m, [0], 20, 1.0, u_min=-2, u_max=3.5, offset_free=False),
    ],
)
def test_c_matches_python_on_clean_data(model, plant, design):
    assert (
        largest_gap(design(model), "double", stepper(plant), [1, -0.5], [1.0] * 40 + [-0.5] * 40)
        < 1e-6
    )


@pytest.mark.parametrize(
    "learner, kind",
    [
        (kp.EDMD(degree=1, delays=2), kp.MPC),
        (kp.EDMD(degree=3, ridge=1.0), kp.NMPC),
        (kp.EDMD(lifting="rbf", features=5, ridge=1.0, delays=1), kp.Servo),
        (kp.LKIS(recipe=kp.Recipe.paper(iterations=2, anchor=True, damping=0.5)), kp.NMPC),
    ],
)
def test_c_matches_python_with_every_lifting_and_two_inputs(learner, kind):
    controller = kind(learner.fit(linear_data(noise=0.02)), [0, 1], u_min=-0.4, u_max=0.4)
    set_points = [[0.5, 0.2]] * 40 + [[3.0, -1.0]] * 30
    assert (
        largest_gap(controller, "double", lambda x, u: A @ x + B @ u, [1, -0.5], set_points, 0.02)
        < 1e-6
    )


@pytest.mark.long
@pytest.mark.parametrize("kind", [kp.Servo, kp.MPC, kp.NMPC])
@pytest.mark.parametrize("delays", [3, "auto"])
def test_c_matches_python_with_a_load_behind_a_dead_time(kind, delays):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 300).repeat(5)
    y = lfilter([0, 0, 0, 0.2], [1, -0.8], u) + 0.005 * rng.normal(size=len(u))
    model = kp.Oblique(delays=delays, recipe=kp.Recipe(hidden=0)).fit(kp.Trajectories(y, u, 1.0))

    def loaded(x, u):
        return np.array([0.8 * x[0] + 0.2 * x[1], x[2], u[0] + 0.2])

    controller = kind(model, [0], u_min=-1, u_max=1)
    assert largest_gap(controller, "double", loaded, [0, 0, 0], [0.5] * 60, 0.005) < 1e-6


@pytest.mark.parametrize("kind", [kp.Servo, kp.MPC, kp.NMPC])
def test_c_matches_python_with_a_measured_disturbance_and_a_wrapped_angle(kind):
    model = noisy_model()
    model = replace(model, frame=replace(model.frame, disturbances=1, turns=((0, -1.0, 2.0),)))
    gap = largest_gap(
        kind(model, [0], u_min=-2, u_max=2), "double", lambda x, u: A @ x + B @ [*u, 0.2],
        [0, 0], [0.5] * 40 + [-0.9] * 40, 0.01, disturbances=[0.2],
    )  # fmt: skip
    assert gap < 1e-6


@pytest.mark.parametrize("kind", [kp.MPC, kp.NMPC])
def test_c_refuses_an_infeasible_step_and_carries_on(kind):
    python = kind(exact_model(), [0], u_min=-0.1, u_max=0.1, x_max=[1, None], soft=False)
    laws = python, python.compiled()
    for law in laws:
        law.step([0.2, 0], 0.5)
        with pytest.raises(kp.InfeasibleError):
            law.step([5, 0], 0)
    np.testing.assert_allclose(*(law.step([0.5, 0], 0.4) for law in laws), atol=1e-7)


def build(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "design, precision", list(zip(DESIGNS, ["float", "double"] * 4, strict=False))
)
def test_the_self_test_passes_under_the_sanitizers_and_it_builds_as_cpp(
    arm_model, design, precision, tmp_path
):
    kp.export_c(DESIGNS[design](arm_model), tmp_path, "rig", precision)
    checked = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-Wdouble-promotion"]
    build(tmp_path, "cc", "-std=c99", *STRICT, *checked, "rig.c", "rig_selftest.c", "-lm")
    assert build(tmp_path, "./a.out").startswith("PASS")
    assert not re.search(r"\b(malloc|calloc|alloca)\b", (tmp_path / "rig.c").read_text())
    if shutil.which("c++"):
        (tmp_path / "arduino.h").write_text("#include <math.h>\nunsigned long micros();\n")
        sources = ["-x", "c++", "rig.c", "rig_selftest.c", f"{tmp_path.name}.ino"]
        build(tmp_path, "c++", *STRICT, "-include", "arduino.h", "-fsyntax-only", *sources)


def test_the_makefile_runs_a_self_test_that_can_fail(arm_model, tmp_path):
    source, header = kp.export_c(DESIGNS["nmpc"](arm_model), tmp_path, "rig")
    assert "PASS" in build(tmp_path, "make") and "angle (rad)" in header.read_text()
    source.write_text(source.read_text().replace("y[i] - x[i]", "0 * y[i]"))
    assert "FAIL" in subprocess.run(["make"], cwd=tmp_path, capture_output=True, text=True).stdout


def test_names_stay_inside_their_comment_and_the_header_knows_its_size(tmp_path):
    model, names = noisy_model(), ("a */ #error x /* b", "c\\\n#error y ??/")
    model = replace(
        model, frame=replace(model.frame, state_names=names, input_names=("*\\\n/", "**//"))
    )
    header = kp.export_c(kp.NMPC(model, [0], u_max=1), tmp_path, "rig", "float")[1]
    (tmp_path / "size.c").write_text(
        '#include "rig.h"\n#include <stdio.h>\nint main(void) { printf("%d", '
        "(int)sizeof(rig_memory)); }\n"
    )
    build(tmp_path, "cc", "-std=c99", *STRICT, "size.c")
    stated = int(re.search(r"about (\d+) bytes", header.read_text())[1])
    assert 0 <= stated - int(build(tmp_path, "./a.out")) < 16


def test_an_edited_sketch_survives_another_export(tmp_path, caplog):
    controller = kp.LQR(exact_model())
    kp.export_c(controller, tmp_path / "board")
    (sketch := tmp_path / "board/board.ino").write_text("mine")
    kp.export_c(controller, tmp_path / "board")
    assert sketch.read_text() == "mine" and "left as it was" in caplog.text


@pytest.mark.parametrize("file", ["rig.c", "rig.h", "rig_selftest.c"])
def test_a_file_of_the_users_is_never_overwritten(file, tmp_path):
    controller = kp.LQR(exact_model(), 1.0)
    for _ in range(2):
        kp.export_c(controller, tmp_path / "ours", "rig")
    (tmp_path / file).write_text("/* mine, and not generated */")
    with pytest.raises(kp.StorageError, match="not written by Koopilot"):
        kp.export_c(controller, tmp_path, "rig")
    assert {path.name for path in tmp_path.iterdir()} == {file, "ours"}


def test_what_cannot_be_exported_or_compiled_is_named(tmp_path, monkeypatch):
    own = kp.EDMD(lifting=np.sin, ridge=1.0).fit(linear_data())
    constrained = kp.MPC(exact_model(), [0], backend="cvxpy", constraints=lambda x, u: [])
    for controller, name, precision, cause in (
        (kp.LQR(own), "a", "float", "lifting written in Python"),
        (constrained, "a", "float", "Constraints written in Python"),
        (kp.LQR(exact_model()), "a b", "float", "C identifier"),
        (kp.LQR(exact_model()), "a", "half", "precision"),
    ):
        with pytest.raises(kp.SettingError, match=cause):
            kp.export_c(controller, tmp_path, name, precision)
    assert not list(tmp_path.iterdir())
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    with pytest.raises(kp.SettingError, match="needs a C compiler"):
        kp.LQR(exact_model()).compiled()


def test_c_gives_a_format_1_models_released_inputs():
    recorded = json.loads((ROOT / "tests/fixtures/format_1_inputs.json").read_text())
    model = kp.load(ROOT / "tests/fixtures/format_1_oblique.npz")
    law = kp.Servo(model, **recorded["designs"]["servo"][1]).compiled()
    inputs = [law.step(x, recorded["set_point"]).item() for x in recorded["measurements"]]
    np.testing.assert_allclose(inputs, recorded["inputs"]["oblique servo"], atol=1e-9)


@pytest.mark.long
@pytest.mark.skipif(not cortex_m.available(), reason="no arm-none-eabi-gcc or qemu-system-arm")
@pytest.mark.parametrize("kind, flash, ram", [(kp.MPC, 32, 16), (kp.NMPC, 64, 64)])
def test_the_self_test_passes_on_an_emulated_cortex_m4(arm_model, kind, flash, ram, tmp_path):
    header = kp.export_c(kind(arm_model, [0], **LIMITS), tmp_path, "rig", "float")[1]
    result = cortex_m.run(tmp_path, "rig")
    assert result.output.startswith("PASS")
    assert result.flash < 1024 * flash and result.memory + result.stack < 1024 * ram
    assert result.stack <= int(re.search(r"(\d+) bytes of stack", header.read_text())[1])
