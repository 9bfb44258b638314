"""What a network does beyond its data."""

from dataclasses import replace

import numpy as np
import pytest
from support import exact_model

from koopilot.learning.two_stage.extrapolation import bounded
from koopilot.model.lifting import Lifting

VISITED = np.random.default_rng(0).uniform(-1, 1, (500, 2))


def lag_with_a_rise(at):
    """x+ - x = (u - x) / 2, plus a step of 1.5 where x passes `at`. Past it x rests at 3."""
    rise = Lifting.plain("tanh", np.array([[30.0], [0.0]]), np.array([-30.0 * at]))
    change = replace(rise, V=0.75 * rise.V).plus(np.array([[-0.5], [0.5]]), 0.75)
    return change, bounded(change, exact_model([[0.5]], [[0.5]]).frame, VISITED, 0.5)


def test_a_steady_state_that_is_made_up_beyond_the_data_catches_no_run():
    change, kept = lag_with_a_rise(at=1.4)
    x = y = np.linspace(1.5, 10, 20)[:, None]
    for _ in range(50):
        x, y = x + change(np.c_[x, 0 * x]), y + kept(np.c_[y, 0 * y])
    assert x == pytest.approx(3, abs=1e-6) and y == pytest.approx(0, abs=1e-6)
    assert kept.bounds.high[0] == pytest.approx(1.25, abs=0.02)  # and no nearer than it takes
    np.testing.assert_allclose(kept(VISITED), change(VISITED))


def test_a_network_that_catches_none_is_trusted_for_half_the_range_beyond_the_data():
    bounds = lag_with_a_rise(at=2.5)[1].bounds
    np.testing.assert_allclose([bounds.low, bounds.high], [[-2, -2], [2, 2]], atol=0.03)
