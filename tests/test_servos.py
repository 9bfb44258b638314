"""Position servos with friction, logged under their own controllers along a smooth path."""

import sys

import numpy as np
import pytest
from scipy.signal import lfilter
from support import ROOT, problem_of

import koopilot as kp
from koopilot.learning.layers import in_float64
from koopilot.learning.linear.mass import as_a_mass
from koopilot.learning.linear.process import Process
from koopilot.learning.structure import as_logged
from koopilot.learning.two_stage import entries, findings, stage2

sys.path.insert(0, str(ROOT / "scripts"))
from servo_population import Servo

SERVO = Servo(
    lag=80, coulomb=0.8, stribeck=0, creep=0.05, offset=0.1, softness=0, delay=2, cogging=0, load=0,
    step=0.005,
)  # fmt: skip


def logged(servo=SERVO, rows=3000, periods=(90, 47)):
    k = np.arange(rows)
    speeds = 0.6 * np.sin(k / periods[0]) + 0.3 * np.sin(k / periods[1])
    return kp.Trajectories(*servo.follow(speeds, 0 * k, 0 * k), 1.0)


@pytest.mark.parametrize("step", [0.005, 0.01, 0.02, 0.04])
@pytest.mark.parametrize("delay", [0, 2])
def test_a_stiff_controller_is_not_taken_for_feedthrough(step, delay):
    found = problem_of(logged(SERVO._replace(step=step, delay=delay))).excitation
    assert found.feedback and not found.feedthrough


@pytest.mark.parametrize("poles", [[0.7], [0.9 + 0.3j, 0.9 - 0.3j, 0.6 + 0.6j, 0.6 - 0.6j]])
def test_feedthrough_that_sets_a_clean_reading_is_not_taken_for_a_controller(poles):
    u, noise = np.random.default_rng(0).normal(size=(2, 1000))
    y = lfilter([0.5, 0.3], np.poly(poles).real, u) + 0.01 * noise
    found = problem_of(kp.Trajectories(y, u, 1.0)).excitation
    assert found.feedthrough and not found.feedback


def test_the_hidden_state_of_a_mass_shows_the_true_friction():
    data = logged()
    position, drive = data.states[0][:, 0], data.inputs[0][:, 0]
    hidden = as_a_mass(Process(problem_of(data).record, 0)).samples.x[:-1, 1]
    speed = hidden * np.diff(position).std() / hidden.std()
    speed += np.diff(position).mean() - speed.mean()
    force = drive[: len(speed) - 1 - SERVO.delay] - SERVO.lag * np.diff(speed)[SERVO.delay :]
    v = speed[SERVO.delay : -1]
    friction = v + SERVO.coulomb * np.tanh(v / SERVO.creep) + SERVO.offset
    assert np.median(np.abs(force - friction)) < 0.1 * SERVO.coulomb


@pytest.mark.parametrize("delay", [0, 1, 3, 4])
def test_the_drives_delay_is_found_in_spite_of_friction(delay):
    record = problem_of(logged(SERVO._replace(delay=delay))).record
    assert as_a_mass(Process(record, 0)).dead_time == delay


def test_a_slow_plant_is_trained_on_all_its_moves():
    problem = problem_of(logged(rows=20_000, periods=(900, 470)))
    with in_float64():
        fit = entries.linear(problem, as_logged(problem.record.scaled)).fits[0]
    descent = stage2.affordable(fit, stage2.Descent(False, 1, 3000, 10), fit.prior.size)
    assert descent.rows >= len(fit.split.training)


@pytest.mark.long
def test_a_servo_is_predicted_along_another_path_and_beyond_its_travel():
    model = kp.Oblique(delays="auto").fit(logged())
    other = logged(periods=(110, 61))
    position, drive = other.states[0], other.inputs[0]
    predicted = model.predict(position[:20], drive[: len(position) - 1])
    assert np.sqrt(np.mean((predicted - position) ** 2)) < 0.05 * position.std()
    assert abs(sum(model.frame.dead_times) - SERVO.delay) <= 1


@pytest.mark.parametrize("pole, radius", [(1.0, None), (0.9, 0.8)])
def test_a_model_that_integrates_is_not_taken_for_stable(pole, radius):
    u = np.random.default_rng(0).normal(size=500)
    problem = problem_of(kp.Trajectories(lfilter([0, 1], [1, -pole], u), u, 1.0))
    with in_float64():
        candidate = entries.linear(problem, as_logged(problem.record.scaled))
        assert findings.if_stable(candidate, 0.8) == radius
