"""What a running controller does when the rig breaks or is retuned, in Python and as C."""

import copy
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import SimpleNamespace

import numpy as np
import osqp
import pytest
from support import exact_model, lag_model, run_loop

import koopilot as kp

HEATER = lag_model(
    [60.0, 10.0], 2, gain=2.0, noise=0.004, spread=0.25
)  # off at 0, where it reads 0
LIMITS = {"u_min": 0, "u_max": 1}
AT, STEPS = 250, 500
FORMS = [(kind, form) for kind in (kp.PID, kp.Servo, kp.MPC) for form in ("Python", "C")]


@cache
def built(kind, form, safe_input):
    if form == "C" and not shutil.which("cc"):
        pytest.skip("no C compiler")
    python = kind(HEATER, [0], safe_input=safe_input, **LIMITS)
    return python.compiled("float") if form == "C" else python


@pytest.fixture(params=FORMS, ids=lambda pair: f"{pair[0].kind} in {pair[1]}")
def controller(request):
    return copy.deepcopy(built(*request.param, 0.0))


def from_then_on(fault):
    return lambda k, value: value if k < AT else fault(k - AT, value)


@pytest.mark.parametrize("value, count", [(-4.0, 1), (1.6, 1), (1e6, 3)])
def test_outliers_are_left_out(controller, value, count):
    seen = []

    def sense(k, y):
        seen.append(kp.Status.REJECTED in controller.status)
        return [value] if AT <= k < AT + count else y

    y, _ = run_loop(controller, HEATER, [0.8] * 300, sense=sense)
    assert np.abs(y[AT:] - 0.8).max() < 0.01 and not controller.tripped
    assert np.flatnonzero(seen).tolist() == list(range(AT + 1, AT + 1 + count))


def test_a_real_jump_is_believed_after_a_few_samples(controller):
    y, _ = run_loop(controller, HEATER, [0.8] * STEPS, sense=from_then_on(lambda k, y: y - 0.6))
    assert y[-20:].mean() == pytest.approx(1.4, abs=0.01) and not controller.tripped


@pytest.mark.parametrize(
    "fault, reason",
    [
        ({"sense": lambda k, y: [-4.0]}, "out of range"),
        ({"sense": lambda k, y: [0.78]}, "does not change"),
        ({"sense": lambda k, y: y * np.exp(-k / 15)}, "does not answer"),
        ({"act": lambda k, u: 0 * u}, "does not answer"),
    ],
)
def test_a_broken_rig_trips_it_to_the_safe_input_until_it_is_reset(controller, fault, reason):
    faults = {name: from_then_on(one) for name, one in fault.items()}
    y, u = run_loop(controller, HEATER, [0.8] * STEPS, **faults)
    assert controller.tripped is True and reason in controller.notice
    assert kp.Status.TRIPPED in controller.status and y.max() < 1.15 and not u[-50:].any()
    controller.reset()
    assert not controller.tripped and controller.step([0.0], 0.8)[0] > 0


def test_an_outlier_at_the_start_does_not_put_the_true_readings_out_of_range(controller):
    for reading in (-40.0, *[2.3] * 8):
        controller.step([reading], 1.5)
    assert not controller.tripped


def test_a_sensor_that_stays_missing_trips_it(controller):
    run_loop(controller, HEATER, [0.8] * AT)
    inputs = [controller.step([np.nan], 0.8, missing=[0])[0] for _ in range(150)]
    assert min(inputs[:15]) > 0.2 and inputs[-1] == 0 and "is missing" in controller.notice


@pytest.mark.parametrize("gain, late, load", [(1.4, 2, 0.2), (0.6, 2, -0.15), (1, 4, -0.55)])
def test_loads_and_model_error_do_not(controller, gain, late, load):
    plant = lag_model([60.0, 10.0], late, gain=2 * gain, noise=0.004)
    run_loop(
        controller, plant, [1.5] * 200 + [0.3] * 100 + [1.2] * 300, load, lambda k, y: y.round(2)
    )
    assert not controller.tripped


def test_without_a_safe_input_a_trip_is_only_reported(caplog):
    servo = kp.Servo(HEATER, [0], **LIMITS)
    _, u = run_loop(servo, HEATER, [0.8] * STEPS, act=from_then_on(lambda k, u: 0 * u))
    assert servo.tripped and u[-1] == 1 and caplog.text.count("has tripped") == 1


def test_the_status_tells_of_limits_reach_and_the_data(controller):
    assert not controller.status
    controller.step([0.0], 3.0)
    assert controller.status == kp.Status.LIMITED | kp.Status.OUT_OF_REACH
    assert "nearest that can be held is 2" in controller.notice
    controller.reset()
    controller.step([2.5], 1.0)
    assert kp.Status.OUTSIDE_DATA in controller.status


@pytest.mark.parametrize("kind, form", FORMS[2:])
def test_a_skipped_sample_is_one_with_no_reading_and_the_input_held(kind, form):
    told, shown = (copy.deepcopy(built(kind, form, 0.0)) for _ in "ab")
    held = [law.step([0.4], 0.41) for law in (told, shown)][0]
    for _ in range(3):
        shown.step([0.0], 0.41, missing=[0], applied=held)
    after = told.step([0.401], 0.41, skipped=3)
    assert 0 < after[0] < 1 and after == pytest.approx(
        shown.step([0.401], 0.41, applied=held), abs=1e-5
    )


def test_retuning_a_running_loop_does_not_bump_it(controller):
    quiet = lag_model([60.0, 10.0], 2, gain=2.0, noise=0.0)

    def sense(k, y):
        changes = {300: {"speed": 0.5}, 320: {"u_max": 0.7}}.get(k)
        return y if changes is None else controller.retune(**changes) or y

    _, u = run_loop(
        controller, quiet, [0.8] * 350 + [1.9] * 100, sense=sense, act=lambda k, u: u + 0.1
    )
    np.testing.assert_allclose(u[290:350], 0.3, atol=2e-3)
    assert u[-1] == pytest.approx(0.7) and u[350:].max() <= 0.7 + 1e-7


def test_a_change_is_saved_whether_retuned_or_assigned(tmp_path):
    mpc = kp.MPC(HEATER, [0], **LIMITS)
    mpc.u_max = 0.4
    mpc.R = 50.0
    mpc.save(tmp_path / "law.npz")
    twin = kp.load_controller(tmp_path / "law.npz")
    assert (twin.u_max.item(), twin.R.item(), twin.Q.item()) == (0.4, 50, mpc.Q.item())
    assert twin.step([0.0], 1.9) == mpc.step([0.0], 1.9) <= 0.4
    for changes, cause in (({"u_min": 2}, "must not exceed"), ({"horizon": 3}, "cannot be")):
        with pytest.raises(kp.SettingError, match=cause):
            mpc.retune(**changes)
    assert mpc.u_min.item() == 0


def test_copies_of_an_mpc_share_no_solver():
    mpc = kp.MPC(exact_model(), [0], 20, 1.0, u_min=-0.3, u_max=0.3, backend="daqp")
    mpc.step([0.0, 0], 2.0)

    def inputs(law, r):
        return [law.step([0.01 * k, 0.0], r * (-1) ** (k // 5)).tolist() for k in range(200)]

    goals, twins = [2.0, -1.0, 0.7], [copy.deepcopy(mpc) for _ in range(3)]
    alone = [inputs(copy.deepcopy(mpc), r) for r in goals]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(inputs, twins, goals)) == alone
    assert len({id(twin.law.backend.solver) for twin in twins}) == 3


def test_ctrl_c_in_osqp_reaches_the_user(monkeypatch):
    caught = SimpleNamespace(info=SimpleNamespace(status="interrupted"))
    monkeypatch.setattr(osqp.OSQP, "solve", lambda *given, **named: caught)
    with pytest.raises(KeyboardInterrupt):
        kp.MPC(exact_model(), [0], 5, 1.0, u_max=0.1).step([0, 0], 2.0)
