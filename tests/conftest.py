import gc
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock
from support import ROOT

import koopilot as kp
from koopilot.pipeline.cache import model_path
from koopilot.pipeline.tracking import Store
from koopilot.systems.benchmarks import duffing
from koopilot.systems.rigs import flexible_arm


def pytest_collection_finish():
    """Else each full garbage collection goes through all that PyTorch and MLflow have imported."""
    gc.freeze()


@pytest.fixture(autouse=True)
def own_store(monkeypatch):
    """No test may log to a developer's tracking server."""
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)


@pytest.fixture(autouse=True)
def quick_compiler(monkeypatch):
    """Optimising takes far longer than these short loops do. The self-tests are optimised."""
    monkeypatch.setenv("CC", os.environ.get("CC", "cc") + " -O0")


@pytest.fixture(scope="session")
def plant():
    return kp.Plant(duffing, 0.05, [3, 3], [1])


@pytest.fixture(scope="session")
def data(plant):
    return plant.simulate(excitation="cosines", seed=11)


@pytest.fixture(scope="session")
def model(data):
    return kp.Oblique(equilibrium=(np.zeros(2), np.zeros(1)), seed=11).fit(data)


@pytest.fixture(scope="session")
def arm():
    return kp.Plant(flexible_arm, 0.04, [1] * 4, [1.3])


@pytest.fixture(scope="session")
def fit_once(tmp_path_factory):
    """`Oblique.fit`, with each model learned once for all workers."""
    run = os.environ.get("PYTEST_XDIST_TESTRUNUID", os.getpid())
    folder, fit = tmp_path_factory.getbasetemp().parent / f"models-{run}", kp.Oblique.fit

    def cached(learner, data):
        (path := model_path(learner, data, folder)).parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                fit(learner, data).save(path)
        return kp.load(path)

    return cached


@pytest.fixture(scope="session")
def arm_model(fit_once):
    log = kp.read_log(ROOT / "examples/flexible_arm.csv", "angle", "torque", time="time")
    return fit_once(kp.Oblique(delays="auto"), log)


@pytest.fixture(scope="session")
def records():
    folder = os.environ.get("KOOPILOT_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("KOOPILOT_DATA does not name the folder of measured records")
    return Path(folder)


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    """With a copy of an empty store, since making one takes seconds."""
    folder, empty = tmp_path_factory.mktemp("outputs"), tmp_path_factory.getbasetemp() / "empty"
    if not empty.exists():
        Store(empty).client.search_experiments()
    shutil.copy(empty / "mlflow.db", folder)
    return folder
