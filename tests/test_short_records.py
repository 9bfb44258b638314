"""A few hundred samples, and the nonlinearity that is kept from them."""

import numpy as np
import pytest
from support import closed_loop

import koopilot as kp


def valve(u, pushes):
    """A resonance behind a valve that opens one way only."""
    y = np.zeros(len(u))
    for k in range(2, len(u)):
        y[k] = 1.6 * y[k - 1] - 0.8 * y[k - 2] + 0.2 * max(u[k - 1], 0) + pushes[k]
    return y


def learned_valve(seed=0):
    """The model, and its error on fresh inputs over that of the linear model."""
    rng = np.random.default_rng(0)
    u, fresh = rng.uniform(-1, 1, (2, 100)).repeat(5, axis=1)
    data = kp.Trajectories(valve(u, 0.03 * rng.normal(size=500)), u, 1.0)
    model = kp.Oblique(delays="auto", recipe=kp.Recipe(hidden=8, restarts=1), seed=seed).fit(data)
    truth = valve(fresh, np.zeros(500))
    ours, linear = (
        np.std(one.predict(truth[:10], fresh[:-1])[:, 0] - truth) for one in (model, model.linear)
    )
    return model, ours / linear


@pytest.mark.long
@pytest.mark.parametrize("seed", range(1, 6))
def test_the_last_fit_to_a_short_record_does_not_learn_its_disturbance(seed):
    assert learned_valve(seed)[1] < 1 / 2


@pytest.mark.long
def test_a_short_disturbed_record_keeps_its_nonlinearity_and_can_be_steered():
    model, ratio = learned_valve()
    assert ratio < 1 / 2

    past = [0.0]

    def step(y, u):
        past.append(y[0])
        return 1.6 * y - 0.8 * past[-2] + 0.2 * np.maximum(u, 0)

    y, _ = closed_loop(kp.MPC(model, [0], u_min=-1, u_max=1), step, [0.0], 200, 0.5)
    assert y[-20:, 0] == pytest.approx(0.5, abs=0.01)


def test_a_network_that_would_be_too_large_is_refused_by_name():
    rng = np.random.default_rng(0)
    data = kp.Trajectories(rng.normal(size=(400, 2)), rng.normal(size=(400, 1)), 1.0)
    with pytest.raises(kp.SettingError, match="too large"):
        kp.Oblique(recipe=kp.Recipe(hidden=1000, iterations=1)).fit(data)


@pytest.mark.long
def test_a_state_beside_the_circle_of_a_cosine_and_a_sine_returns_to_it():
    plant = kp.Plant(lambda x, u: [x[1], 5 * np.sin(x[0]) + u[0] - 0.2 * x[1]], 0.05, [3, 3], [2])
    runs = plant.simulate(40, 80)
    seen = [np.c_[np.cos(x[:, 0]), np.sin(x[:, 0]), x[:, 1]] for x in runs.states]
    recipe = kp.Recipe(restarts=1, iterations=15, damping=None)
    model = kp.Oblique(recipe=recipe).fit(kp.Trajectories(seen, runs.inputs, 0.05))
    for angle in (0.0, 1.5, 3.0):
        following = model.predict([1.02 * np.cos(angle), 1.02 * np.sin(angle), 0], [0.0])[1]
        assert np.hypot(*following[:2]) == pytest.approx(1.01, abs=0.005)
