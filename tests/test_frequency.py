"""The loop analysis, against python-control and against simulation."""

import control
import numpy as np
import pytest

from koopilot.control.frequency import Band, ClosedLoop, Feedback, Process


def random_loop(seed, size):
    """A plant that may be unstable, under a proportional and integral gain that may not hold it."""
    rng = np.random.default_rng(seed)
    A = np.diag(rng.uniform(0.5, 1.03, 4)) + 0.04 * rng.normal(size=(4, 4))
    B = np.eye(4, size) * 0.2 + 0.03 * rng.normal(size=(4, size))
    kp, ki = np.diag(10 ** rng.uniform(-0.5, 1.1, size)), np.diag(10 ** rng.uniform(-2, -0.5, size))
    plant = control.ss(A, B, np.eye(size, 4), 0, dt=1)
    law = control.ss(np.eye(size), np.eye(size), ki, kp + ki, dt=1)
    band = Band(np.linalg.eigvals(A), per_decade=100)
    N = (kp[..., None] * band.difference + ki[..., None])[:, :, None]
    feedback = Feedback(np.eye(size)[..., None, None] * band.difference, N, N)
    return plant, law, ClosedLoop(band, Process.of(band, A, B, size), feedback)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_stability_errors_and_chatter_are_those_of_the_closed_loop(size):
    verdicts, track, ones = [], np.arange(size), np.ones(size)
    for seed in range(25):
        plant, law, loop = random_loop(seed, size)
        loaded = control.feedback(plant, law)
        radius = np.abs(loaded.poles()).max()
        verdicts.append(radius < 1)
        assert loop.stable.item() == verdicts[-1]
        if not 0.9 < radius < 0.99:
            continue
        steps = np.arange(1500)
        load_error = np.abs(control.step_response(loaded, steps).outputs).sum()
        assert loop.load_error(track, ones).item() == pytest.approx(load_error, rel=0.05)
        inputs = control.impulse_response(
            control.feedback(law, plant), steps, squeeze=False
        ).outputs
        chatter = np.sqrt(np.sum(np.diff(inputs, prepend=0) ** 2, axis=(1, 2))).max()
        assert loop.chatter(ones, ones).item() == pytest.approx(chatter, rel=0.01)
    assert 3 < sum(verdicts) < 25


def test_the_peak_sensitivity_is_one_over_the_stability_margin():
    plant, law, loop = next(one for seed in range(9) if (one := random_loop(seed, 1))[2].stable)
    response = (law * plant).frequency_response(np.geomspace(1e-3, 3.14, 5000)).complex
    peak = np.maximum(np.abs(1 / (1 + response)), np.abs(response / (1 + response))).max()
    assert loop.peak.item() == pytest.approx(peak, rel=2e-3)
