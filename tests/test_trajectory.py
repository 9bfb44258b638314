"""Following a reference: the plan and the laws against independent truth, and on true plants."""

import copy
import json
from dataclasses import replace
from pathlib import Path

import control
import cvxpy as cp
import numpy as np
import pytest
from support import exact_model, lag_model, noisy_model

import koopilot as kp
from koopilot.control.qp import nearest_within
from koopilot.control.specification import specified
from koopilot.control.trajectory.ilqr import IterativeLQR
from koopilot.control.trajectory.regulator import weights
from koopilot.control.tuning.fixed import settings
from koopilot.systems import machines

FIXTURES = Path(__file__).parent / "fixtures"
KINDS = [kp.Servo, kp.MPC, kp.NMPC]
A, B = np.array([[1, 0.1], [0, 0.98]]), np.array([[0.005], [0.1]])
CART = noisy_model(A, B, 0.002)
WAVE = 1 - np.cos(np.arange(80) * np.pi / 40)
LIMITS = {"u_min": -2, "u_max": 2}


def run(law, step, x, steps, noise=0.0, **told):
    rng, states, inputs = np.random.default_rng(0), [np.array(x, float)], []
    law.reset()
    for _ in range(steps):
        inputs.append(law.step(states[-1] + noise * rng.normal(size=len(x)), **told))
        states.append(step(states[-1], inputs[-1]))
    return np.array(states), np.array(inputs)


def cart(x, u):
    return A @ x + B @ u


def on(plant, gain=1.0):
    return lambda x, u: plant.step(x[None], gain * u[None])[0]


@pytest.fixture(scope="module")
def pendulum():
    """Too weak to lift itself at once: it has half the torque that would hold it level."""
    return kp.Plant(lambda x, u: [x[1], u[0] - np.sin(x[0])], 0.2, [3.2, 2.5], [0.5])


@pytest.fixture(scope="module")
def pendulum_model(pendulum, fit_once):
    return fit_once(kp.Oblique(angles=[0]), pendulum.simulate(200, 10, noise=0.001, hold=2))


@pytest.fixture(scope="module")
def car():
    return kp.Plant(machines.car, 0.1, [3, 2, 3.2, 2.2], [2, 0.5], substeps=2)


@pytest.fixture(scope="module")
def car_model(car, fit_once):
    learner = kp.Oblique(angles=[2], recipe=kp.Recipe(restarts=1, hidden=24, inputs=True))
    return fit_once(learner, car.simulate(300, 8, noise=0.001, hold=2))


OVAL = np.array([machines.oval(t) for t in 0.1 * np.arange(100)])
LAPS = {"reference": OVAL, "start": [0, -1.5, 0, 1.5], "repeat": True}
LAPS |= {"u_min": [-2, -0.5], "u_max": [2, 0.5]}


def test_iterative_lqr_survives_a_model_that_runs_away_beyond_its_two_inputs():
    spec = specified("MPC", noisy_model([[30.0]], [[1.0, 1.0]]), {"track": [0], **LIMITS})
    solver = IterativeLQR(spec, settings(spec), np.eye(1), np.eye(2), False, None)
    start = solver.open_loop(np.array([5.0, 0, 0]), np.full((12, 1, 2), spec.limits.inputs[0]))
    plan = solver.improved(start, np.zeros((13, 1)))
    np.testing.assert_allclose(plan[1, 0, 1:], spec.limits.inputs[0])  # all that it can do


def test_iterative_lqr_finds_the_optimum_of_a_bounded_problem():
    given = {"track": [0], "u_min": -1, "u_max": 0.7, "du_min": -0.5, "du_max": 0.5}
    spec = specified("MPC", CART, given)
    (A, B), r, limits = spec.unitless.linearisation, np.ones((41, 1)), spec.limits
    solver = IterativeLQR(spec, settings(spec), np.eye(1), 0.1 * np.eye(1), False, None)
    plan = solver.improved(np.zeros((41, 1, 3)), r)[:, 0]

    s, v = cp.Variable((41, 2)), cp.Variable((41, 1))
    moves = cp.diff(v, axis=0)
    cost = cp.sum_squares(s[1:, 0] - 1) + 0.1 * cp.sum_squares(moves)
    bounds = [v >= limits.inputs[0], v <= limits.inputs[1], cp.abs(moves) <= limits.changes[1]]
    steps = [s[0] == 0, v[0] == 0, s[1:] == s[:-1] @ A.T + v[1:] @ B.T]
    best = cp.Problem(cp.Minimize(cost), bounds + steps).solve(cp.CLARABEL)
    s.value, v.value = plan[:, :2], plan[:, 2:]
    assert cost.value == pytest.approx(best, rel=0.01) and v.value.max() == limits.inputs[1]
    assert max(one.violation().max() for one in bounds + steps) < 1e-9


def test_the_nearest_input_within_bounds_is_that_of_a_qp_solver():
    rng = np.random.default_rng(0)
    roots, wanted = rng.normal(size=(20, 3, 3)) + 2 * np.eye(3), 2 * rng.normal(size=(20, 3))
    found = nearest_within(roots.mT @ roots, wanted, -np.ones(3), np.ones(3))
    for root, point, answer in zip(roots, wanted, found, strict=True):
        v = cp.Variable(3)
        cp.Problem(cp.Minimize(cp.sum_squares(root @ (v - point))), [cp.abs(v) <= 1]).solve()
        np.testing.assert_allclose(answer, v.value, atol=1e-3)


def test_on_a_linear_plant_the_servos_gain_is_the_lqr_gain():
    servo = kp.Servo(CART, [0], np.diag([5.0, 1]), 3.0, reference=WAVE)
    (A, B), (Q, R) = servo.spec.unitless.linearisation, weights(servo.spec, servo.Q, servo.R)
    F, G = np.block([[A, B], [np.zeros((1, 2)), 1]]), np.vstack([B, 1])
    C = np.eye(2, 3)
    cost = C.T @ Q @ C  # it falls after the step, so the move is weighed with it
    K = control.dlqr(F, G, F.T @ cost @ F, R + G.T @ cost @ G, F.T @ cost @ G)[0]
    np.testing.assert_allclose(servo.law.gains[10][:, :3], K, rtol=1e-6)


@pytest.mark.parametrize("backend", ["osqp", "daqp", "cvxpy"])
def test_mpc_is_the_servo_until_a_bound_is_in_the_way(backend):
    """The same plan, weights and filter, with a move in every step."""
    servo = kp.Servo(CART, [0], np.diag([1.0, 0]), 0.1, reference=WAVE)
    given = {"track": [0], "reference": WAVE, "backend": backend}
    chosen = replace(servo.settings, Q=np.eye(1), steps=2, moves=(0, 1))
    mpc = kp.MPC.restored(specified("MPC", CART, given), chosen, given)
    ours, theirs = (run(law, cart, [0.1, 0], 12, 0.002)[1] for law in (mpc, servo))
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize("kind", [kp.PID, *KINDS])
def test_row_k_is_for_sample_k_and_a_load_leaves_no_error_in_the_hold(kind):
    law = kind(CART, [0], reference=WAVE[:41], **LIMITS)
    x = run(law, cart, [0, 0], 41)[0]
    assert np.abs(x[5:36, 0] - WAVE[5:36]).max() < 0.1 * np.diff(WAVE).max()
    x = run(law, lambda x, u: cart(x, u + 0.3), [0, 0], 900)[0]
    assert x[-1, 0] == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("kind", [kp.PID, *KINDS])
def test_a_reference_that_stands_still_is_a_set_point(kind):
    plain, still = kind(CART, [0], **LIMITS), kind(CART, [0], reference=[0.5] * 9, **LIMITS)
    ours, theirs = run(still, cart, [0, 0], 30)[1], run(plain, cart, [0, 0], 30, r=0.5)[1]
    np.testing.assert_allclose(ours, theirs, atol=1e-12)
    np.testing.assert_allclose(run(still.compiled(), cart, [0, 0], 30)[1], theirs, atol=1e-6)
    assert kp.preflight(still).passed


@pytest.mark.parametrize("kind", [kp.PID, *KINDS])
def test_rows_that_are_given_to_step_take_the_place_of_the_reference(kind):
    law, x = kind(CART, [0], reference=WAVE, **LIMITS), np.zeros(2)
    for k in range(70):
        x = cart(x, law.step(x, WAVE[k + 1 :] + 0.2))
    assert x[0] == pytest.approx(WAVE[70] + 0.2, abs=0.01)


def test_skipped_samples_move_the_reference_on():
    law = kp.Servo(CART, [0], reference=WAVE, repeat=True, **LIMITS)
    for one in (law, law.compiled()):
        x, u = np.zeros(2), one.step([0, 0])
        for _ in range(130):
            x = cart(cart(x, u), u)
            u = one.step(x, skipped=1)
        assert x[0] == pytest.approx(WAVE[260 % 80], abs=0.02)


@pytest.mark.parametrize(
    "bound, said",
    [
        ({"u_max": 0.1, "u_min": -2}, "u1 at u_max"),
        ({"x_max": [1.5, None]}, "x1 at x_max"),
        ({"du_min": -0.002, "du_max": 0.002}, "u1 at du_m"),
    ],
)
def test_it_says_where_and_why_it_cannot_follow_and_keeps_that_limit(bound, said):
    law = kp.MPC(CART, [0], reference=WAVE, **bound)
    assert "cannot follow the reference from time" in str(law) and said in str(law)
    assert said in kp.preflight(law).reason
    x, u = run(law, cart, [0, 0], 80)
    assert np.all(x <= law.x_max + 0.01) and np.all(np.diff(u, axis=0) <= law.du_max + 1e-9)
    np.testing.assert_allclose(run(law.compiled(), cart, [0, 0], 80)[1], u, atol=1e-4)


def test_a_jump_is_not_held_against_the_machine():
    law = kp.NMPC(CART, [0], reference=np.repeat([0.0, 1, -1], 60), **LIMITS)
    assert not law.settings.notices and kp.preflight(law).passed


@pytest.mark.parametrize("slope, follows", [(0.05, True), (0.25, False)])
def test_a_flying_start_is_excused_but_a_ramp_that_is_too_steep_is_not(slope, follows):
    """At 0.3 the cart can do 0.15 in a sample."""
    law = kp.MPC(CART, [0], reference=slope * np.arange(150), u_min=-0.3, u_max=0.3)
    assert (not law.settings.notices) == kp.preflight(law).passed == follows


def test_a_lower_speed_is_calmer_and_a_running_loop_keeps_its_place():
    law = kp.Servo(CART, [0], reference=WAVE, **LIMITS)
    x = run(law, cart, [0, 0], 30, 0.002)[0][-1]
    chatter = law.settings.figures.chatter
    law.retune(speed=0.3)
    for _ in range(20):
        x = cart(x, law.step(x))
    assert law.settings.figures.chatter < chatter / 2 and x[0] == pytest.approx(WAVE[50], abs=0.02)


@pytest.mark.parametrize(
    "given, cause",
    [
        ({"reference": np.ones((9, 2))}, "a column for each of"),
        ({"reference": [0, 1, np.nan]}, "Row 2"),
        ({"reference": np.arange(30_000)}, "at most 20,000"),
        ({"reference": WAVE, "start": [0, 0, 0]}, "start"),
        ({"start": [0, 0]}, "none was given"),
        ({"reference": WAVE, "offset_gain": 0.5}, "for a set point"),
        ({"horizon": 2000}, "too long"),
    ],
)
def test_what_cannot_be_followed_is_named(given, cause):
    with pytest.raises(kp.SettingError, match=cause):
        kp.MPC(CART, [0], **given)


def test_a_step_without_a_set_point_needs_a_reference():
    with pytest.raises(kp.SettingError, match="Give a set point"):
        kp.Servo(CART, [0]).step([0, 0])


@pytest.mark.long
def test_a_weak_pendulum_is_swung_up_with_no_horizon_given(pendulum, pendulum_model):
    law = kp.NMPC(pendulum_model, [0], reference=[np.pi], start=[0, 0], u_min=-0.5, u_max=0.5)
    for one, gain in ((law, 1), (law, 0.9), (law.compiled("float"), 1)):
        x = run(one, on(pendulum, gain), [0, 0], 160, 0.002)[0]
        assert (
            np.abs(np.abs(x[-20:, 0]) - np.pi).max() < 0.02
            and x[:, 0].min() < -0.5 < 0.5 < x[:, 0].max()
        )
        assert kp.Status.OUTSIDE_DATA not in one.status


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_a_car_that_has_no_state_of_rest_drives_laps(kind, car, car_model):
    law = kind(car_model, [0, 1], **LAPS)
    x = run(law, on(car), LAPS["start"], 400, 0.002)[0]
    errors = np.linalg.norm(x[:-1, :2] - np.tile(OVAL, (4, 1)), axis=1)
    assert errors[20:].max() < 0.02 and x[-1, 2] == pytest.approx(8 * np.pi, abs=0.1)
    compiled = run(law.compiled(), on(car), LAPS["start"], 400, 0.002)[0]
    np.testing.assert_allclose(compiled, x, atol=1e-5)


def test_the_filter_helps_the_car(car, car_model):
    """It leans on the model, so it lessens the error only where the sensor is the coarser."""
    laws = [kp.Servo(car_model, [0, 1], **LAPS, filter=filtered) for filtered in (True, False)]

    def figures(law, noise):
        x, u = run(law, on(car), LAPS["start"], 200, noise)
        return np.std(x[20:-1, :2] - np.tile(OVAL, (2, 1))[20:]), np.diff(u[20:], 2, axis=0).std()

    (_, fine_chatter), (coarse_error, coarse_chatter) = (
        np.divide(*(figures(law, noise) for law in laws)) for noise in (0.002, 0.005)
    )
    assert coarse_error < 0.8 and max(fine_chatter, coarse_chatter) < 1 / 3


def test_c_agrees_with_python_far_from_the_start(car, car_model):
    law, far = kp.NMPC(car_model, [0, 1], **LAPS), [0.4, -1.9, 0.5 - 2 * np.pi, 0.8]
    ours, theirs = (run(one, on(car), far, 60)[0] for one in (law, law.compiled()))
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
    assert np.linalg.norm(ours[-1, :2] - OVAL[60]) < 0.02


@pytest.mark.parametrize("precision", [None, "float"])
def test_rounding_does_not_grow_along_the_horizon(precision):
    """Two coupled, slightly unstable carts, whose plan moves both inputs at each of its steps."""
    model = noisy_model(np.kron([[1.02, 0.01], [0, 1.03]], A), np.kron([[1, 0.5], [-0.3, 1]], B))
    given = {"reference": np.c_[WAVE, -WAVE], "Q": 1e4, "R": 1e-2}
    law, servo = (
        kp.NMPC(model, [0, 2], 80, **given),
        kp.Servo(model, [0, 2], **given | {"Q": [1e4, 0, 1e4, 0]}),
    )
    ours, theirs = (
        run(one, lambda x, u: model.A @ x + model.B @ u, [0] * 4, 30, 0.001)[0]
        for one in (law.compiled(precision) if precision else law, servo)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_a_saved_controller_follows_as_it_did(car, car_model, tmp_path):
    law = kp.MPC(car_model, [0, 1], **LAPS)
    law.save(tmp_path / "law.npz")
    twins = law, kp.load_controller(tmp_path / "law.npz"), copy.deepcopy(law)
    first, *others = (run(one, on(car), LAPS["start"], 20)[1] for one in twins)
    assert all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize("kind", ["pid", "servo", "mpc", "nmpc"])
def test_a_controller_file_of_format_3_always_gives_the_same(kind):
    stored = json.loads((FIXTURES / "controller_format_3.json").read_text())[kind]
    law = kp.load_controller(FIXTURES / f"controller_format_3_{kind}.npz")
    inputs = [law.step(x) for x in stored["measurements"]]
    np.testing.assert_allclose(inputs, stored["inputs"], atol=1e-5)


def test_a_dead_actuator_trips_a_law_that_follows():
    plant = lag_model()
    law = kp.Servo(plant, [0], reference=np.linspace(0, 1.5, 200), u_min=-1, u_max=1, safe_input=0)
    s, rng = np.zeros(2), np.random.default_rng(0)
    for k in range(600):
        s = plant.advance(s, law.step(s[0] + 0.005 * rng.normal()) * (k < 250))
        assert k >= 250 or not law.tripped
    assert "does not answer" in law.notice


def heated(x, u):
    """A heater with a lag, and a cooler."""
    return [0.95 * x[0] + 0.05 * x[1] - 0.025 * u[1], 0.7 * x[1] + 0.3 * u[0]]


@pytest.fixture(scope="module")
def oven_model():
    demand = np.random.default_rng(0).uniform(-1, 1, 60).repeat(15)
    u, x = np.c_[demand.clip(0), (-demand).clip(0)], [[0, 0]]
    for row in u:
        x.append(heated(x[-1], row))
    return replace(kp.EDMD(degree=1).fit(kp.Trajectories(x, u, 1.0)), noise=np.full(2, 1e-3))


@pytest.mark.long
@pytest.mark.parametrize("kind", [kp.PID, *KINDS])
@pytest.mark.parametrize("ramps", [False, True])
def test_a_heater_and_a_cooler_never_run_together(oven_model, kind, ramps):
    goals = np.interp(np.arange(400), [0, 80, 150, 260, 400], [0, 0.6, 0.6, -0.3, -0.3])
    law = kind(oven_model, [0], u_min=0, u_max=1, **{"reference": goals} if ramps else {})
    told = {} if ramps else {"r": -0.3}
    x, u = run(law, lambda x, u: np.array(heated(x, u)), [0, 0], 400, **told)
    assert u.min(axis=1).max() < 1e-9 and u[-1] == pytest.approx([0, 0.6], abs=1e-3)
    assert not ramps or np.abs(x[:-1, 0] - goals)[30:].max() < 0.01
    compiled = run(law.compiled(), lambda x, u: np.array(heated(x, u)), [0, 0], 400, **told)[1]
    np.testing.assert_allclose(compiled, u, atol=1e-5)


def test_inputs_that_the_log_had_on_together_share_no_range():
    model = exact_model(np.diag([0.9, 0.5]), [[0.1, -0.1], [0.2, 0]])
    assert not kp.Servo(model, [0], u_min=model.frame.u_range[0], u_max=1).settings.splits
