"""Every option of the default learner meets every other one, in a few fits that cover all pairs."""

from itertools import combinations, product

import numpy as np
import pytest
import torch

import koopilot as kp


def features(width):
    return torch.nn.Sequential(torch.nn.Linear(width, 3), torch.nn.Tanh())


def tests(width):
    layer = torch.nn.Linear(width, width, bias=False)
    torch.nn.init.eye_(layer.weight)
    return torch.nn.Sequential(layer, torch.nn.Softsign())


tests.__test__ = False
DATA = {"disturbances": (0, 1), "excitation": (False, True)}
LEARNER = {"delays": (0, 1, "auto"), "feedthrough": (False, True), "equilibrium": (None, (0, 0))}
RECIPE = {
    "size": ({}, {"hidden": 0}, {"hidden": 4}, {"features": features}),
    "test_functions": ("residual", "orthogonal", tests),
    "activation": ("auto", "tanh"),
    "damping": ("auto", 0.5, None),
    "fallback": (True, False),
    "horizon": (1, 20),
    "fit_starts": (True, False),
    "instruments": (True, False),
    "ridge": (1.0, 0.0),
    "pairs": (200, None),
    "inputs": ("auto", True, False),
    "disturbance": (True, False),
}
OPTIONS = DATA | LEARNER | RECIPE


def covering():
    """Greedily, rows of choices among which every pair of two options' values occurs."""
    sizes, rng = [len(values) for values in OPTIONS.values()], np.random.default_rng(0)
    left = {
        ((i, a), (j, b))
        for i, j in combinations(range(len(sizes)), 2)
        for a, b in product(range(sizes[i]), range(sizes[j]))
    }
    while left:
        rows = rng.integers(sizes, size=(500, len(sizes))).tolist()
        row = max(rows, key=lambda row: len(left.intersection(combinations(enumerate(row), 2))))
        left -= set(combinations(enumerate(row), 2))
        yield row


def record(seed, feedthrough):
    """A lag with a cubic spring, and two inputs."""
    rng = np.random.default_rng(seed)
    u, y = rng.uniform(-1, 1, (40, 2)).repeat(4, axis=0), np.zeros(160)
    for k in range(1, 160):
        y[k] = 0.8 * y[k - 1] - 0.15 * y[k - 1] ** 3 + u[k - 1 + feedthrough] @ [0.3, 0.1]
    return y + 0.003 * rng.normal(size=160), u


@pytest.mark.parametrize("row", list(covering()), ids=lambda row: "".join(map(str, row)))
@pytest.mark.long
def test_the_model_predicts_is_stored_and_takes_a_controller(row, tmp_path):
    chosen = {name: values[k] for (name, values), k in zip(OPTIONS.items(), row, strict=True)}
    y, u = record(0, chosen["feedthrough"])
    named = u[:, :1] if chosen["excitation"] else None
    data = kp.Trajectories(y, u, 1.0, disturbances=chosen["disturbances"], excitation=named)
    switches = {name: chosen[name] for name in RECIPE if name != "size"} | chosen["size"]
    recipe = kp.Recipe(iterations=2, restarts=1, **switches)
    kp.Oblique(recipe=recipe, **{name: chosen[name] for name in LEARNER}).fit(data).save(
        path := tmp_path / "model.npz"
    )
    model, (y, u) = kp.load(path, features), record(1, chosen["feedthrough"])
    assert np.std(model.predict(y[:5], u)[:159, 0] - y[:159]) < 0.25 * np.std(y)
    loads = {"disturbances": [0.0]} if chosen["disturbances"] else {}
    assert np.isfinite(kp.MPC(model, [0]).step(0.1, 0.3, **loads)).all()
