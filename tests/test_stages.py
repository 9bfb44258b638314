"""The two stages, from the inside."""

from dataclasses import replace

import numpy as np
import pytest

import koopilot as kp
from koopilot.data.samples import Samples
from koopilot.learning.assembly import standardised
from koopilot.learning.paper.literal import Batch, LiteralTrainer
from koopilot.learning.two_stage import memory
from koopilot.learning.two_stage.network import Network, random_layer
from koopilot.learning.two_stage.projector import Projector
from koopilot.learning.two_stage.training import Effort
from koopilot.learning.two_stage.workshop import Workshop


def started(data, **recipe):
    frame = kp.EDMD(degree=1, equilibrium=(0, 0)).fit(data).frame
    scaled = standardised(Samples.of(data, 0, False), frame)
    shop = Workshop(scaled, kp.Recipe(iterations=6, **recipe), False, True, 0)
    trainer = shop.trainer(memory.given(scaled, frame.unitless()), 0)
    fit = trainer.first_stage("tanh", 16, 2, half=True)
    return trainer, fit, Projector(fit.net, scaled, scaled.draw(3000, shop.rng), 0, shop.rng)


def step_of(net, projector):
    return net.regressors(projector.w) @ net.K.T


def test_stage_2_starts_at_the_orthogonal_projection_of_stage_1s_features(data):
    _, fit, projector = started(data)
    psi = np.c_[projector.w, fit.net.hidden(projector.w) @ fit.net.V.T]
    begun = projector.project(fit.net)
    assert np.array_equal(begun.W, fit.net.W)
    expected = psi @ np.linalg.lstsq(psi, projector.change)[0]
    np.testing.assert_allclose(step_of(begun, projector), expected, atol=1e-9)
    np.testing.assert_allclose(projector.project(begun).K, begun.K, atol=1e-8)


def test_stage_2s_operator_is_an_oblique_projection_and_not_an_orthogonal_one(data):
    trainer, first, projector = started(data)
    *_, last = trainer.second_stage(first, Effort(49, 5000, 4))
    assert last.error < first.error and not np.array_equal(last.net.W, first.net.W)
    moved, net = projector.follow(last.net)
    np.testing.assert_allclose(step_of(net, moved), step_of(last.net, moved), atol=1e-7)
    psi, residual = moved.functions(net)[0], moved.change - step_of(net, moved)
    assert np.abs((psi + moved.t @ moved.U.T).T @ residual).max() < 1e-7
    assert np.abs(psi.T @ residual).max() > 1e-4


def test_with_the_test_functions_held_stage_2_stays_orthogonal(data, monkeypatch):
    trainer, first, projector = started(data, test_functions="orthogonal")
    monkeypatch.setattr(trainer, "_projector", lambda net, lag: projector)
    begun = trainer.projected(first)
    *_, last = trainer.second_stage(begun, Effort(49, 5000, 4))
    residual = projector.change - step_of(last.net, projector)
    assert last.error < begun.error
    assert np.abs(projector.functions(last.net)[0].T @ residual).max() < 1e-7


@pytest.mark.parametrize(
    "delays, hidden, activation, inputs",
    [(0, 0, "sin", 0), (2, 0, "tanh", 1), (1, 0, "swish", 0), (0, 3, "tanh", 1)],
)
def test_sensitivities_match_finite_differences(data, delays, hidden, activation, inputs):
    frame = replace(kp.EDMD(degree=1, delays=delays).fit(data).frame, hidden=hidden)
    rng, order = np.random.default_rng(0), frame.order
    K, start, v = (
        0.1 * rng.normal(size=size) for size in ((order, frame.m + 5), (3, frame.m), (3, 6, 1))
    )
    net = Network(frame, activation, True, random_layer(frame.m + inputs, 3, 1.0, rng), K)
    states = net.roll(start, v)
    change = net.regressors(np.c_[start, v[:, 0]]) @ K.T
    np.testing.assert_allclose(states[:, 1], frame.shift(start, start[:, :order] + change, v[:, 0]))
    J = net.sensitivities(states, v, 2, starts=True)
    direction = rng.normal(size=J.shape[-1])
    shift = np.pad(direction[-order:], (0, frame.m - order))
    up, down = (net.moved(h * direction[:-order]).roll(start + h * shift, v) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(J @ direction, (up - down)[:, 1:, :2] / 2e-6, atol=1e-7)


def test_the_literal_loss_is_the_papers(data):
    frame = kp.EDMD(degree=1, equilibrium=(0, 0)).fit(data).frame
    samples = Samples.of(data.pieces((i, 0, 50) for i in range(12)), 0, False)
    trainer = LiteralTrainer(samples, frame, kp.Recipe.paper(), False, True, 0)
    scaled = replace(samples, x=samples.x / frame.x_scale, u=samples.u / frame.u_scale)
    batch = Batch(scaled, None, trainer.rng)
    trainer._start_tests(batch)
    model, (x, u, y) = trainer._model(batch), samples.pairs(samples.rows())
    miss = model.lift(y) - model.lift(x) @ model.A.T - u @ model.B.T
    expected = (np.sum(miss**2) + np.sum(miss[:, :2] ** 2)) / len(x)
    assert trainer.loss(batch).item() == pytest.approx(expected, rel=1e-6)
    assert trainer.tests[1].shape == (4, 11)  # four test functions of ten neurons


def test_the_literal_model_is_the_one_that_was_trained(data):
    """Its loss on all the data is near that on its sample, as no other projection's would be."""
    recipe = kp.Recipe.paper(pairs=1500, iterations=300)
    model = kp.Oblique(equilibrium=(0, 0), recipe=recipe, seed=1).fit(data)
    samples = Samples.of(data, 0, False)
    x, u, y = samples.pairs(samples.rows())
    squares = np.sum((model.advance(x, u) - y) ** 2, axis=1)
    assert np.median(squares) < model.training.losses["stage2"][-1]
