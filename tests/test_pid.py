from dataclasses import replace

import control
import numpy as np
import pytest
import simple_pid
from support import closed_loop, lag_model, noisy_model, run_loop

import koopilot as kp

MODEL = lag_model(dead_time=3)
HALF_SECONDS = replace(MODEL, frame=replace(MODEL.frame, dt=0.5))
LIMITS = {"u_min": -1, "u_max": 1}
READINGS = 0.3 * np.sin(np.arange(80) / 9) ** 2


def test_unfiltered_it_is_simple_pid():
    gains = {"kp": 1.5, "ti": 12, "td": 2, "derivative_filter_time": 0}
    ours, theirs = kp.PID(HALF_SECONDS, [0], gains=gains), simple_pid.PID(1.5, 0.125, 3, 0.4)
    np.testing.assert_allclose(
        [ours.step(y, 0.4)[0] for y in READINGS], [theirs(y, dt=0.5) for y in READINGS], atol=1e-9
    )


def test_its_printed_gains_make_the_same_law_in_python_control():
    pid = kp.PID(HALF_SECONDS, [0])
    (g,), z = pid.gains, control.tf([1, 0], [1], 0.5)
    s, goals = (z - 1) / (0.5 * z), np.repeat([0, 0.5], 40)
    on_y = g.kp * (1 + 1 / (g.ti * s) + g.td * s / (1 + g.derivative_filter_time * s))
    parts = (
        (on_y / (1 + g.filter_time * s), READINGS),
        (g.kp * g.set_point_weight + g.ki / s, goals),
    )
    from_y, from_r = (control.forced_response(law, U=signal).outputs for law, signal in parts)
    inputs = [pid.step(y, r)[0] for y, r in zip(READINGS, goals, strict=True)]
    np.testing.assert_allclose(inputs, from_r - from_y, atol=1e-6)
    assert g.filter_time > 0 and f"{g.proportional_band(2):.4g}" in repr(pid)
    assert kp.PID(HALF_SECONDS, [0], gains=pid.gains).gains == pid.gains


def test_it_leaves_a_limit_as_soon_as_the_set_point_is_within_reach():
    pid = kp.PID(MODEL, [0], **LIMITS)
    y, u = run_loop(pid, MODEL, [3.0] * 400 + [1.0] * 200)
    assert u[399] == 1 and u[400] < 0.5
    assert y[-30:].mean() == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("manual_steps", [1, 50])
def test_a_hand_over_away_from_the_set_point_does_not_bump(manual_steps):
    pid = kp.PID(MODEL, [0], **LIMITS)
    for _ in range(manual_steps):
        u = pid.step(0.6, 1.5, applied=0.3)
    assert u[0] == pytest.approx(0.3 + pid.gains[0].ki * 0.9)


def test_a_rounded_input_is_no_hand_over():
    pid, u = kp.PID(MODEL, [0], gains={"kp": 0.1, "ki": 0.001}, **LIMITS), np.zeros(1)
    for _ in range(200):
        u = pid.step(0.0, 0.2, applied=u.round(2))
    assert u[0] == pytest.approx(200 * 0.001 * 0.2)


@pytest.mark.parametrize("cross, warned", [(0.02, False), (0.07, True)])
def test_loops_are_paired_by_their_relative_gains(cross, warned):
    plant = noisy_model(0.9 * np.eye(2), np.array([[cross, 0.1], [-0.1, -cross]]), 2e-3)
    pid = kp.PID(plant, [0, 1], **LIMITS)
    assert [one.input for one in pid.gains] == ["u2", "u1"] and pid.gains[1].kp < 0
    assert ("interact" in repr(pid)) == warned
    y, _ = run_loop(pid, plant, [[0.1, -0.2]] * 200)
    np.testing.assert_allclose(y[-40:].mean(axis=0), [0.1, -0.2], atol=3e-3)


def test_gains_are_scheduled_against_the_plants_own():
    """x+ = 0.9 x + 0.1 (u + 0.3 u²) has more gain at the top."""
    rng, x = np.random.default_rng(0), [0.0]
    u = rng.uniform(-1, 1, 60).repeat(30)
    for value in u:
        x.append(0.9 * x[-1] + 0.1 * value * (1 + 0.3 * value))
    recipe = kp.Recipe(restarts=1, hidden=6)
    model = kp.Oblique(recipe=recipe).fit(kp.Trajectories(x, u, 1.0))
    (schedule,) = kp.PID(model, [0], **LIMITS).schedule
    assert [one.level for one in schedule] == sorted(one.level for one in schedule)
    assert schedule[0].ki > 1.4 * schedule[-1].ki


def test_a_plant_that_no_pid_holds_is_refused():
    """An unstable pole beyond a zero outside the circle takes an unstable controller."""
    plant = noisy_model(np.array([[1.3, 1.0], [0, 0.2]]), np.array([[1.0], [-0.9]]))
    with pytest.raises(kp.DesignError, match="No PID"):
        kp.PID(plant, [0])


@pytest.mark.parametrize(
    "gains, cause",
    [
        ({"ki": 1}, "written as"),
        ({"kp": 1, "tau": 2}, "cannot be 'tau'"),
        ({"kp": 1, "ki": 1, "ti": 2}, "not both"),
        ({"kp": 1, "ti": 0}, "ti must be a positive"),
        ({"kp": np.nan}, "finite"),
        ([{"kp": 1}] * 2, "each tracked output"),
        ({"kp": 1, "input": "fan"}, "cannot be 'fan'"),
    ],
)
def test_unusable_gains_are_named(gains, cause):
    with pytest.raises(kp.SettingError, match=cause):
        kp.PID(MODEL, [0], gains=gains)


def test_the_schedule_goes_on_to_a_steep_end_that_the_data_seldom_visit():
    def tank(x, u):
        """The second state is the input of a sample ago, and the gain grows tenfold above 1."""
        gain = 1 + 9 / (1 + np.exp(-6 * (x[0] - 1.3)))
        return np.array([x[0] + 0.05 * gain * (x[1] - x[0]), u[0]])

    u, x = np.r_[np.random.default_rng(0).uniform(-1, 0.6, 98), 2, 2].repeat(20), [np.zeros(2)]
    for one in u:
        x.append(tank(x[-1], [one]))
    data = kp.Trajectories(np.array(x), u, 1.0)
    pid = kp.PID(kp.make_model(data, step=tank, equilibrium=(0, 0)), [0], u_min=-3, u_max=3)
    y = closed_loop(pid, tank, [1.4, 1.4], 200, 1.5)[0][:, 0]
    assert np.abs(y[-50:] - 1.5).max() < 1e-3 and "One set of gains" in " ".join(
        pid.settings.notices
    )
