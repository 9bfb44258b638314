"""`kp.Experiment` on plants whose answer is known: it keeps the bounds, and its log is good."""

import numpy as np
import pytest
from support import exact_model, lag_model, noisy_model

import koopilot as kp

RANGES = {"u_min": -1, "u_max": 1, "x_min": -0.6, "x_max": 0.9, "rest": 0}


def record(plant, sense=lambda k, y: y, act=lambda u: u, **changes):
    """The experiment, and the true outputs."""
    test, rng = kp.Experiment(1.0, **RANGES | changes), np.random.default_rng(4)
    s, outputs = np.zeros(plant.frame.m), []
    while not test.done:
        outputs.append(s[: plant.frame.n])
        u = test.step(sense(len(outputs), outputs[-1] + 0.004 * rng.normal(size=plant.frame.n)))
        assert np.all(np.abs(u) <= 1) and len(outputs) <= 3000
        s = plant.advance(s, act(u))
    return test, np.array(outputs)


def spiky(k, y):
    return y + 5 * (k % 83 == 1) if k % 101 else y * np.nan


FIRST = {"sense": lambda k, y: y[:1]}  # only the first state has a sensor
PLANTS = {
    "dead time": (lag_model([12.0], 30, gain=3.0), {}),
    "negative gain and outliers": (lag_model([8.0, 3.0], 1, gain=-4.0), {"sense": spiky}),
    "dead band": (lag_model([8.0], gain=4.0), {"act": lambda u: u - u.clip(-0.3, 0.3)}),
    "integrator": (exact_model([[1, 0.03], [0, 0.7]], [[0], [0.3]]), FIRST),
    "double integrator": (exact_model([[1, 0.05], [0, 1]], [[0], [0.05]]), FIRST),
    "resonance": (exact_model([[0.92, 0.3], [-0.3, 0.92]], [[0], [0.6]]), FIRST),
}


@pytest.mark.long
@pytest.mark.parametrize("name", PLANTS)
def test_it_covers_the_range_and_keeps_the_bounds(name):
    plant, how = PLANTS[name]
    test, y = record(plant, **how)
    way = np.max(y[:, :1] / [-0.6, 0.9], axis=0)
    assert not test.failure and 0.3 < way.min() <= way.max() < 1
    assert np.abs(test.data.inputs[0][:45]).max() < 0.06 and test.step([0.0]) == [0]


@pytest.mark.long
def test_its_log_gives_the_plant():
    test, _ = record(lag_model([8.0, 3.0], 4, gain=-4.0), spiky, state_names=["level"])
    (found,) = kp.Oblique(delays="auto", recipe=kp.Recipe(hidden=0)).fit(test.data).characteristics
    assert found.gain.value == pytest.approx(-4, rel=0.02) and found.output == "level"


@pytest.mark.long
@pytest.mark.parametrize(
    "poles, B",
    [
        ([0.9, 0.8], [[0.3, 0.1], [-0.2, 0.5]]),
        ([0.8, 0.7, 0.85], [[-0.5, -0.3, 0.4], [-0.3, -0.6, -0.4], [0.1, -0.2, 0.5]]),
    ],
    ids=["two", "three"],
)
def test_it_moves_several_inputs_apart(poles, B):
    n = len(poles)
    test, y = record(exact_model(np.diag(poles), np.array(B)), rest=[0] * n, x_min=[-0.6] * n)
    assert not test.failure and y.min() > -0.6 and y.max() < 0.9 and np.ptp(y, axis=0).min() > 0.5
    assert y[len(y) // 2 :].std(axis=0).min() > 0.1, "it is stuck at a threshold"
    np.testing.assert_allclose(kp.EDMD(degree=1).fit(test.data).B, B, atol=0.01)


@pytest.mark.parametrize("kind", [kp.LQR, kp.Servo])
def test_it_works_under_a_controller_on_an_unstable_plant(kind):
    plant = noisy_model([[1.05]], [[0.1]], noise=0.004)
    test, y = record(plant, under=kind(plant, *[[0]] * (kind is kp.Servo), u_min=-1, u_max=1))
    assert not test.failure and y.min() > -0.6 and y.max() < 0.9
    assert kp.EDMD(degree=1).fit(test.data).A.item() == pytest.approx(1.05, abs=0.01)


@pytest.mark.parametrize(
    "how, cause",
    [
        ({"act": lambda u: 0 * u}, "does not answer to u1"),
        ({"sense": lambda k, y: y + 2 * (k > 99)}, "beyond its bound of 0.9"),
        ({"sense": lambda k, y: y if k < 99 else [np.nan]}, "no reading"),
        ({"x_min": -0.001}, "bound"),
    ],
)
def test_it_stops_and_says_why(how, cause):
    test, _ = record(lag_model([8.0]), **how)
    assert cause in test.failure and test.step([0.0]) == [0]


@pytest.mark.parametrize(
    "change, cause",
    [({"x_max": None}, "Give x_max"), ({"u_max": np.inf}, "finite"), ({"rest": 2}, "within u_min")],
)
def test_it_needs_its_limits(change, cause):
    with pytest.raises(kp.SettingError, match=cause):
        kp.Experiment(1.0, **RANGES | change)
