"""What stands around the exported law: its calls, its sketch, its compilers and small boards."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, exact_model, lag_model, run_loop

import koopilot as kp

sys.path.append(str(ROOT / "scripts"))
import avr

pytestmark = pytest.mark.skipif(not shutil.which("c++"), reason="no C and C++ compiler")
MODEL = lag_model([40.0, 10.0], noise=0.002)
LIMITS = {"u_min": 0, "u_max": 1}
BOARD = """#include <math.h>
#include <stdio.h>
static unsigned long now;
static unsigned long micros() { return now; }
static double y, hidden, power;
static bool broken;
#include "board.ino"
int main() {
  setup();
  for (int k = 0; k < 900; k++) {
    now += 500000, broken = k >= 600;
    if (k < 300 || k >= 325) loop();
    y += (hidden - y) / 40, hidden += (2 * power - hidden) / 10;
    if (k == 599 || k == 899) printf("ends %f %f\\n", y, power);
  }
}
"""


def run(folder, *command):
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize("seconds", [0.5, None])
def test_the_sketch_holds_a_simulated_plant_through_an_overrun_until_its_sensor_fails(
    seconds, tmp_path
):
    servo, folder = kp.Servo(MODEL, [0], safe_input=0, **LIMITS), tmp_path / "board"
    kp.export_c(servo, folder, "rig", "float", set_point=1.2, seconds=seconds)
    text = (folder / "board.ino").read_text().replace("x[i] = NAN;", "x[i] = broken ? NAN : y;")
    text = text.replace("(void)u;", "power = u[0];")
    text = text.replace(
        "(void)status, (void)overrun;", 'printf("step %d %lu\\n", status, overrun);'
    )
    (folder / "board.ino").write_text(text)
    (folder / "main.cpp").write_text(BOARD)
    assert not run(folder, "c++", "-x", "c++", "main.cpp", "rig.c").stderr
    said = run(folder, "./a.out").stdout
    steps, ends = (
        np.array(re.findall(rf"{word} (\S+) (\S+)", said), float) for word in ("step", "ends")
    )
    if seconds is None:
        assert not len(steps) and not ends.any()
        return
    assert len(steps) == 875 and steps[:, 1].max() == steps[:, 1].sum() == 25
    assert ends[0, 0] == pytest.approx(1.2, abs=1e-3) and ends[1, 1] == 0
    assert not int(steps[570, 0]) & kp.Status.TRIPPED and int(steps[-1, 0]) & kp.Status.TRIPPED


@pytest.mark.parametrize("kind", [kp.PID, kp.MPC])
def test_the_c_changes_its_speed_and_limits_as_python_does(kind, tmp_path):
    python = kind(MODEL, [0], **LIMITS)
    kp.export_c(python, tmp_path, "rig", speeds=[0.5, 1])
    (tmp_path / "main.c").write_text("""#include "rig.h"
        #include <stdio.h>
        static rig_memory memory;
        int main(void) {
            double r = 0.3, u, low = 0, high = 0.3;
            rig_reset(&memory);
            for (int k = 0; k < 30; k++) {
                double x = 0.2 + 0.001 * k;
                if (k == 10 && (rig_set_speed(&memory, 1) || !rig_set_speed(&memory, 2))) return 1;
                if (k == 20 && rig_set_limits(&memory, &low, &high)) return 1;
                if (!rig_set_limits(&memory, &high, &low)) return 1;
                rig_step(&memory, &x, &r, &u), printf("%.12f ", u);
            }
        }""")
    assert not run(tmp_path, "cc", "main.c", "rig.c", "-lm").stderr
    expected = []
    for k in range(30):
        python.retune(**{10: {"speed": 0.5}, 20: {"u_max": 0.3}}.get(k, {}))
        expected.append(python.step(0.2 + 0.001 * k, 0.3)[0])
    np.testing.assert_allclose(
        np.array(run(tmp_path, "./a.out").stdout.split(), float), expected, atol=1e-6
    )


def test_a_capped_solver_says_so_and_keeps_the_limits(monkeypatch):
    monkeypatch.setenv("CC", "cc -DLAW_QP_ITERATIONS=1")
    capped = kp.MPC(MODEL, [0], **LIMITS).compiled()
    assert 0 <= capped.step([0.0], 1.5)[0] <= 1 and kp.Status.CUT_SHORT in capped.status
    capped.reset()
    assert run_loop(capped, MODEL, [1.5] * 200)[0][-1] == pytest.approx(1.5, abs=0.01)


def test_no_name_for_the_export_can_clash_with_one_inside(arm_model, tmp_path):
    for kind in (kp.PID, kp.Servo, kp.MPC, kp.NMPC):
        files = kp.export_c(kind(arm_model, [0], u_min=-1.3, u_max=1.3), tmp_path, "rig")
        source, header = (re.sub(r"/\*.*?\*/", "", one.read_text(), flags=re.S) for one in files)
        endings = tuple(re.findall(r"\b(?:rig|RIG)(_\w+)", header))
        inside = re.findall(r"\b(?!rig_|RIG_)\w+", source)
        assert "_step" in endings and not [word for word in inside if word.endswith(endings)]


@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_it_refuses_to_compile_without_its_checks_for_nan(flag, tmp_path):
    kp.export_c(kp.LQR(exact_model(), 1.0), tmp_path, "rig")
    assert "Do not compile with" in run(tmp_path, "cc", flag, "-c", "rig.c").stderr


def test_other_compilers_work_or_are_named(tmp_path, monkeypatch):
    lqr = kp.LQR(exact_model(), 1.0)
    for name, script in (("own", 'exec cc "$@"'), ("cross", "echo foreign > law.so")):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.chdir(tmp_path)
    for compiler in ("c++", "./own"):
        monkeypatch.setenv("CC", compiler)
        np.testing.assert_allclose(lqr.compiled().step([1, 0]), lqr.step([1, 0]))
    monkeypatch.setenv("CC", "./cross")
    with pytest.raises(kp.SettingError, match="no library that this computer can run"):
        lqr.compiled()


def test_a_notice_under_a_preview_names_the_set_point_aimed_for(arm_model):
    python = kp.NMPC(arm_model, [0], u_min=-1.3, u_max=1.3)
    for law in (python, python.compiled()):
        run_loop(law, arm_model, [[0.1, 0.1, 3.0]] * 30)
        assert "set point 3." in law.notice


def test_a_dead_time_costs_a_few_numbers_for_each_sample(tmp_path):
    def memory(dead_time):
        header = kp.export_c(
            kp.MPC(lag_model([55.0], dead_time), [0], **LIMITS), tmp_path, "rig", "float"
        )[1]
        return int(re.search(r"about (\d+) bytes", header.read_text())[1])

    assert memory(60) - memory(0) < 60 * 6 * 4


@pytest.mark.skipif(not avr.available(), reason="no avr-gcc or simavr")
@pytest.mark.parametrize("kind", [kp.PID, kp.Servo])
def test_a_third_order_loop_fits_an_atmega328p(kind, tmp_path):
    plant = lag_model([30.0, 15.0, 8.0], noise=0.002)
    controller, goals, readings = kind(plant, [0], safe_input=0, **LIMITS), [1.0] * 40, []
    header = kp.export_c(controller, tmp_path, "rig", "float")[1]
    _, u = run_loop(controller, plant, goals, sense=lambda k, y: readings.append(y[0]) or y)
    result = avr.run(tmp_path, "rig", np.c_[readings, goals, u])
    assert result.gap < 1e-3 and result.ram < 1024 and "Arduino Uno" in header.read_text()


def test_the_sketch_keeps_a_period_that_is_longer_than_micros_can_count(tmp_path):
    """Two hours, on a clock of 32 bits that is read every ten minutes."""
    kp.export_c(kp.PID(MODEL, [0], **LIMITS), tmp_path / "board", "rig", "float", seconds=7200)
    sketch = tmp_path / "board/board.ino"
    sketch.write_text(sketch.read_text().replace("(void)status, (void)overrun;", 'puts("step");'))
    board = BOARD.replace("return now;", "return now & 0xffffffff;").replace("500000", "600000000")
    (tmp_path / "board/main.cpp").write_text(board.replace("k < 300 || k >= 325", "true"))
    assert not run(tmp_path / "board", "c++", "-x", "c++", "main.cpp", "rig.c").stderr
    assert run(tmp_path / "board", "./a.out").stdout.count("step") == 900 // 12
