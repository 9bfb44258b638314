"""A few hundred samples: the prior, the folds, and raw delays as a rival to hidden states."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import closed_loop

import koopilot as kp
from koopilot.data.samples import Samples
from koopilot.learning.two_stage import memory
from koopilot.learning.two_stage.candidate import trained_together
from koopilot.learning.two_stage.prior import determined
from koopilot.learning.two_stage.training import Fit
from koopilot.learning.two_stage.workshop import MOST_WEIGHTS, Workshop


def valve(u, pushes):
    """A resonance behind a valve that opens one way only."""
    y = np.zeros(len(u))
    for k in range(2, len(u)):
        y[k] = 1.6 * y[k - 1] - 0.8 * y[k - 2] + 0.2 * max(u[k - 1], 0) + pushes[k]
    return y


def test_a_short_disturbed_record_keeps_its_nonlinearity_and_can_be_steered():
    rng = np.random.default_rng(0)
    u, fresh = rng.uniform(-1, 1, (2, 100)).repeat(5, axis=1)
    data = kp.Trajectories(valve(u, 0.03 * rng.normal(size=500)), u, 1.0)
    model = kp.Oblique(delays="auto", recipe=kp.Recipe(hidden=8, restarts=1)).fit(data)
    truth = valve(fresh, np.zeros(500))
    ours, linear = (
        np.std(one.predict(truth[:10], fresh[:-1])[:, 0] - truth) for one in (model, model.linear)
    )
    assert model.frame.delays and ours < linear / 2

    past = [0.0]

    def step(y, u):
        past.append(y[0])
        return 1.6 * y - 0.8 * past[-2] + 0.2 * np.maximum(u, 0)

    y, _ = closed_loop(kp.MPC(model, [0], u_min=-1, u_max=1), step, [0.0], 200, 0.5)
    assert y[-20:, 0] == pytest.approx(0.5, abs=0.01)


def test_the_weights_that_the_data_decide_are_the_ridges_degrees_of_freedom():
    rng = np.random.default_rng(0)
    X, penalty = rng.normal(size=(20, 6)) * np.logspace(1, -3, 6), rng.uniform(0.1, 1, 6)
    smoother = X @ np.linalg.solve(X.T @ X + np.diag(penalty), X.T)
    assert determined(X.T @ X, penalty) == pytest.approx(np.trace(smoother))


def test_the_folds_stop_at_the_same_iterate():
    def fit(error):
        return Fit(None, None, None, error)

    def trainer(*errors):
        return SimpleNamespace(second_stage=lambda *_: map(fit, errors))

    trainers = [trainer(0.1, 0.3, 0.9), trainer(0.9, 0.3, 0.1), trainer(0.5)]
    kept = trained_together(trainers, (fit(1.0),) * 3, [None])
    assert [one.error for one in kept] == [0.3, 0.3, 0.5]


def test_delays_that_the_search_proposes_never_make_a_network_too_large():
    rng = np.random.default_rng(0)
    data = kp.Trajectories(rng.normal(size=(2000, 12)), rng.normal(size=(2000, 4)), 1.0)
    samples, frame = Samples.of(data, 0, False), kp.EDMD(degree=1).fit(data).frame
    recent = memory.recent(samples, frame.unitless(), 8)
    assert np.array_equal(recent.samples.spans, Samples.of(data, 8, False).spans)
    shop = Workshop(samples, kp.Recipe(), True, False, 0)
    net = shop.awakened(shop.linear(recent), "swish", True).fits[0].net
    assert len(net.W) and len(net.weights) <= MOST_WEIGHTS
