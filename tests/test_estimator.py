from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import A, B, closed_loop, exact_model, linear_data, noisy_model, stepper

import koopilot as kp
from koopilot.control.tuning.fixed import PROCESS_NOISE, RANDOM_WALK

KINDS = [kp.Servo, kp.MPC, kp.NMPC]


def record(steps, load=0.0, noise=0.01):
    rng, x, rows = np.random.default_rng(0), np.zeros(2), []
    for u in rng.normal(size=(steps // 10, 2)).repeat(10, axis=0):
        x = A @ x + B @ (u + load)
        rows.append((x, x + noise * rng.normal(size=2), u))
    return map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize("speed, lost", [(1.0, ()), (5.0, ()), (1.0, range(100, 400, 3))])
def test_it_is_the_textbook_kalman_filter_on_a_linear_plant(speed, lost):
    model, (_, readings, inputs) = noisy_model(), record(400, load=0.3)
    G = B * model.frame.u_scale
    F = np.block([[A, B], [np.zeros((2, 2)), np.eye(2)]])
    Q = np.zeros((4, 4))
    Q[:2, :2], Q[2:, 2:] = (
        PROCESS_NOISE**2 * G @ G.T,
        np.diag(RANDOM_WALK * model.frame.u_scale) ** 2,
    )
    estimator, x, P = kp.Estimator(model, filter=speed), np.zeros(4), np.eye(4)
    for k, (y, u) in enumerate(zip(readings, inputs, strict=True)):
        seen = [1] if k in lost else [0, 1]
        x, P, H = F @ x + np.r_[B @ u, 0, 0], F @ P @ F.T + speed**2 * Q, np.eye(4)[seen]
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.01**2 * np.eye(len(seen)))
        x, P = x + K @ (y[seen] - H @ x), P - K @ H @ P
        ours = (
            estimator.step([np.nan, y[1]], u, missing=["x1"]) if k in lost else estimator.step(y, u)
        )
    np.testing.assert_allclose(np.r_[ours, estimator.load], x, atol=1e-8)
    np.testing.assert_allclose(estimator.load, 0.3, atol=0.05)


def test_it_removes_noise_and_does_nothing_on_clean_data():
    true, readings, inputs = record(500, noise=0.05)
    for model, setting, factor in (
        (noisy_model(noise=0.05), "auto", 0.5),
        (noisy_model(), False, 1),
        (exact_model(), "auto", 1),
    ):
        estimator = kp.Estimator(model, filter=setting)
        estimates = np.array([estimator.step(y, u) for y, u in zip(readings, inputs, strict=True)])
        assert np.std(estimates - true) <= 1.0001 * factor * np.std(readings - true)
        assert np.allclose(estimates, readings) == (factor == 1)


@pytest.mark.parametrize("noise", [0.0, 0.003, 0.1])
def test_the_learner_measures_the_noise(plant, noise):
    data = plant.simulate(runs=100, noise=noise)
    clean = np.concatenate(plant.simulate(runs=100).states).std(axis=0)
    model = kp.EDMD().fit(data)
    np.testing.assert_allclose(model.noise, noise * clean, rtol=0.1)
    assert (model.second is None) == (noise == 0)


def test_a_sensor_that_reads_in_whole_counts_is_not_clean():
    data = linear_data(np.array([[0.999]]), np.array([[0.002]]), runs=1, length=3000)
    counted = data.changed(states=[np.round(x / 0.02) * 0.02 for x in data.states])
    assert kp.EDMD(degree=1).fit(counted).noise == pytest.approx(0.02 / np.sqrt(12), rel=0.2)


@pytest.mark.parametrize("kind", KINDS)
def test_more_sensors_than_inputs_leave_no_offset_on_a_wrong_model(kind):
    controller = kind(noisy_model(A, B[:, :1]), [0])
    x, _ = closed_loop(
        controller, lambda x, u: 0.97 * A @ x + 1.3 * B[:, :1] @ u + [0.02, -0.05], [0, 0], 600, 0.7
    )
    assert x[-1, 0] == pytest.approx(0.7, abs=1e-5)


@pytest.mark.parametrize("model", [noisy_model(A, B[:, :1]), exact_model(A, B[:, :1])])
@pytest.mark.parametrize("weights", [{}, {"R": 1.0}])
@pytest.mark.parametrize(
    "kind", [kp.Servo, kp.MPC, lambda *given, **more: kp.MPC(*given, 20, **more), kp.NMPC]
)
def test_a_hand_over_from_manual_is_bumpless(kind, weights, model):
    """The plant rests under the operator's input and a load that the model knows nothing of."""
    manual, controller = 0.8, kind(model, [0], **weights)
    x = np.linalg.solve(np.eye(2) - A, B[:, 0] * (manual + 0.25))
    for _ in range(3):
        assert controller.step(x, x[0], applied=manual)[0] == pytest.approx(manual, abs=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_loop_rides_out_a_silent_sensor(arm, arm_model, kind):
    controller, x = kind(arm_model, [0], u_min=-1.3, u_max=1.3), np.zeros(4)
    for k in range(160):
        reading = {"x": np.nan, "missing": "angle (rad)"} if k >= 80 else {"x": x[0]}
        x = stepper(arm)(x, controller.step(r=0.3 if k < 80 else -0.3, **reading))
    assert x[0] == pytest.approx(-0.3, abs=0.02)
    with pytest.raises(kp.DataError, match="missing must list"):
        controller.step(0.0, 0.0, missing=[1])


@pytest.mark.parametrize("kind", KINDS)
def test_a_measured_disturbance_is_fed_forward(kind):
    model = noisy_model()
    model, peaks = replace(model, frame=replace(model.frame, disturbances=1)), []
    for told in (1.0, 0.0):
        controller, x, peak = kind(model, [1]), np.zeros(2), 0.0
        for k in range(200):
            u = controller.step(x, 0.0, disturbances=[told * (k >= 20)])
            x = A @ x + B @ [*u, k >= 20]
            peak = max(peak, abs(x[1]))
        peaks.append(peak)
        assert abs(x[1]) < 1e-3
    assert kind is kp.Servo or peaks[0] < 0.6 * peaks[1]  # a servo only moves its target
    with pytest.raises(kp.DataError, match="disturbances must hold"):
        controller.step(x, 0.0)


def test_a_series_or_a_frame_is_matched_by_its_names():
    model = kp.EDMD(degree=1).fit(
        linear_data().changed(state_names=["a (m)", "b"], input_names=["heat", "fan"])
    )
    swapped = pd.Series({"time": 9.0, "b": 0.2, "a": 1.0})
    assert np.array_equal(kp.LQR(model).step(swapped), kp.LQR(model).step([1.0, 0.2]))
    inputs = pd.DataFrame({"fan": [1.0, 2.0], "heat": [0.0, -1.0]})
    assert np.array_equal(
        model.predict(swapped, inputs), model.predict([1.0, 0.2], [[0, 1], [-1, 2]])
    )
    with pytest.raises(kp.DataError, match="needs 'heat'"):
        model.predict(swapped, inputs[["fan"]].assign(other=1))


def test_a_coarse_ramp_with_mended_readings_is_not_clean():
    y = np.round(np.arange(600) / 3.7)
    y[[100, 233, 402]] += 0.5, 0.31, 0.77
    u = np.r_[[0.0] * 5, [1.0] * 595]
    assert kp.EDMD(degree=1).fit(kp.Trajectories(y, u, 1.0)).noise > 0.25


@pytest.mark.parametrize("length", [6, 8])
def test_short_clean_runs_under_quick_inputs_show_no_noise(length):
    plant = kp.Plant(lambda x, u: [x[1], 30 * u[0] - np.sin(x[0])], 0.05, [1, 1], [1])
    learner = kp.Oblique(recipe=kp.Recipe(restarts=1))
    assert learner.fit(plant.simulate(150, length, hold=1)).noise.max() < 0.002
