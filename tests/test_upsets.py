"""Loops that must carry on: from a cold start, past a summit, and through a large upset."""

from dataclasses import replace

import numpy as np
import pytest
from support import closed_loop, noisy_model, stepper

import koopilot as kp
from koopilot.learning.damping import damped


def room(x, u):
    """A heater with radiation, and the weather as a measured disturbance."""
    return [u[0] - x[0] - 0.3 * x[0] ** 3 + 0.8 * u[1]]


@pytest.fixture(scope="module")
def room_model():
    data = kp.Plant(room, 0.1, [1.5], [2, 1]).simulate(60, 40, noise=0.003)
    return kp.EDMD(degree=3).fit(data.changed(disturbances=1))


def held(law, start, weather, steps=300):
    step, x = stepper(kp.Plant(room, 0.1, [1.5], [2, 1])), [np.array([start])]
    for k in range(steps):
        x.append(step(x[-1], np.r_[law.step(x[-1], 0.2, disturbances=weather(k)), 0.7]))
    return np.array(x)[:, 0]


@pytest.mark.long
@pytest.mark.parametrize("kind", [kp.Servo, kp.MPC, kp.NMPC])
@pytest.mark.parametrize("start", [-1.4, 0.2, 1.4])
def test_a_measured_disturbance_leaves_no_error_from_any_start(room_model, kind, start):
    law = kind(room_model, [0], u_min=-2, u_max=2)
    python, c = (held(one, start, lambda k: 0.7) for one in (law, law.compiled()))
    np.testing.assert_allclose(c, python, atol=1e-6)
    assert python[-1] == pytest.approx(0.2, abs=1e-4) and law.memory.v[1] == 0


def test_one_outlier_in_a_measured_disturbance_is_left_out(room_model):
    law = kp.Servo(room_model, [0], u_min=-2, u_max=2, safe_input=0)
    for one in (law, law.compiled()):
        x = held(one, 0.2, lambda k: 999 if k in (100, 149) else 0.7, 150)
        assert np.abs(x[99:] - 0.2).max() < 1e-3 and one.status == kp.Status.REJECTED


def test_a_load_that_builds_up_is_no_broken_sensor():
    """It takes the output further in four samples than the data's range is wide."""
    plant = noisy_model([[0.9]], [[0.1]], 0.002)
    plant = replace(plant, frame=replace(plant.frame, x_range=np.array([[-0.5], [0.5]])))
    for load, offset, trips in ((4, 0, False), (0, -127, True)):
        law = kp.Servo(plant, [0], u_min=-9, u_max=9, safe_input=0)
        for one in (law, law.compiled()):
            x, rng = 0.0, np.random.default_rng(0)
            for k in range(200):
                u = one.step(x + 0.002 * rng.normal() + offset * (k > 50), 0.0)
                x = 0.9 * x + 0.1 * (u[0] + load * (k > 50))
            assert one.tripped == trips and (trips or abs(x) < 0.02), one.notice


@pytest.fixture(scope="module")
def summit():
    """Its steady output, u - u²/2 for u up to 1.4, is highest at u = 1."""
    return kp.Plant(
        lambda x, u: [x[1] - x[1] ** 2 / 2 - x[0], 2 * (u[0] - x[1])], 0.1, [1, 1.4], [1.4]
    )


@pytest.mark.parametrize("kind", [kp.Servo, kp.NMPC])
def test_a_set_point_beyond_a_summit_does_not_strand_the_loop(summit, kind):
    model = kp.EDMD(degree=2, equilibrium=(0, 0)).fit(summit.simulate(60, 30))
    law = kind(model, [0], u_min=-1.4, u_max=1.4)
    for one in (law, law.compiled()):
        x = closed_loop(one, stepper(summit), [0.45, 1.3], 60, 0.45)[0][-1]  # on the far side
        x = closed_loop(one, stepper(summit), x, 150, -0.3)[0][-1]
        assert x[0] == pytest.approx(-0.3, abs=0.01)


def folded(x, u):
    """Its steady states lie on x0 = x1 (x1 - 1) (x1 - 2): two stable branches, between folds."""
    return x + 0.2 * np.array([u[0] - x[0] + 0.5 * x[1], x[0] - x[1] * (x[1] - 1) * (x[1] - 2)])


@pytest.mark.parametrize("r", [-0.6, -0.8])
def test_a_set_point_beyond_a_fold_is_reached(r):
    """From the upper branch, Newton's steps toward the lower would go to and fro at the fold."""
    rows = np.random.default_rng(0).uniform(-1, 1, (100, 3)) * [1, 0.2, 1]
    steps = [np.array([row[:2], folded(row[:2], row[2:])]) for row in rows]
    data = kp.Trajectories(steps, list(rows[:, None, 2:]), 1.0)
    model = damped(kp.EDMD(degree=3, equilibrium=(0, 0)).fit(data), 0)
    law = kp.Servo(model, [0], u_min=-3, u_max=3)
    for one in (law, law.compiled()):
        x = closed_loop(one, folded, [0.6, 2.2], 60, 0.6)[0][-1]
        assert x == pytest.approx([0.6, 2.2212], abs=1e-3)
        x, u = closed_loop(one, folded, x, 200, r)
        assert x[-1, 0] == pytest.approx(r, abs=1e-3) and np.ptp(u[-50:]) < 1e-3


@pytest.mark.parametrize("kind", [kp.Servo, kp.MPC])
def test_set_points_on_the_move_are_not_called_out_of_reach(kind):
    """No input holds the crests for good, but a ringing plant passes through them."""
    c, s = 0.97 * np.cos(0.3), 0.97 * np.sin(0.3)
    law = kind(noisy_model([[c, s], [-s, c]], [[0], [0.1]]), [0], u_min=-1, u_max=1)
    rows = 0.6 * np.sin(0.3 * np.arange(80))
    for one in (law, law.compiled()):
        for k in range(50):
            one.step([rows[k], 0], rows[k + 1 :])
            assert kp.Status.OUT_OF_REACH not in one.status
        for _ in range(3):
            one.step([0, 0], 0.6)
        assert kp.Status.OUT_OF_REACH in one.status
