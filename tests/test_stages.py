"""The two stages, from the inside."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from koopilot.learning.projector import Projector

import koopilot as kp
from koopilot.data.samples import Samples
from koopilot.learning import stage2
from koopilot.learning.layers import Network, random_layer, tensors
from koopilot.learning.paper.literal import Batch, LiteralTrainer
from koopilot.learning.two_stage import Trainer


@pytest.fixture(scope="module")
def started(data):
    frame = kp.EDMD(degree=1, equilibrium=(0, 0)).fit(data).frame
    trainer = Trainer(Samples.of(data, 0, False), frame, kp.Recipe(iterations=6), False, True, 0)
    net = trainer.first_stage(0, "tanh", 1.0).net
    rows = trainer.scaled.draw(3000, trainer.rng)
    return trainer, net, Projector(net, trainer.scaled, rows, 0, trainer.rng)


def step_of(net, projector):
    return net.regressors(projector.s, projector.v) @ net.K.T


def test_stage_2_starts_at_the_orthogonal_projection_of_stage_1s_features(started):
    _, net, projector = started
    s, v = projector.s, projector.v
    psi = torch.cat([s, v, net.hidden(s) @ net.V.T], dim=1).numpy()
    begun = projector.project(net)
    assert not projector.U.any() and torch.equal(begun.W, net.W)
    expected = psi @ np.linalg.lstsq(psi, projector.change.numpy())[0]
    np.testing.assert_allclose(step_of(begun, projector), expected, atol=1e-9)
    np.testing.assert_allclose(projector.project(begun).K, begun.K, atol=1e-8)


@pytest.mark.parametrize("kind", ["residual", "orthogonal"])
def test_stage_2_lowers_its_loss_and_moves_the_test_functions_unless_held(started, kind):
    trainer, net, projector = started
    recipe = replace(trainer.recipe, test_functions=kind, iterations=8)
    fits = list(
        stage2.iterate(projector.project(net), projector, trainer.scaled, recipe, trainer.rng)
    )
    last, moved = fits[-1].net, fits[-1].projector
    assert fits[-1].loss < fits[0].loss and not torch.equal(last.W, net.W)
    assert bool(moved.U.any()) == (kind == "residual")
    psi = torch.cat([moved.s, moved.v, last.hidden(moved.s) @ last.V.T], dim=1)
    residual = moved.change - step_of(last, moved)
    assert ((psi + moved.t @ moved.U.T).T @ residual).abs().max() < 1e-7
    assert ((psi.T @ residual).abs().max() > 1e-4) == (kind == "residual")


@pytest.mark.parametrize("delays, activation", [(0, "sin"), (2, "tanh"), (1, "swish")])
def test_sensitivities_match_finite_differences(data, delays, activation):
    frame = kp.EDMD(degree=1, delays=delays).fit(data).frame
    rng = np.random.default_rng(0)
    K, start, v = tensors(
        *(0.1 * rng.normal(size=size) for size in ((2, frame.m + 5), (3, frame.m), (3, 6, 1)))
    )
    net = Network(frame, activation, True, random_layer(frame.m, 3, 1.0, rng), K)
    J = net.sensitivities(net.roll(start, v), v, weights=True, start=True)
    (direction,) = tensors(rng.normal(size=J.shape[-1]))
    shift = torch.nn.functional.pad(direction[-2:], (0, frame.m - 2))
    up, down = (net.moved(h * direction[:-2]).roll(start + h * shift, v) for h in (1e-6, -1e-6))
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
