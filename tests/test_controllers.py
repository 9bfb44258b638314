from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.stats import ortho_group
from support import A, B, closed_loop, exact_model, linear_data, stepper

import koopilot as kp
from koopilot.control.simulate import close_loop
from koopilot.systems.benchmarks import pendulum

Q = np.diag([100.0, 1.0])


def value_iteration(A, B, Q, R):
    P = Q
    for _ in range(3000):
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = Q + K.T @ R @ K + (A - B @ K).T @ P @ (A - B @ K)
    return K


def test_the_lqr_gain_solves_the_riccati_equation(model):
    K = value_iteration(model.A, model.B, np.diag([100.0, 1, 0, 0]), np.eye(1))
    np.testing.assert_allclose(
        kp.LQR(model, Q, 1.0).step([1, 2]), -K @ model.lift([1, 2]), rtol=1e-8
    )


def test_the_servo_integrates_the_current_output():
    C = np.array([[1.0, 0]])
    grown = np.block([[A, np.zeros((2, 1))], [-C @ A, np.ones((1, 1))]])
    K = value_iteration(grown, np.vstack([B, -C @ B]), np.diag([100.0, 1, 1]), np.eye(2))
    u = kp.Servo(exact_model(), [0], Q, 1.0).step([0.3, 0.2], 1.0)
    np.testing.assert_allclose(u, -K @ [0.3, 0.2, 1.0 - 0.3], rtol=1e-8)


@pytest.mark.parametrize("kind", [kp.Servo, kp.MPC, kp.NMPC])
def test_a_constant_disturbance_leaves_no_offset(model, plant, kind):
    x, _ = closed_loop(kind(model, [0], R=1.0), stepper(plant, 0.7), [0, 0], 400, 1.0)
    assert abs(x[-1, 0] - 1) < 1e-4


@pytest.mark.parametrize("kind", [kp.LQR, kp.Servo, kp.MPC])
def test_delays_control_a_plant_seen_through_one_output(kind):
    plant = kp.Plant(pendulum, 0.05, [1, 1], [0.5])
    full = plant.simulate(runs=60)
    seen = kp.Trajectories([x[:, :1] for x in full.states], full.inputs, 0.05)
    model = kp.EDMD(degree=1, delays=1, equilibrium=(0, 0)).fit(seen)
    reference = () if kind is kp.LQR else (0.3,)
    controller, x = kind(model, *([[0]] if reference else [])), np.array([0.5, -0.2])
    for _ in range(1500):
        x = stepper(plant)(x, controller.step(x[:1], *reference))
    assert x[0] == pytest.approx(sum(reference), abs=1e-3)


def test_anti_windup_lets_go_of_the_limit_at_once():
    servo = kp.Servo(exact_model([[0.9]], [[0.1]]), [0], 1.0, 1.0, u_min=-1, u_max=1)
    x, u = closed_loop(servo, lambda x, u: 0.9 * x + 0.1 * u, [0], 300, 5.0)
    assert u.max() == u[-1] == 1
    assert servo.step(x[-1], 0.0) < 1


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("mode", [1.2, 1.0])
def test_an_unstabilisable_mode_is_named_in_any_coordinates(seed, mode):
    T = ortho_group.rvs(3, random_state=seed)
    model = exact_model(T @ np.diag([0.5, 1.1, mode]) @ T.T, T @ [[1], [1], [0]])
    for design in (kp.LQR, *(partial(kind, track=[0]) for kind in (kp.Servo, kp.MPC, kp.NMPC))):
        with pytest.raises(
            kp.DesignError,
            match=f"not stabilisable.*eigenvalue {mode:g}.*'x{np.abs(T[:, 2]).argmax() + 1}'",
        ):
            design(model)


@pytest.mark.parametrize(
    "design, cause",
    [
        (lambda m: kp.LQR(m, np.eye(3)), "Q must be .* shape"),
        (lambda m: kp.LQR(m, [1, -1]), "Q must be positive semidefinite"),
        (lambda m: kp.LQR(m, [[1, 1], [0, 1]]), "symmetric"),
        (lambda m: kp.LQR(m, R=0), "R must be positive definite"),
        (lambda m: kp.LQR(m, u_min=1, u_max=0), "must not exceed"),
        (lambda m: kp.Servo(m, [0, 1]), "2 tracked outputs with 1 input"),
        (lambda m: kp.MPC(m, [2]), "track"),
        (lambda m: kp.MPC(m, [0], horizon=0), "horizon"),
        (lambda m: kp.MPC(m, [0]).step([0, 0], np.zeros((20, 2))), "1 set point"),
        (lambda m: kp.LQR(m).step([0, 0, 0]), "2 entries"),
    ],
)
def test_refusals(model, design, cause):
    with pytest.raises(kp.KoopilotError, match=cause):
        design(model)


@pytest.mark.parametrize("kind", [kp.Servo, kp.MPC, pytest.param(kp.NMPC, marks=pytest.mark.long)])
def test_a_refused_step_leaves_no_trace_and_reset_forgets(kind):
    model = kp.EDMD(degree=2, delays=1, ridge=1.0).fit(linear_data(noise=0.05))
    hurt, calm = kind(model, [0]), kind(model, [0])
    first = hurt.step([0.1, 0.2], 1)
    calm.step([0.1, 0.2], 1)
    for x, r in (([np.nan, 0], 1), ([0, 0], np.nan), ([1e200, 0], 1)):
        with pytest.raises(kp.DataError):
            hurt.step(x, r)
    kp.preflight(hurt, 1.0, steps=5)
    assert np.array_equal(hurt.step([0.2, 0.1], 1), calm.step([0.2, 0.1], 1))
    hurt.reset()
    assert np.array_equal(hurt.step([0.1, 0.2], 1), first)


def test_preflight_tells_a_safe_design_from_one_that_is_stable_only_when_lifted(model, plant):
    safe = kp.preflight(kp.LQR(model, Q, 1.0))
    assert safe.passed and safe.settled_share == 1 and safe.input_excursion > 1
    x, _ = closed_loop(kp.LQR(model, Q, 1.0), stepper(plant), [3, 3], 200)
    assert np.abs(x[-1]).max() < 1e-3

    swinging = kp.Plant(pendulum, 0.05, [3, 3], [1])
    lqr = kp.LQR(kp.EDMD(equilibrium=(0, 0)).fit(swinging.simulate(excitation="cosines")), Q, 1.0)
    loop = close_loop(lqr, swinging.step, np.array([[2.0, 2.0]]), 400)
    assert lqr.spectral_radius < 1 and np.isnan(loop.x[0, -1]).all()
    assert not kp.preflight(lqr).passed


@pytest.mark.long
@pytest.mark.parametrize("compiled", [False, True])
def test_a_steady_state_is_found_where_plain_newton_steps_fly_off(compiled):
    """x2 relaxes through a tanh toward a value that is flat in x1 at the equilibrium."""

    def f(x, u):
        return [0.5 * x[0] + 0.5 * u[0], x[1] - 0.1 * np.tanh(3 * (x[1] - 2 * x[0] ** 2))]

    plant = kp.Plant(f, 0.1, [1.2, 3], [1.2], discrete=True)
    recipe = kp.Recipe(activation="tanh", restarts=1, hidden=16)
    model = kp.Oblique(equilibrium=(0, 0), recipe=recipe).fit(plant.simulate(300, 10))
    servo = kp.Servo(replace(model, noise=np.full(2, 1e-3)), [0], u_min=-1.2, u_max=1.2)
    x, _ = closed_loop(servo.compiled() if compiled else servo, stepper(plant), [0, 0], 120, 1.0)
    assert np.abs(x[-20:] - [1, 2]).max() < 1e-3


@pytest.mark.parametrize("compiled", [False, True])
def test_a_far_start_does_not_lead_the_target_astray(model, compiled):
    """With no load the target is the equilibrium, so the first input is plain state feedback."""
    x, noisy = [2.8, 0.0], replace(model, noise=np.full(2, 0.01))
    lqr = kp.LQR(noisy, [100, 1], 1)
    u = (lqr.compiled() if compiled else lqr).step(x)
    assert u == pytest.approx(kp.LQR(model, [100, 1], 1, filter=False).step(x), rel=1e-6)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_hand_over_at_the_equilibrium_is_bumpless_under_a_large_load(model, compiled):
    lqr, manual = kp.LQR(replace(model, noise=np.full(2, 0.01)), [100, 1], 1), 3.0
    u = (lqr.compiled() if compiled else lqr).step([1e-6, 0.0], applied=manual)
    assert u[0] == pytest.approx(manual, abs=1e-3)
