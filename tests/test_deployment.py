import ctypes
import shutil
import subprocess
import sys

import control
import numpy as np
import pytest
from support import ROOT, A, B, exact_model, linear_data, stepper

import koopilot as kp

HEAVY = {"torch", "hydra", "mlflow", "control", "cvxpy", "matplotlib", "pandas", "scipy", "numpy"}


def imported_by(code):
    script = f"import sys\ntry:\n    {code}\nexcept SystemExit:\n    pass\nprint(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return HEAVY & set(done.stdout.splitlines()[-1].split())


def test_import_and_help_are_light():
    assert imported_by("import koopilot") == set()
    assert imported_by(
        "sys.argv[1:] = ['--help']; import koopilot.pipeline.cli as c; c.main()"
    ) == {"hydra"}


def test_running_a_controller_needs_no_training_stack():
    path = str(ROOT / "tests/fixtures/format_1_oblique.npz")
    loaded = imported_by(
        f"import koopilot as kp; m = kp.load({path!r}); "
        "kp.LQR(m).step([1, 0]); kp.Servo(m, [0]).step([1, 0], 1); kp.MPC(m, [0]).step([1, 0], 1)"
    )
    assert "numpy" in loaded and not loaded & {"torch", "hydra", "mlflow"}


def test_every_exported_name_exists():
    assert all(getattr(kp, name).__name__ == name for name in kp.__all__)


def test_the_state_space_form_responds_as_the_model_does():
    system, u = kp.to_statespace(exact_model()), np.random.default_rng(0).normal(size=(10, 2))
    response = control.forced_response(system, U=u.T, X0=[1, 2])
    np.testing.assert_allclose(response.outputs.T, exact_model().predict([1, 2], u[:-1]))
    assert system.dt == 0.1


def assert_c_matches(controller, step, folder, *reference):
    if not shutil.which("cc"):
        pytest.skip("no C compiler")
    source, _ = kp.export_c(controller, folder, "rig")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, source, "-o", folder / "rig.so", "-lm"], check=True)
    library, memory = ctypes.CDLL(str(folder / "rig.so")), np.ones(100)
    library.rig_reset(memory.ctypes)
    x, u = np.array([1.0, -0.5]), np.zeros(controller.model.frame.p)
    r = [np.array(values, float).ctypes for values in reference]
    for _ in range(150):
        assert library.rig_step(memory.ctypes, (x * np.nan).ctypes, *r, u.ctypes) == 1
        assert library.rig_step(memory.ctypes, x.ctypes, *r, u.ctypes) == 0
        np.testing.assert_allclose(u, controller.step(x, *reference), rtol=0, atol=1e-9)
        x = step(x, u).copy()


def test_c_matches_python_with_a_learned_lifting(model, plant, tmp_path):
    assert_c_matches(kp.LQR(model, u_min=-3), stepper(plant), tmp_path / "lqr")
    assert_c_matches(
        kp.Servo(model, [0], Q_integral=0.01, u_min=-2, u_max=3.5), stepper(plant), tmp_path, [1.0]
    )


@pytest.mark.parametrize(
    "learner",
    [
        kp.EDMD(degree=1, delays=2),
        kp.EDMD(degree=3, ridge=1.0),
        kp.EDMD(lifting="rbf", features=5, ridge=1.0, delays=1),
        kp.LKIS(recipe=kp.Recipe.paper(iterations=2, anchor=True, damping=0.5)),
    ],
)
def test_c_matches_python_with_delays_and_two_inputs(learner, tmp_path):
    servo = kp.Servo(
        learner.fit(linear_data(noise=0.02)), [0, 1], R=1, filter=False, u_min=-0.4, u_max=0.4
    )
    assert_c_matches(servo, lambda x, u: A @ x + B @ u, tmp_path, [0.5, 0.2])
