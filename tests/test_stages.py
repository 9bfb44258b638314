"""The two stages, from the inside."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import koopilot as kp
from koopilot.data.samples import Samples
from koopilot.learning.excitation import excitation
from koopilot.learning.memory import as_logged
from koopilot.learning.paper.literal import Batch, LiteralTrainer
from koopilot.learning.preparation import prepare
from koopilot.learning.two_stage.candidates import Design, new_layer
from koopilot.learning.two_stage.setting import Fold, Setting
from koopilot.learning.two_stage.training import Effort, Trainer

FREE_RUN = Effort(49, 5000, 4, filtered=False)


def started(data, **recipe):
    """A trainer, and its fit after stage 1."""
    record, rng = prepare(data, 0, False, (0, 0), mend=False), np.random.default_rng(0)
    recipe = kp.Recipe(iterations=6, hidden=16, instruments=False, **recipe)
    setting = Setting(record, recipe, True, excitation(record), False, False, rng)
    trainer = Trainer(setting, as_logged(record.scaled), Fold(0, 5))
    return trainer, trainer.first_stage(new_layer(trainer, Design("tanh", False)))


def correlations(projector):
    """The largest of the residual's with the test functions, and with the regressors."""
    psi, phi, residual = (one.numpy() for one in projector.tested())
    residual = residual / np.linalg.norm(residual, axis=0)
    return [np.abs(residual.T @ a / np.linalg.norm(a, axis=0)).max() for a in (phi, psi)]


@torch.no_grad()
def test_stage_2_starts_at_the_orthogonal_projection_of_stage_1s_features(data):
    trainer, first = started(data)
    projector = trainer._projector(first.net, 0)
    psi, phi, _ = projector.tested()
    assert torch.equal(phi, psi) and torch.equal(projector.features.layer.W, first.net.layer.W)
    expected = psi.numpy() @ np.linalg.lstsq(psi.numpy(), projector.pairs.change.numpy())[0]
    begun = projector.predictor(first.net)
    np.testing.assert_allclose(begun.change(projector.pairs.w), expected, atol=1e-9)


@torch.no_grad()
def test_stage_2_trains_both_networks_and_its_projection_is_oblique(data):
    trainer, first = started(data)
    *_, last = trainer.second_stage(first, FREE_RUN)
    assert trainer.judged(last).free_error < first.free_error
    assert not torch.equal(last.net.layer.W, first.net.layer.W)
    with_tests, with_regressors = correlations(last.projector)
    assert with_tests < 1e-6 and with_regressors > 1e-2


@torch.no_grad()
def test_with_the_test_functions_held_stage_2_stays_orthogonal(data):
    trainer, first = started(data, test_functions="orthogonal")
    begun = trainer.projected(first)
    *_, last = trainer.second_stage(begun, FREE_RUN)
    assert trainer.judged(last).free_error < begun.free_error
    assert max(correlations(last.projector)) < 1e-6


@torch.no_grad()
def test_the_model_that_is_returned_is_the_projection_of_its_test_functions(model):
    """The residual is taken afresh from the model, in the plant's units."""
    networks, frame = model.networks, model.frame
    assert isinstance(networks.features, torch.nn.Module)
    assert isinstance(networks.test_functions, torch.nn.Module)
    w, change = networks.pairs.w.numpy(), networks.pairs.change.numpy()
    x, u = w[:, :2] * frame.x_scale, w[:, 2:] * frame.u_scale
    residual = change - (model.advance(x, u) - x) / frame.x_scale
    psi, phi, _ = (one.numpy() for one in networks.tested())
    assert np.abs(phi.T @ residual).max() < 1e-4 * np.abs(psi.T @ residual).max()


def test_the_literal_loss_is_the_papers(data):
    record = prepare(data.pieces((i, 0, 50) for i in range(12)), 0, False, (0, 0), mend=False)
    samples, frame = record.samples, record.frame
    trainer = LiteralTrainer(record, kp.Recipe.paper(iterations=5), True, 0)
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
