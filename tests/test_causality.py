"""Feedback and feedthrough are told apart, on logs whose wiring is known."""

import numpy as np
import pytest
from scipy.signal import lfilter
from support import problem_of

import koopilot as kp

NEITHER, FEEDBACK, FEEDTHROUGH = (False, False), (True, False), (False, True)
ROWS = 1500


def found(y, u):
    excitation = problem_of(kp.Trajectories(y, u, 1.0)).excitation
    return excitation.feedback, excitation.feedthrough


def steps(rng, hold):
    return rng.uniform(-1, 1, ROWS + 1)[np.cumsum(rng.random(ROWS) < 1 / hold)]


def in_a_loop(pole, gain, dither, load, noise):
    """x+ = pole x + 0.1 (u + load), under u = dither - gain y."""
    x = lfilter([0, 0.1], [1, 0.1 * gain - pole], dither + load - gain * noise)
    return x + noise, dither - gain * (x + noise)


@pytest.mark.parametrize("hold", [3, 5, 20])
@pytest.mark.parametrize("pole", [0.9, 1.05])
def test_a_controller_is_seen_behind_a_dither_that_steps_often(pole, hold):
    rng = np.random.default_rng(hold)
    y, u = in_a_loop(pole, 2, steps(rng, hold), 0, 0.002 * rng.normal(size=ROWS))
    assert found(y, u) == FEEDBACK


@pytest.mark.parametrize("hold", [1, 2, 3, 5, 20])
def test_such_steps_alone_are_no_controller(hold):
    rng = np.random.default_rng(hold)
    u = steps(rng, hold)
    assert found(lfilter([0, 0.1], [1, -0.9], u) + 0.002 * rng.normal(size=ROWS), u) == NEITHER


@pytest.mark.parametrize("gain", [1, -1])
@pytest.mark.parametrize("pole", [0.5, 0.8, 0.95])
def test_a_lag_whose_input_is_logged_a_row_late_has_feedthrough(pole, gain):
    u, load = np.random.default_rng(0).normal(size=(2, ROWS))
    assert found(lfilter([gain], [1, -pole], u + 0.1 * load), u) == FEEDTHROUGH


@pytest.mark.parametrize("seed", range(4))
def test_a_gentle_controller_under_a_white_dither_is_no_feedthrough(seed):
    dither, load, noise = np.random.default_rng(seed).normal(size=(3, ROWS))
    load = lfilter([0.1], [1, -0.95], load)
    assert found(*in_a_loop(0.95, 3, dither, load, 0.07 * noise)) == FEEDBACK


@pytest.mark.parametrize("top", [0.7, 0.8, 0.9])
def test_the_trace_of_a_band_limited_input_is_no_controller(top):
    rng, f = np.random.default_rng(0), 2 * np.fft.rfftfreq(ROWS)
    spectrum = (f > 0) * (f < top) * np.exp(2j * np.pi * rng.random(len(f)))
    resonance = np.exp(-0.3j * np.pi * f) / (1 + 0.2j * f / 0.3 - (f / 0.3) ** 2)
    y, u = (np.fft.irfft(one) for one in (resonance * spectrum, spectrum))
    noises = 1e-3 * u.std() * rng.normal(size=(2, ROWS))
    assert found(y + noises[0], u + noises[1]) == FEEDTHROUGH


def test_the_model_of_a_log_with_a_late_input_predicts_a_fresh_one():
    u, fresh, load = np.random.default_rng(1).normal(size=(3, 600))
    y, truth = lfilter([1], [1, -0.8], [u + 0.1 * load, fresh])
    model = kp.Oblique(delays="auto", recipe=kp.Recipe(hidden=0)).fit(kp.Trajectories(y, u, 1.0))
    predicted = model.predict(truth[:20], fresh)[: len(truth), 0]
    assert np.std(predicted - truth) < 0.05 * truth.std()
