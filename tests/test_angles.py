"""`angles=`: a model repeats with each turn, whoever learned it."""

import json
from pathlib import Path

import numpy as np
import pytest

import koopilot as kp
from koopilot.learning.baselines.sindy import SINDy
from koopilot.systems.benchmarks import pendulum

FIXTURES = Path(__file__).parent / "fixtures"
PLANT = kp.Plant(pendulum, 0.2, [3.2, 2.5], [0.5])
DATA = PLANT.simulate(150, 10, hold=2)
TURN = np.array([2 * np.pi, 0])


@pytest.mark.parametrize(
    "learner, error",
    [
        (kp.Oblique(angles=[0], recipe=kp.Recipe(restarts=1)), 0.003),
        (kp.EDMD(angles=[0], degree=5), 0.1),
        (kp.EDMD(angles=[0], degree=1), 2.0),
        (SINDy(angles=[0]), 0.6),
    ],
    ids=["oblique", "edmd", "linear", "sindy"],
)
def test_it_predicts_a_pendulum_that_spins_far_beyond_the_data(learner, error, tmp_path):
    learner.fit(DATA).save(tmp_path / "model.npz")
    model, x0, u = kp.load(tmp_path / "model.npz"), np.array([2.5, 1.5]), np.zeros((10, 1))
    here, there = (model.predict(x0 + turns * TURN, u) for turns in (0, 7))
    np.testing.assert_allclose(there - 7 * TURN, here, atol=1e-9)
    assert np.abs(here - PLANT.respond(x0[None], u[None])[0]).max() < error


def test_an_angle_some_turns_on_has_not_left_the_data():
    model = kp.EDMD(angles=[0], degree=1).fit(DATA)
    later = kp.Trajectories([x + 3 * TURN for x in DATA.states], DATA.inputs, DATA.dt)
    assert not any("leaves" in warning for warning in model.assess(later, 1).warnings)


def test_the_networks_slope_is_right_through_whole_turns():
    model = kp.load(FIXTURES / "format_4.npz")
    s, v = np.c_[np.linspace(-7, 7, 2000), np.ones(2000)], np.zeros((2000, 1))
    following, slopes = model.advance(s, v), model.jacobian(s, v)[..., 0]
    steps = np.diff(following, axis=0) - np.diff(s[:, :1], axis=0) * (slopes[1:] + slopes[:-1]) / 2
    assert np.median(np.abs(steps)) < 1e-7 and np.abs(steps).max() < model.noise.min() / 2


def test_format_4_always_gives_the_same():
    stored, model = (
        json.loads((FIXTURES / "format_4.json").read_text()),
        kp.load(FIXTURES / "format_4.npz"),
    )
    assert model.lifting.harmonics and model.frame.unwrapped
    predicted = model.predict(stored["x0"], stored["inputs"])
    np.testing.assert_allclose(predicted, stored["predicted"], atol=1e-9)


def test_degrees_are_told_by_the_name_and_a_wrapped_log_stays_wrapped():
    named = DATA.changed(
        states=[x * [180 / np.pi, 1] for x in DATA.states], state_names=["a (°)", "v"]
    )
    wrapped = DATA.changed(states=[np.c_[x[:, 0] % (2 * np.pi), x[:, 1]] for x in DATA.states])
    learner = kp.EDMD(angles=[0], degree=5)
    assert learner.fit(named).predict([350, 2], np.zeros(3))[-1, 0] == pytest.approx(416, abs=2)
    assert learner.fit(wrapped).predict([6.11, 2], np.zeros(3))[-1, 0] == pytest.approx(
        0.98, abs=0.05
    )


def test_an_angle_must_be_a_state():
    with pytest.raises(kp.SettingError, match="angles must list"):
        kp.EDMD(angles=[2]).fit(DATA)
