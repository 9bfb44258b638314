import os
from pathlib import Path

import numpy as np
import pytest

import koopilot as kp
from koopilot.systems.benchmarks import duffing


@pytest.fixture(autouse=True)
def own_store(monkeypatch):
    """No test may log to a developer's tracking server."""
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)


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
def records():
    folder = os.environ.get("KOOPILOT_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("KOOPILOT_DATA does not name the folder of measured records")
    return Path(folder)


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    return tmp_path_factory.mktemp("outputs")
