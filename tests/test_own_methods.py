"""A researcher's own model, learner, controller, metrics and terms, on the public interface."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import control
import mlflow
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
from support import ROOT, A, B, closed_loop, exact_model, linear_data, logged, run, settings
from torch import nn

import koopilot as kp
from koopilot.pipeline import own_code
from koopilot.pipeline.job import run_job
from koopilot.pipeline.tracking import Store

FIXTURES, PAGE = ROOT / "tests/fixtures", (ROOT / "docs/own_method.md").read_text("utf-8")
# x1+ = 0.9 x1 and x2+ = 0.5 x2 + x1² + u + 1 are linear in z = [x1, x2, x1²].
LIFTED = {"A": [[0.9, 0, 0], [0, 0.5, 1], [0, 0, 0.81]], "B": [[0], [1], [0]], "c": [0, 1, 0]}
SMALL = "system=duffing", "system.runs=20", "figures=false"


def bent(x, u):
    return [0.9 * x[0], 0.5 * x[1] + x[0] ** 2 + u[0] + 1]


BENT = kp.Plant(bent, 1, [1, 1], [1], discrete=True).simulate(20, 10)


class Square(nn.Module):
    def __init__(self, column):
        super().__init__()
        self.column, self.gain = column, nn.Parameter(torch.ones(1))

    def forward(self, x):
        return self.gain * x[:, [self.column]] ** 2


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """With the files of the manual's page."""
    for name, text in re.findall(r"^```\w+\n# (\w+\.\w+)\n(.*?)^```", PAGE, re.M | re.S):
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    return tmp_path


@pytest.mark.parametrize("given", [{"step": bent}, {"encoder": Square(0), **LIFTED}])
def test_a_made_model_predicts_the_plant_that_it_is(given):
    model, (x, u) = kp.make_model(BENT, **given), (BENT.states[3], BENT.inputs[3])
    np.testing.assert_allclose(model.predict(x[0], u), x, atol=1e-9)
    np.testing.assert_allclose(bent(*model.equilibrium), model.equilibrium[0], atol=1e-8)
    x, _ = closed_loop(kp.NMPC(model, [1]), lambda x, u: np.array(bent(x, u)), [1, 0], 150, 2.4)
    assert x[-1, 1] == pytest.approx(2.4, abs=1e-4)


def test_the_lqr_of_a_linear_step_is_python_controls():
    model = kp.make_model(linear_data(), step=lambda x, u: x @ A.T + u @ B.T, equilibrium=(0, 0))
    gain = control.dlqr(A, B, np.eye(2), np.eye(2))[0]
    np.testing.assert_allclose(kp.LQR(model, 1, 1).step([0.3, -1]), -gain @ [0.3, -1], atol=1e-7)


def test_a_module_is_saved_with_its_weights_and_comes_back_by_its_class(tmp_path):
    torch.manual_seed(0)
    plain, file = nn.Sequential(nn.Linear(2, 3, bias=False), nn.Tanh()), tmp_path / "model.npz"
    wide = {"A": np.eye(5, k=2) / 2, "B": np.ones((5, 1))}
    for encoder, lifted, needed in (
        (plain, wide, None),
        (nn.Sequential(Square(0)), LIFTED, Square),
    ):
        model = kp.make_model(BENT, encoder=encoder, **lifted)
        model.save(file)
        assert np.array_equal(kp.load(file, needed).lift([0.3, 1]), model.lift([0.3, 1]))
    assert kp.load(file, nn.Sequential(Square(0))).lifting.size == 1
    with pytest.raises(kp.ModelFileError, match="lifting=Square"):
        kp.load(file)
    with pytest.raises(kp.ModelFileError, match="not the code"):
        kp.load(file, nn.Sequential(Square(1)))


def test_the_stored_encoder_predicts_as_when_it_was_written():
    known = json.loads((FIXTURES / "format_4_encoder.json").read_text())
    predicted = kp.load(FIXTURES / "format_4_encoder.npz").predict(known["x0"], known["inputs"])
    np.testing.assert_allclose(predicted, known["predicted"], rtol=1e-12)
    log = np.c_[known["predicted"], [*known["inputs"], 0]]
    log[1:, :2] = np.nan
    for_mlflow = mlflow.pyfunc.load_model(str(FIXTURES / "pyfunc_format_1"))
    np.testing.assert_allclose(for_mlflow.predict(log), known["predicted"], rtol=1e-12)


@pytest.mark.parametrize(
    "given, cause",
    [
        ({}, "either step"),
        ({"step": bent, "A": 1}, "either step"),
        ({"step": lambda x, u: x[:, :1]}, "2 next states"),
        ({"step": lambda x: x}, "TypeError"),
        ({"encoder": Square(0), **LIFTED, "A": np.eye(2)}, r"shape \(3, 3\)"),
    ],
)
def test_a_model_that_cannot_be_made_says_why(given, cause):
    with pytest.raises(kp.SettingError, match=cause):
        kp.make_model(BENT, **given)


def test_the_cache_and_resume_follow_a_file_that_the_learner_imports_late(outputs, folder):
    (folder / "mine.yaml").write_text("_target_: mine.py:Mine")
    (folder / "mine.py").write_text(
        "import koopilot as kp\nclass Mine:\n    def fit(self, data):\n"
        "        from shelf import degree\n        return kp.EDMD(degree=degree.BEST).fit(data)\n"
    )
    (folder / "shelf").mkdir()

    def trained(degree):
        (folder / "shelf/degree.py").write_text(f"BEST = {degree}" + "\n" * degree)
        for name in ("shelf", "shelf.degree"):
            sys.modules.pop(name, None)
        job = *SMALL, "model=mine.yaml", "task=predict", "resume=true", "study=edited"
        error = run_job(settings(f"outputs={outputs}", *job))
        return error < 0.05, len(logged(outputs, "edited"))

    assert [trained(degree) for degree in (1, 1, 3)] == [(False, 1), (False, 1), (True, 2)]


def test_a_users_sources_are_found_through_every_kind_of_import(tmp_path):
    sources = {
        "a.py": "import numpy, b\nimport importlib\nimportlib.import_module('c')",
        "b.py": "from pack.d import name",
        "c.py": "",
        "pack/__init__.py": "",
        "pack/d.py": "from . import e\nfrom .f import name",
        "pack/e.py": "",
        "pack/f.py": "import a",
    }
    for name, text in (sources | {"pack/unused.py": ""}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    found = own_code.files(
        {"recipe": {"features": f"{tmp_path}/a.py:f"}, "_target_": "koopilot.EDMD"}
    )
    assert found == sorted(tmp_path / name for name in sources)


def test_mlflow_loads_a_users_model_after_its_source_has_gone(outputs, folder, monkeypatch):
    for _ in range(2):
        run(
            outputs,
            folder / "run",
            "system=spring.yaml",
            "model=cubes.yaml",
            "task=predict",
            "figures=false",
            "study=cubes",
        )
    cached, first = logged(outputs, "cubes")
    assert (first.data.tags["trained"], cached.data.tags["trained"]) == ("true", "false")
    (folder / "cubes.py").unlink()
    monkeypatch.setenv("MLFLOW_TRACKING_URI", Store(outputs).uri)
    plant = kp.Plant(lambda x, u: [x[1], u[0] - x[0] - x[0] ** 3 - 0.3 * x[1]], 0.05, [1, 1], [1])
    test = plant.simulate(1, 12, seed=5)
    x, u = test.states[0][:-1], test.inputs[0]
    log = pd.DataFrame({"force": u[:, 0], "position": x[:, 0], "speed": x[:, 1]})
    log.iloc[2:, 1:] = np.nan
    predicted = mlflow.pyfunc.load_model(f"runs:/{cached.info.run_id}/model").predict(log)
    np.testing.assert_allclose(predicted, x, atol=0.05)
    assert not list(outputs.glob("artifacts/**/*.pkl"))


@pytest.mark.parametrize(
    "text, cause",
    [
        ("ridge: 1", "must name a learner"),
        ("_target_: cubes.py:Cubes", "Give a value for model.ridge"),
        ("{_target_: 'cubes.py:Cubes', ridge: 1, rige: 2}", "Did you mean 'ridge'"),
        ("_target_: cubes.py:Step", "a method fit"),
        ("_target_: cubes.py:Absent", "defines no function or class"),
    ],
)
def test_a_learner_that_cannot_be_made_says_why(outputs, folder, text, cause):
    (folder / "mine.yaml").write_text(text)
    with pytest.raises(kp.SettingError, match=cause):
        run(outputs, folder / "run", *SMALL, "model=mine.yaml")


@pytest.mark.parametrize("task, name", [("lqr", "LQR"), ("mpc", "MPC")])
def test_one_of_ours_given_as_the_users_own_scores_as_it_does(outputs, tmp_path, task, name):
    job = *SMALL, "model=linear", f"task={task}", "task.beside_pid=false", "task.u_max=3"
    job += ("task.starts=3",) * (task == "lqr")
    ours = run(outputs, tmp_path / "ours", *job)
    own = run(outputs, tmp_path / "own", *job, f"task.controller=koopilot:{name}")
    assert own["success"] and own["cost"] == pytest.approx(ours["cost"], rel=1e-5)
    assert not (tmp_path / "own/controller.npz").exists()


def test_a_users_controller_is_judged_by_its_own_offset(outputs, folder):
    job = "system=spring.yaml", "model=linear", "task=servo", "figures=false", "task.starts=2"
    own = "task.controller={_target_: 'extras.py:Proportional', gain: 4}", "task.set_point=0.5"
    metrics = run(outputs, folder / "run", *job, *own, "task.beside_pid=false", "task.steps=500")
    rest = scipy.optimize.brentq(lambda x: 4 * (0.5 - x) - x - x**3, 0, 1)
    assert not metrics["success"] and "speed" not in metrics["reason"]
    assert metrics["final_error_x1"] == pytest.approx(0.5 - rest, rel=1e-3)


def test_residuals_that_are_linear_give_the_input_of_a_second_solver():
    """With more outputs than inputs, the plan has no terminal cost."""

    def residuals(x, u, t):
        return np.c_[2 * (x[:, 1] - t), u[:, 0] - x[:, 0]]

    def cost(u):
        x = [np.array([0.4, -0.2])]
        for one in u:
            x.append(A @ x[-1] + B[:, 0] * one)
        x, moves = np.array(x[1:]), np.diff(u, prepend=0)
        extra = residuals(x, u[:, None], 0.1 * np.arange(1, 5))
        return np.sum((x - 1) ** 2) + 0.3 * np.sum(moves**2) + np.sum(extra**2)

    best, model = scipy.optimize.minimize(cost, np.zeros(4), tol=1e-12).x, exact_model(A, B[:, :1])
    for backend in ("daqp", "cvxpy"):
        law = kp.NMPC(
            model, [0, 1], 3, 0.3, Q=1, residuals=residuals, backend=backend, offset_free=False
        )
        law.step([0.4, -0.2], 1, applied=0)
        np.testing.assert_allclose(law.plan.u[:, 0], best, atol=1e-4)
    with pytest.raises(kp.SettingError, match="Python only"):
        law.compiled()


def test_a_path_goes_round_an_obstacle():
    def obstacle(x, u, t):
        return 300 * np.maximum(0.3 - np.hypot(x[:, 0] - 1, x[:, 1] - 0.05), 0)

    model, line = (
        exact_model(np.eye(2), 0.1 * np.eye(2)),
        np.c_[np.linspace(0, 2, 60), np.zeros(60)],
    )
    law = kp.NMPC(model, [0, 1], u_min=-2, u_max=2, reference=line, residuals=obstacle)
    x, _ = closed_loop(law, lambda x, u: x + 0.1 * u, [0, 0], 70)
    assert np.hypot(x[:, 0] - 1, x[:, 1] - 0.05).min() > 0.28
    np.testing.assert_allclose(x[-1], [2, 0], atol=0.01)


def test_a_term_of_stage_2_holds_the_model_to_what_is_known():
    """The data's gain is 0.5, and the term says 0.4."""

    def gain(step, x, u):
        return 1e3 * (step(x, u + 1) - step(x, u) - 0.4)

    data = linear_data(np.array([[0.8]]), np.array([[0.5]]), runs=10, noise=0.01)
    for terms, expected in ((None, 0.5), (gain, 0.4)):
        model = kp.Oblique(recipe=kp.Recipe(hidden=0, terms=terms)).fit(data)
        assert model.B.item() == pytest.approx(expected, abs=0.01)
    with pytest.raises(kp.SettingError, match="delays=0"):
        kp.Oblique(delays="auto", recipe=kp.Recipe(terms=gain))


@pytest.mark.long
def test_the_manuals_page_ends_in_a_table_and_a_figure(folder):
    commands = "".join(re.findall(r"^```sh\n(.*?)^```", PAGE, re.M | re.S)).replace("\\\n", "")
    for line in commands.splitlines():
        name, *words = shlex.split(line)
        subprocess.run([Path(sys.executable).with_name(name), *words], check=True)
    table = pd.read_csv("outputs/paper.csv").set_index(["method", "test"])
    assert (table.loc["cubes", "difference"] < 0).all() and len(table) == 4
    assert "cubes & 2/2" in (folder / "outputs/paper.tex").read_text()
    figure = folder / re.search(r"`(outputs/\S+pdf)`", PAGE)[1]
    assert figure.read_bytes().startswith(b"%PDF")
    (limited,) = folder.glob("outputs/runs/*nmpc*/metrics.json")
    assert 0.25 < json.loads(limited.read_text())["top_speed"] < 0.33


@pytest.mark.long
@pytest.mark.parametrize("name, most", [("bilinear_edmd", 0.1), ("deep_koopman", 0.7)])
def test_the_shipped_baselines_learn_what_a_linear_model_cannot(outputs, tmp_path, name, most):
    """That one's error is 1.5."""
    job = *SMALL, "system.runs=100", f"model={ROOT}/examples/methods/{name}.yaml"
    assert run(outputs, tmp_path / "a", *job, "task=predict")["relative_error"] < most
    assert run(outputs, tmp_path / "b", *job, "task=lqr", "task.beside_pid=false")["success"]
