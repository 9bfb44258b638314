import subprocess
import sys

import control
import numpy as np
from support import ROOT, exact_model

import koopilot as kp

HEAVY = {
    "torch",
    "numba",
    "hydra",
    "mlflow",
    "control",
    "cvxpy",
    "matplotlib",
    "pandas",
    "scipy",
    "numpy",
}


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
    path, saved = (
        str(ROOT / f"tests/fixtures/{name}.npz")
        for name in ("format_1_oblique", "controller_format_1")
    )
    loaded = imported_by(
        f"import koopilot as kp; m = kp.load({path!r}); "
        "kp.LQR(m).step([1, 0]); kp.Servo(m, [0]).step([1, 0], 1); kp.NMPC(m, "
        "[0]).step([1, 0], 1); "
        f"kp.load_controller({saved!r}).step(1, 1)"
    )
    assert "numpy" in loaded and not loaded & {"torch", "hydra", "mlflow", "numba"}


def test_every_exported_name_exists():
    assert all(getattr(kp, name).__name__ == name for name in kp.__all__)


def test_the_state_space_form_responds_as_the_model_does():
    system, u = kp.to_statespace(exact_model()), np.random.default_rng(0).normal(size=(10, 2))
    response = control.forced_response(system, U=u.T, X0=[1, 2])
    np.testing.assert_allclose(response.outputs.T, exact_model().predict([1, 2], u[:-1]))
    assert system.dt == 0.1
