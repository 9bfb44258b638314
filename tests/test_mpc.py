from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from support import A, B, closed_loop, exact_model, stepper

import koopilot as kp


def first_input(A, B, x, r, horizon, limit, last=0.0):
    """The paper's problem for one input as bounded least squares, tracking state 0 with R = 1."""
    steps = horizon + 1
    powers = [np.linalg.matrix_power(A, k) for k in range(steps + 1)]
    forced = [[(powers[k - j] @ B)[0, 0] * (j <= k) for j in range(steps)] for k in range(steps)]
    free = np.array([(power @ x)[0] for power in powers[1:]])
    matrix = np.vstack([forced, np.eye(steps) - np.eye(steps, k=-1)])
    return lsq_linear(matrix, np.r_[r - free, last, np.zeros(horizon)], (-limit, limit), "bvls").x[
        0
    ]


@pytest.mark.parametrize("limit", [np.inf, 0.6, 0.2])
def test_the_first_input_matches_a_second_solver(limit):
    rng = np.random.default_rng(0)
    mpc = kp.MPC(exact_model(A, B[:, :1]), [0], 10, 1.0, u_min=-limit, u_max=limit)
    for _ in range(20):
        x, r = rng.normal(size=2), rng.normal(size=11)
        mpc.reset()
        assert mpc.step(x, r)[0] == pytest.approx(
            first_input(A, B[:, :1], x, r, 10, limit), abs=1e-6
        )


@pytest.mark.parametrize("gain", [1.0, 0.3])
def test_a_long_stay_at_the_limit_matches_a_second_solver(gain):
    """Away from the origin and against a disturbance, which the reference treats as a state."""
    b, x_eq, u_eq, push = B[:, :1], np.array([40.0, -3.0]), 7.0, np.array([0.01, -0.02])
    model = exact_model(A, b)
    model = replace(model, frame=model.frame.moved(x_eq, np.array([u_eq])))
    mpc = kp.MPC(model, [0], 10, 1.0, u_min=u_eq - 0.2, u_max=u_eq + 0.2, offset_gain=gain)
    wide = np.block([[A, np.eye(2)], [np.zeros((2, 2)), np.eye(2)]]), np.vstack([b, 0 * b])
    x, last = np.zeros(2), 0.0
    for k, r in enumerate([3.0] * 30 + [0.1] * 30 + [-3.0] * 30):
        estimate = push * (1 - (1 - gain) ** k)
        expected = first_input(*wide, np.r_[x, estimate], r, 10, 0.2, last)
        last = mpc.step(x + x_eq, r + x_eq[0])[0] - u_eq
        assert last == pytest.approx(expected, abs=1e-6)
        x = A @ x + b[:, 0] * last + push


@pytest.mark.parametrize(
    "limits",
    [
        {},
        {"u_min": -0.3, "u_max": [0.4, 0.2]},
        {"u_max": 0.5, "du_min": -0.05, "du_max": 0.05},
        {"x_max": [0.6, None], "u_min": -1, "u_max": 1},
        {"x_max": [0.6, 0.3], "soft": False, "du_max": 0.2},
    ],
)
@pytest.mark.parametrize(
    "backend, stated", [("osqp", (8, 1.0)), ("daqp", (8, 1.0)), ("daqp", (30,))]
)
def test_the_back_ends_agree_and_keep_the_limits(limits, backend, stated):
    fast, readable = (
        kp.MPC(exact_model(), [0, 1], *stated, backend=name, **limits)
        for name in (backend, "cvxpy")
    )
    x, last = np.array([-1.0, 0.1]), np.zeros(2)
    for _ in range(25):
        u = fast.step(x, [1.0, 0.5])
        np.testing.assert_allclose(readable.step(x, [1.0, 0.5]), u, atol=1e-5)
        assert readable.violation == pytest.approx(fast.violation, abs=1e-5)
        assert np.all((fast.u_min <= u) & (u <= fast.u_max))
        assert np.all((last + fast.du_min <= u) & (u <= last + fast.du_max))
        x, last = A @ x + B @ u, u
        assert np.all(x <= fast.x_max + (1e-3 if limits.get("soft", True) else 1e-6))


def test_the_back_ends_agree_on_a_lifted_model(model, plant):
    runs = [
        closed_loop(
            kp.MPC(model, [0], 20, 1.0, u_min=-2, u_max=3.5, backend=name),
            stepper(plant),
            [0, 0],
            40,
            1.0,
        )[1]
        for name in ("osqp", "cvxpy")
    ]
    np.testing.assert_allclose(*runs, atol=1e-5)


def test_without_offset_correction_an_offset_stays(model, plant):
    mpc = kp.MPC(model, [0], R=1.0, offset_free=False)
    assert abs(closed_loop(mpc, stepper(plant), [0, 0], 300, 1.0)[0][-1, 0] - 1) > 0.05


@pytest.mark.parametrize("backend", ["osqp", "daqp", "cvxpy"])
def test_state_bounds_that_cannot_be_met(backend):
    limits = {"u_min": -0.1, "u_max": 0.1, "x_max": [1, None], "backend": backend}
    soft, hard = (kp.MPC(exact_model(), [0], soft=soft, **limits) for soft in (True, False))
    np.testing.assert_allclose(soft.step([5, 0], 0), -0.1, atol=1e-6)
    assert soft.violation * soft.model.frame.x_scale[0] == pytest.approx(
        0.9 * 5 - 0.03 - 1, rel=1e-4
    )
    with pytest.raises(kp.InfeasibleError, match="infeasible"):
        hard.step([5, 0], 0)
    fresh = kp.MPC(exact_model(), [0], soft=False, **limits)
    np.testing.assert_allclose(hard.step([0.5, 0], 0), fresh.step([0.5, 0], 0), atol=1e-6)


def test_a_copy_carries_on_where_the_original_is():
    mpc = kp.MPC(exact_model(), [0], R=1.0, u_max=0.3)
    mpc.step([0, 0], 1.0)
    twin, expected = deepcopy(mpc), mpc.step([0.5, 0.2], 0.4)
    mpc.step([-3, 0], 1.0)
    np.testing.assert_allclose(twin.step([0.5, 0.2], 0.4), expected, atol=1e-6)


def test_a_users_own_constraint_is_in_plant_units():
    mpc = kp.MPC(
        exact_model(), [0], 5, backend="cvxpy", constraints=lambda x, u: [u[:, 0] + u[:, 1] <= 0.1]
    )
    assert mpc.step([0, 0], 3.0).sum() == pytest.approx(0.1, abs=1e-6)


@pytest.mark.parametrize("growth", [1.05, 1.2, 1.5])
def test_an_unstable_model_over_a_long_horizon(growth):
    A, B = np.array([[growth, 0.1], [0, 0.9]]), np.array([[0.05], [0.5]])
    mpc = kp.MPC(exact_model(A, B), [0], 100, 1.0, u_min=-1, u_max=1)
    x, u = closed_loop(mpc, lambda x, u: A @ x + B @ u, [0.03 / (growth - 1) ** 1.5, 0], 120, 0.0)
    assert np.abs(u).max() <= 1 and np.abs(x[-1]).max() < 1e-4
    mpc.reset()
    assert mpc.step([100, 0], 0.0)[0] == pytest.approx(-1, abs=1e-6)  # past saving: push back


@pytest.mark.parametrize(
    "settings", [{"offset_free": False}, {"offset_gain": 0.4, "du_max": 0.3, "x_max": 0.9}]
)
def test_the_shortcut_gives_what_the_ordinary_way_does(model, plant, settings):
    """Arrays take the one, and lists the other."""
    quick, ordinary = (
        kp.MPC(model, [0], 10, 1.0, u_min=-2, u_max=3, backend="daqp", **settings) for _ in "ab"
    )
    x = np.array([0.5, 0.0])
    for k in range(60):
        r = np.linspace(-1, 1, 11) if k < 30 else 1.0
        u = quick.step(x, r)
        np.testing.assert_allclose(u, ordinary.step(list(x), r), atol=1e-7)
        assert quick.violation == pytest.approx(ordinary.violation, abs=1e-7)
        x = stepper(plant)(x, u)
    for bad in (np.nan, 1e200):
        with pytest.raises(kp.DataError):
            quick.step(x + bad, 1.0)


def test_a_short_preview_holds_its_last_row_and_a_long_one_is_cut():
    def first(r):
        return kp.MPC(exact_model(), [0], 5, 1.0).step([0, 0], r)

    assert np.array_equal(first([0.1, 0.7]), first([0.1] + [0.7] * 5 + [9.0] * 4))
