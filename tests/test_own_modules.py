"""A researcher's own features and test functions, from Python and from YAML."""

import runpy
import subprocess
import sys

import numpy as np
import pytest
import torch
from support import run

import koopilot as kp

SOURCE = """
import torch

class Cubes(torch.nn.Module):
    def __init__(self, width):
        super().__init__()
        self.mix = torch.nn.Linear(width, 2, bias=False)

    def forward(self, w):
        return self.mix(w) ** 3

class Bent(torch.nn.Module):
    def __init__(self, width):
        super().__init__()
        self.bend = torch.nn.Parameter(torch.zeros(width))

    def forward(self, psi):
        return psi + self.bend * torch.tanh(2 * psi)
"""
BRIEF = {"iterations": 12, "restarts": 1}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    (path := tmp_path_factory.mktemp("modules") / "mine.py").write_text(SOURCE)
    return path


@pytest.fixture(scope="module")
def mine(file):
    return runpy.run_path(str(file))


@pytest.fixture(scope="module")
def cubic():
    """Two cubes of mixed states, which `Cubes` can learn exactly."""

    def f(x, u):
        return [0.8 * x[0] + 0.2 * x[1], 0.7 * x[1] - 0.2 * (x[0] + 0.5 * x[1]) ** 3 + 0.3 * u[0]]

    return kp.Plant(f, 1.0, [1, 1], [1], discrete=True)


def test_own_features_are_trained_stored_and_steered_on(mine, cubic, tmp_path):
    recipe = kp.Recipe(features=mine["Cubes"], **BRIEF)
    model = kp.Oblique(equilibrium=(0, 0), recipe=recipe).fit(cubic.simulate(40, 20))
    test = cubic.simulate(1, 30, seed=9)
    x, u = test.states[0], test.inputs[0]
    np.testing.assert_allclose(model.predict(x[0], u), x, atol=1e-4)
    assert isinstance(model.networks.features.layer.module, mine["Cubes"])

    kp.NMPC(model, [0]).save(path := tmp_path / "law.npz")
    law = kp.load_controller(path, mine["Cubes"])
    assert law.step(x[0], 0.2) == pytest.approx(kp.NMPC(model, [0]).step(x[0], 0.2))
    for module, cause in ((None, "Pass it again"), (mine["Bent"], "not the module")):
        with pytest.raises(kp.ModelFileError, match=cause):
            kp.load_controller(path, module)
    with pytest.raises(kp.SettingError, match="cannot be exported"):
        kp.export_c(law, tmp_path / "c")


def test_own_test_functions_are_trained_and_define_the_operator(mine, cubic):
    recipe = kp.Recipe(test_functions=mine["Bent"], hidden=6, instruments=False, **BRIEF)
    model = kp.Oblique(equilibrium=(0, 0), recipe=recipe).fit(cubic.simulate(60, 30, noise=0.05))
    assert model.networks.test_functions.bend.abs().max() > 1e-3
    with torch.no_grad():
        psi, phi, residual = model.networks.tested()
    phi = phi / phi.std(0)
    assert (phi.T @ residual).abs().max() < 1e-6 * (psi.T @ residual).abs().max()


@pytest.mark.parametrize(
    "recipe, cause",
    [
        ({"features": lambda width: 3}, "torch.nn.Module"),
        ({"features": lambda width: torch.nn.Linear(width + 1, 2)}, "With 2: RuntimeError"),
        ({"features": lambda width: torch.nn.Flatten(0)}, "but gives"),
        ({"test_functions": lambda width: torch.nn.Linear(width, 1)}, "but gives"),
        ({"features": torch.nn.Identity, "hidden": 4}, "leave hidden out"),
        ({"features": torch.nn.Identity, "optimiser": "bfgs"}, "gauss_newton"),
    ],
)
def test_a_module_that_does_not_fit_is_named(cubic, recipe, cause):
    with pytest.raises(kp.SettingError, match=cause):
        kp.Oblique(recipe=kp.Recipe(**recipe)).fit(cubic.simulate(20, 20))


@pytest.mark.long
def test_a_module_named_in_yaml_is_trained_again_when_its_file_changes(file, outputs, tmp_path):
    (own := tmp_path / "mine.py").write_text(SOURCE)
    job = ["system=duffing", "system.runs=40", "system.length=20", "task=predict", "figures=false"]
    job += [f"model.recipe.{key}={value}" for key, value in BRIEF.items()]
    job += [f"model.recipe.features={own}:Cubes", f"model.recipe.test_functions={file}:Bent"]
    cubes, again = (run(outputs, tmp_path / name, *job) for name in "ab")
    assert cubes["relative_error"] == again["relative_error"] < 0.1
    assert len(list(outputs.glob("cache/*.npz"))) == 1
    own.write_text(SOURCE.replace("** 3", "** 2"))
    assert run(outputs, tmp_path / "c", *job)["relative_error"] > 0.1
    with pytest.raises(kp.SettingError, match="cannot be exported"):
        run(outputs, tmp_path / "d", *job, "task=lqr", f"export={tmp_path / 'firmware'}")


def test_stepping_a_stored_model_needs_no_torch(arm_model, tmp_path):
    kp.NMPC(arm_model, [0]).save(tmp_path / "law.npz")
    program = (
        "import sys, koopilot as kp; print(kp.load_controller('law.npz').step(0.0, 0.5)[0]);"
        "assert not {'torch', 'numba'} & set(sys.modules)"
    )
    said = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)
    assert float(said) == pytest.approx(kp.NMPC(arm_model, [0]).step(0.0, 0.5)[0])
