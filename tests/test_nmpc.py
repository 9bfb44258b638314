import numpy as np
import pytest
from scipy.optimize import minimize
from support import A, B, closed_loop, exact_model, noisy_model, stepper

import koopilot as kp
from koopilot.control.tuning import horizon

BOUNDS = {"u_min": -0.5, "u_max": [0.4, 0.2], "du_max": 0.2, "x_max": [None, 0.3]}


@pytest.mark.parametrize("model", [exact_model(), noisy_model()], ids=["clean", "noisy"])
@pytest.mark.parametrize(
    "settings", [{}, BOUNDS, {"horizon": 8, "R": 1.0, **BOUNDS}, {"horizon": 40, **BOUNDS}]
)
def test_on_a_linear_model_it_is_mpc(model, settings):
    runs = [
        closed_loop(
            kind(model, [0], **settings),
            lambda x, u: A @ x + B @ u + 0.01,
            [-1, 0.1],
            30,
            [0.2, 0.5, 0.9],
        )[1]
        for kind in (kp.MPC, kp.NMPC)
    ]
    np.testing.assert_allclose(*runs, atol=1e-5)


def test_every_back_end_gives_the_same_plan(model, plant):
    laws = [kp.NMPC(model, [0], 6, u_max=2, backend=name) for name in ("daqp", "osqp", "cvxpy")]
    first, *others = (closed_loop(law, stepper(plant), [0.5, 0], 4, 1.0)[1] for law in laws)
    np.testing.assert_allclose(others, [first] * 2, atol=1e-4)


def test_it_converges_to_the_optimum_that_a_general_solver_finds(model):
    x0, limit = np.array([1.5, 0.0]), 2.0

    def cost(u):
        return np.sum((model.predict(x0, u)[1:, 0] + 1) ** 2) + np.sum(np.diff(u, prepend=0) ** 2)

    best = minimize(cost, np.zeros(16), bounds=[(-limit, limit)] * 16, tol=1e-12).x
    nmpc = kp.NMPC(model, [0], 15, 1.0, u_min=-limit, u_max=limit, offset_free=False)
    assert nmpc.step(x0, -1.0)[0] == pytest.approx(best[0], abs=2e-3)
    linear = kp.MPC(model, [0], 15, 1.0, u_min=-limit, u_max=limit, offset_free=False)
    assert abs(linear.step(x0, -1.0)[0] - best[0]) > 0.05


@pytest.mark.parametrize("horizon", [50, 80])
def test_it_swings_up_a_pendulum_that_it_cannot_lift(horizon):
    plant = kp.Plant(lambda x, u: [x[1], 10 * np.sin(x[0]) + u[0]], 0.05, [5, 7], [7])
    model = kp.EDMD(lifting=lambda x: np.sin(x[:, :1]), equilibrium=(0, 0)).fit(
        plant.simulate(runs=60)
    )
    nmpc = kp.NMPC(model, [0, 1], horizon, 0.001, Q=[1, 0.02], u_min=-7, u_max=7)
    x, u = closed_loop(nmpc, stepper(plant), [np.pi, 0], 200, [0.0, 0.0])
    assert np.abs(x[-20:, 0]).max() < 0.01 and np.abs(u).max() == pytest.approx(7)


@pytest.mark.parametrize("growth", [1.05, 1.5])
def test_an_unstable_model_over_a_long_horizon(growth):
    A, B = np.array([[growth, 0.1], [0, 0.9]]), np.array([[0.05], [0.5]])
    nmpc = kp.NMPC(exact_model(A, B), [0], 100, 1.0, u_min=-1, u_max=1)
    x, _ = closed_loop(nmpc, lambda x, u: A @ x + B @ u, [0.03 / (growth - 1) ** 1.5, 0], 120, 0.0)
    assert np.abs(x[-1]).max() < 1e-4
    for hopeless in (100, 1e8, -1e20):
        assert abs(nmpc.step([hopeless, 0], 0.0)[0]) <= 1


def test_the_terminal_cost_makes_a_short_horizon_an_infinite_one():
    model = noisy_model(np.array([[1, 0.1], [0, 1.02]]), np.array([[0.0], [0.1]]))
    short, long = (kp.MPC(model, [0], horizon).step([1, 0], 0.0) for horizon in (3, 20))
    assert short == pytest.approx(long, rel=1e-6)


def test_the_horizon_and_the_moves_allow_for_a_dead_time():
    A, B = np.eye(31, k=1), np.eye(31)[:, -1:]
    A[0, :2] = 0.9, 0.1
    loop = horizon.usual_loop(A, B, np.array([0]))
    steps = horizon.horizon(A, B, np.array([0]), loop) + 1
    assert horizon.dead_time(A, B, np.array([0]), 100) == 30 and 35 <= steps < 60
    assert horizon.moves(A, B, np.array([0]), steps).max() < steps - 30
    assert len(horizon.moves(A, B, np.array([0]), 130)) == horizon.MOST_MOVES


@pytest.mark.parametrize("kind", [kp.Servo, kp.MPC, kp.NMPC])
def test_a_set_point_out_of_reach_gives_way_to_the_nearest(kind, caplog):
    model, r = noisy_model(), np.array([3.0, -1.0])
    gain = np.linalg.solve(np.eye(2) - A, B)
    nearest = (
        gain
        @ minimize(
            lambda u: np.sum(((gain @ u - r) / model.frame.x_scale) ** 2),
            [0, 0],
            bounds=[(-0.5, 0.5)] * 2,
            tol=1e-14,
        ).x
    )
    controller = kind(model, [0, 1], u_min=-0.5, u_max=0.5)
    x, _ = closed_loop(controller, lambda x, u: A @ x + B @ u, [0, 0], 200, r)
    np.testing.assert_allclose(x[-1], nearest, atol=1e-3)
    assert (
        caplog.text.count("No input within the limits") == 1
        and f"{nearest[0]:.3g}" in controller.notice
    )
    controller.step(x[-1], [0.0, 0.0])
    assert not controller.notice


@pytest.mark.parametrize("kind", [kp.Servo, kp.MPC, kp.NMPC])
def test_an_unstable_plant_is_not_led_to_where_it_cannot_be_caught(kind):
    controller = kind(noisy_model(np.array([[1.1]]), np.array([[0.1]])), [0], u_min=-1, u_max=1)
    x, _ = closed_loop(controller, lambda x, u: 1.1 * x + 0.1 * u, [0], 300, 5.0)
    assert x[-1, 0] == pytest.approx(0.9, abs=0.01)
