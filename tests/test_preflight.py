import runpy
from dataclasses import replace

import control
import numpy as np
import pytest
from support import ROOT, exact_model, noisy_model, stepper

import koopilot as kp
from koopilot.control.preflight.check import vetted
from koopilot.model.lifting import Lifting

LIMITS = {"u_min": -1.3, "u_max": 1.3}


def on_the_rig(controller, arm):
    """The steady error and the input's chatter, under noise and a load."""
    rng, x, rows = np.random.default_rng(3), np.zeros(4), []
    for k in range(400):
        u = controller.step(x[0] + 0.005 * rng.normal(), 0.5)
        x = stepper(arm, 0.13 * (k > 200))(x, u)
        rows.append((x[0] - 0.5, u[0]))
    errors, inputs = np.transpose(rows[-70:])
    return np.sqrt(np.mean(errors**2)), np.std(np.diff(inputs)) / 2.6


@pytest.mark.long
@pytest.mark.parametrize(
    "kind, settings, complaint",
    [
        (kp.Servo, {}, ""),
        (kp.MPC, {}, ""),
        (kp.NMPC, {}, ""),
        (kp.PID, {}, ""),
        (kp.MPC, {"filter": False, "R": 0.1}, "of its range in each sample"),
        (kp.Servo, {"Q": 1000, "R": 0.001, "filter": 10}, "of its range in each sample"),
        (kp.MPC, {"offset_free": False}, "off its set point"),
        (kp.Servo, {"filter": 0.003}, "off its set point"),
    ],
)
def test_it_agrees_with_a_noisy_rig(arm, arm_model, kind, settings, complaint):
    controller = kind(arm_model, [0], **settings, **LIMITS)
    verdict, (error, chatter) = vetted(controller, 0.5), on_the_rig(controller, arm)
    assert verdict.passed == (not complaint) == (error < 0.02 and chatter < 0.02)
    assert complaint in verdict.reason
    if verdict.passed:
        assert verdict.chatter == pytest.approx(chatter, rel=0.5) and verdict.gain_margin > 1.2


@pytest.mark.parametrize("moves, passes", [(0.0165, True), (0.0195, False)])
def test_chatter_needs_room_below_its_mark(moves, passes):
    """On a slow plant, a gain k turns noise of deviation s into moves of k s √2."""
    model = noisy_model(np.array([[0.99]]), np.array([[0.01]]), 0.002)
    gains = {"kp": 2 * moves / (0.002 * np.sqrt(2)), "ki": 2}
    verdict = vetted(kp.PID(model, [0], gains=gains, u_min=-1, u_max=1), 0.1)
    assert verdict.chatter == pytest.approx(moves, rel=0.1) and verdict.passed == passes


def test_a_second_fit_that_disagrees_fails_a_design():
    model = noisy_model(np.array([[0.9]]), np.array([[0.1]]), 0.002)
    assert kp.preflight(kp.Servo(model, [0]), 0.2).passed
    doubted = replace(model, second=replace(model, B=-model.B))
    assert "second fit" in kp.preflight(kp.Servo(doubted, [0]), 0.2).reason


@pytest.mark.parametrize("pole", [0.9, 1.1])
def test_the_margins_of_a_first_order_loop_match_their_closed_forms(pole):
    lqr = kp.LQR(exact_model([[pole]], [[0.1]]), 4.0, 1.0)
    k, verdict = 0.1 * lqr.K.item(), kp.preflight(lqr)
    falling = k / (pole - 1) if pole > 1 else np.inf
    assert verdict.gain_margin == pytest.approx(min((1 + pole) / k, falling), rel=0.02)
    _, phase, _, crossover = control.margin(control.tf([k], [1, -pole], 0.1))
    assert verdict.delay_margin == pytest.approx(np.radians(phase) / crossover, rel=0.03)


@pytest.mark.parametrize(
    "gains, complaint",
    [({"kp": 16, "ki": 0.1}, "gain margin is only"), ({"kp": 22, "ki": 0.1}, "is unstable")],
)
def test_a_thin_margin_fails_with_a_remedy(gains, complaint):
    """x+ = 0.9 x + 0.1 u is unstable from a gain of 19 on, less the integral's half."""
    model = replace(noisy_model(np.array([[0.9]]), np.array([[0.1]])), noise=np.zeros(1))
    verdict = kp.preflight(kp.PID(model, [0], gains=gains), 0.1)
    assert complaint in verdict.reason and verdict.reason.endswith(verdict.remedy)
    assert not verdict.passed and "`gains=None`" in verdict.remedy
    assert kp.preflight(kp.PID(model, [0], gains=None), 0.1).passed


def test_no_setting_is_offered_where_none_passes():
    """No speed keeps a noisy loop within a tolerance that is far below its noise."""
    model = noisy_model(np.array([[0.9]]), np.array([[0.1]]), 0.02)
    verdict = kp.preflight(kp.PID(model, [0]), 0.1, tolerance=1e-5)
    assert "off its set point" in verdict.reason and not verdict.remedy


def test_a_loop_that_is_sound_at_its_set_point_fails_elsewhere_in_the_range():
    """x+ = 0.5 x + 0.2 u + 0.3 tanh(3 u - 1.5) has five times the gain at u = 0.5."""
    g = Lifting.plain("tanh", np.array([[0.0], [3.0]]), np.array([-1.5])).about(np.zeros(2))
    plain = noisy_model(np.array([[0.5]]), np.array([[0.2]]))
    model = replace(plain, lifting=g, A=np.array([[0.5, 0.3], [0, 0]]), B=np.array([[0.2], [0]]))
    model = replace(model, frame=replace(model.frame, starts=np.linspace(-0.5, 1.1, 64)[:, None]))
    verdict = kp.preflight(kp.PID(model, [0], gains={"kp": 1.5, "ki": 0.2}), -0.3)
    assert (
        verdict.settled_share == 1 and verdict.gain_margin < 1.3 and "at x1 = 0." in verdict.reason
    )


@pytest.mark.long
def test_the_example_goes_from_the_log_to_the_loop(fit_once, monkeypatch, capsys):
    monkeypatch.setattr(kp.Oblique, "fit", fit_once)
    runpy.run_path(str(ROOT / "examples/log_to_loop.py"), run_name="__main__")
    said = capsys.readouterr().out
    ends = [float(line.split()[-2]) for line in said.splitlines()[-3:]]
    assert "check: passed" in said
    np.testing.assert_allclose(ends, [0.7, -0.4, -0.4], atol=0.015)
