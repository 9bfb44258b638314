"""What a controller chooses when it is told nothing, and what it shows of that."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from support import A, B, exact_model, lag_model, noisy_model, run_loop

import koopilot as kp
from koopilot.learning.backlash import with_backlash
from koopilot.model.lifting import Lifting

KINDS = [kp.PID, kp.Servo, kp.MPC]
LIMITS = {"u_min": -1, "u_max": 1}
MODEL = lag_model(dead_time=3)


def load_error(controller, plant=MODEL):
    y, u = run_loop(controller, plant, [0.0] * 500, load=0.2)
    return np.abs(y[250:]).sum(), np.std(np.diff(u[:250])) / 2


@pytest.mark.parametrize("kind", KINDS)
def test_the_loop_has_the_margins_and_the_chatter_that_were_designed(kind):
    controller = kind(MODEL, [0], **LIMITS)
    designed, verdict = controller.settings.figures, kp.preflight(controller, 0.5, steps=200)
    assert verdict.passed and 1.7 < designed.peak_sensitivity < 1.82
    assert verdict.peak_sensitivity == pytest.approx(designed.peak_sensitivity, rel=0.01)
    assert load_error(controller)[1] == pytest.approx(designed.chatter, rel=0.2)
    assert designed.chatter < 0.0152


@pytest.mark.parametrize("kind", KINDS)
def test_speed_trades_the_load_error_for_chatter(kind):
    (slow, quiet), (usual, middling), (quick, loud) = (
        load_error(kind(MODEL, [0], speed=speed, **LIMITS)) for speed in (0.4, 1, 2)
    )
    assert slow > 1.3 * usual > 1.5 * quick and quiet < middling < loud


@pytest.mark.parametrize("kind", KINDS)
def test_a_long_dead_time_may_be_a_third_longer(kind):
    controller = kind(lag_model([25.0], 30), [0], **LIMITS)
    y, _ = run_loop(controller, lag_model([25.0], 40), [1.0] * 900)
    assert np.abs(y[-200:] - 1).max() < 0.02


def test_given_weights_are_kept_and_an_idle_speed_is_named(caplog):
    servo = kp.Servo(MODEL, [0], 3.0, 0.5, speed=2)
    assert (servo.Q.item(), servo.R.item()) == (3, 0.5) and not caplog.text
    kp.LQR(exact_model(), 3.0, 0.5, speed=2)
    assert "speed has no effect" in caplog.text


def test_a_plant_that_allows_no_such_margin_gets_the_most_robust_loop_and_a_notice():
    """With a pole a beyond 1 behind d samples of delay, no loop has |T| below a^d."""
    model = lag_model([-5.0], 3, gain=1.0, noise=1e-4)
    servo = kp.Servo(model, [0])
    assert 1.2**4 < servo.settings.figures.peak_sensitivity < 3.5
    assert "most robust" in repr(servo)


@pytest.mark.parametrize("kind", [*KINDS, kp.NMPC])
@pytest.mark.parametrize("bent", [False, True])
def test_a_spare_input_returns_to_where_it_is_preferred(kind, bent):
    plant = noisy_model(np.array([[0.9]]), np.array([[0.2, 0.1]]), 1e-3)
    if bent:
        g = Lifting.plain("tanh", np.ones((1, 1)), np.zeros(1))
        plant = replace(
            plant,
            lifting=g,
            A=np.array([[0.85, 0.05], [0, 0]]),
            B=np.pad(plant.B, ((0, 1), (0, 0))),
        )
    controller = kind(plant, [0], u_preferred=[0.4, -0.3], **LIMITS)
    y, u = run_loop(controller, plant, [3.0] * 40 + [0.5] * 200)
    assert y[-50:].mean() == pytest.approx(0.5, abs=2e-3) and u[39].max() > 0.99
    assert np.abs(u[-50:].mean(axis=0) - [0.4, -0.3]).max() < 0.03


@pytest.mark.parametrize("kind", [kp.Servo, kp.MPC])
def test_a_load_beyond_the_limits_is_fought_at_full_power(kind):
    _, u = run_loop(kind(MODEL, [0], **LIMITS), MODEL, [1.0] * 400, load=-0.9)
    assert u[215:].min() == pytest.approx(1)


def test_a_plan_and_an_estimate_are_shown_in_the_plants_units():
    model = noisy_model(A, B[:, :1], 1e-6)
    model = replace(model, frame=model.frame.moved(np.array([40.0, 3]), np.array([7.0])))
    for controller in (
        kp.MPC(model, [0], u_max=8),
        kp.NMPC(replace(model, noise=None), [0], 8, 1.0),
    ):
        assert controller.plan is None and controller.estimate is None
        u = controller.step([40.0, 3], 41.0)
        plan = controller.plan
        np.testing.assert_allclose(plan.u[0], u, atol=1e-6)
        np.testing.assert_allclose(plan.x, model.predict([40, 3], plan.u)[1:], atol=1e-5)
        np.testing.assert_allclose(controller.estimate.x, [40, 3])
        assert plan.time[0] == 0.1 and "moves" in repr(controller)


def test_a_network_that_hides_small_inputs_gives_way_to_the_linear_model(caplog):
    """x+ = 0.9 x + 0.2 (u - 0.2 tanh 5u): a dead band, with no slope at all at rest."""
    linear = noisy_model(np.array([[0.9]]), np.array([[0.16]]), 1e-3)
    g = Lifting.plain("tanh", np.array([[0.0], [4.9]]), np.zeros(1))
    network = replace(
        linear, lifting=g, A=np.array([[0.9, -0.04], [0, 0]]), B=np.array([[0.2], [0]])
    )
    servo = kp.Servo(replace(network, linear=linear), [0], **LIMITS)
    assert not servo.model.lifting.size and "dead band" in caplog.text
    assert np.abs(run_loop(servo, network, [1.0] * 200)[0][-50:] - 1).max() < 0.01


@pytest.mark.parametrize("kind", [kp.Servo, kp.PID])
@pytest.mark.parametrize("slope, kept", [(0.75, False), (0.95, True), (1.05, True), (1.5, False)])
def test_a_jacobian_is_trusted_only_if_it_foretells_a_real_step(kind, slope, kept):
    """A valve with that slope at rest, as with backlash or a preload, and of 1 when it moves.

    It stands at that kink at the equilibrium alone, and a PID is designed for all the other levels.
    """
    linear = noisy_model(np.array([[0.9]]), np.array([[0.2]]), 1e-3)
    linear = replace(linear, frame=replace(linear.frame, starts=np.linspace(-1, 1, 21)[:, None]))
    g = Lifting.plain("tanh", np.array([[0.0], [20.0]]), np.zeros(1))
    A, B = np.array([[0.9, 0.2 * (slope - 1) / 20], [0, 0]]), np.array([[0.2], [0]])
    controller = kind(replace(linear, lifting=g, A=A, B=B, linear=linear), [0], **LIMITS)
    assert bool(controller.model.lifting.size) == (kept or kind is kp.PID)


@pytest.mark.parametrize("width", [0.0, 0.12])
def test_backlash_is_found_in_the_log_and_gets_a_margin(width):
    rng, played = np.random.default_rng(0), [0.0]
    u = rng.uniform(-1, 1, 60).repeat(20)
    for value in u:
        played.append(np.clip(played[-1], value - width / 2, value + width / 2))
    y = lfilter([0, 0.25], [1, -0.875], played[1:]) + 0.005 * rng.normal(size=len(u))
    plain = lag_model([8.0], gain=1.9)
    model = with_backlash(plain, kp.Trajectories(y, u, 1.0))
    assert model.training.choices.get("backlash", 0) == pytest.approx(width / 2, abs=0.01)
    if width:
        assert kp.PID(model, [0]).gains[0].ti > 1.2 * kp.PID(plain, [0]).gains[0].ti


def test_a_coarse_sensor_held_between_two_counts_leaves_the_input_calm():
    rng, count, pole = np.random.default_rng(0), 0.02, 0.98

    def read(y):
        return count * np.round(y / count + 0.05 * rng.normal(size=np.shape(y)))

    u = rng.uniform(-1, 1, 12).repeat(120)
    log = kp.Trajectories(read(lfilter([0, 1 - pole], [1, -pole], u)), u, 1.0)
    model = kp.Oblique(delays="auto").fit(log)
    assert model.training.choices["resolution_0"] == pytest.approx(count)
    servo, y, inputs = kp.Servo(model, [0], **LIMITS), 0.0, []
    for _ in range(1500):
        inputs.append(servo.step([read(y)], count / 2)[0])
        y = pole * y + (1 - pole) * inputs[-1]
    assert np.std(np.diff(inputs[500:])) / 2 < 0.02


def test_a_dead_time_too_long_to_design_for_is_refused():
    with pytest.raises(kp.DesignError, match="resample=4"):
        kp.PID(lag_model([30.0], dead_time=401), [0], u_min=-1, u_max=1)
