"""The two stages, from the inside."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import koopilot as kp
from koopilot.data.samples import Samples
from koopilot.learning.excitation import excitation
from koopilot.learning.layers import in_float64
from koopilot.learning.paper.literal import Batch, LiteralTrainer
from koopilot.learning.preparation import prepare
from koopilot.learning.structure import Fold, as_logged
from koopilot.learning.two_stage import families, networks, recurrence, stage2
from koopilot.learning.two_stage.loss import Evaluation, correlation_time
from koopilot.learning.two_stage.problem import Problem, Split
from koopilot.learning.two_stage.projector import Projector, independent_steps

FREE_RUN = stage2.Descent(False, 1, 3000, 6)


@pytest.fixture
def float64():
    with in_float64():
        yield


@pytest.fixture(scope="module")
def noisy(plant):
    return plant.simulate(100, 50, noise=0.1, seed=3)


def started(data, **recipe):
    """A fit after stage 1."""
    record, rng = prepare(data, 0, False, (0, 0), impute=False), np.random.default_rng(0)
    problem = Problem(
        record, kp.Recipe(iterations=6, hidden=8, **recipe), True, excitation(record), rng
    )
    split = Split(problem, as_logged(record.scaled), Fold(0, 5))
    return families.shared_network(families.Design("tanh", False), split)


def operator_along(fit, tests=None):
    """The projection along these test functions, or along ψ, worked out afresh in NumPy."""
    w, change, seen = fit.projector.pairs
    phi = (w if tests is None else tests(seen)).detach().numpy()
    left = (change - fit.net.layer(w[:, :2]) @ fit.net.V.T).detach().numpy()
    return np.linalg.solve(phi.T @ w.numpy(), phi.T @ left).T


def true_error(fit, plant):
    test = plant.simulate(20, 50, seed=9)
    frame = fit.split.problem.record.frame
    x, u = np.array(test.states) / frame.x_scale, np.array(test.inputs) / frame.u_scale
    return np.std(recurrence.free_run(fit.net, x[:, 0], u) - x)


def test_stage_2_starts_at_the_orthogonal_projection(noisy, float64):
    first = started(noisy)
    np.testing.assert_allclose(first.net.K[:, :3], operator_along(first), atol=1e-9)


def test_learned_test_functions_remove_the_bias_that_the_orthogonal_projection_keeps(
    noisy, plant, float64
):
    longer = FREE_RUN._replace(iterations=15)
    *_, oblique = stage2.iterates(started(noisy), longer)
    *_, orthogonal = stage2.iterates(started(noisy, test_functions="orthogonal"), longer)
    operator, tests = oblique.net.K[:, :3].detach(), oblique.projector.test_functions
    np.testing.assert_allclose(operator, operator_along(oblique, tests), atol=1e-7)
    assert np.abs(operator.numpy() - operator_along(oblique)).max() > 3e-3
    np.testing.assert_allclose(
        orthogonal.net.K[:, :3].detach(), operator_along(orthogonal), atol=1e-9
    )
    assert true_error(oblique, plant) < true_error(orthogonal, plant) / 2


def test_the_operator_moves_only_by_a_step_in_the_networks(noisy, float64, monkeypatch):
    """With no derivative by their weights, the built-in test functions stay where they began."""
    slopes = Projector._by_test_functions
    monkeypatch.setattr(Projector, "_by_test_functions", lambda self: 0 * slopes(self))
    *_, last = stage2.iterates(started(noisy), FREE_RUN)
    assert not last.projector.test_functions.U.any()
    np.testing.assert_allclose(last.net.K[:, :3].detach(), operator_along(last), atol=1e-9)


def test_the_gradient_that_reaches_both_networks_is_the_losss(noisy, float64):
    """Against finite differences, with the projection solved anew at each point."""
    *_, fit = stage2.iterates(started(noisy), FREE_RUN._replace(iterations=1))
    at = stage2.evaluation(fit, FREE_RUN._replace(rows=500))
    at = Evaluation(replace(at.loss, starts=False), at.net, at.start)
    gradient = stage2.Iterate(at, fit.projector).linearise().gradient
    on_tests = fit.projector.jacobians(torch.zeros(24, dtype=bool), torch.zeros(2, 8, dtype=bool))
    directions = independent_steps(on_tests.flatten(0, 1))[0]
    sizes = fit.net.layer.W.numel(), fit.net.V.numel(), directions.shape[1]

    def loss(theta):
        dW, dV, steps = theta.split(sizes)
        K = fit.net.K + torch.nn.functional.pad(dV.view_as(fit.net.V), (3, 0))
        like = replace(fit.net, layer=networks.moved(fit.net.layer, dW), K=K)
        moved = fit.projector.moved(like, directions @ steps)
        return Evaluation(at.loss, moved.predictor, at.start).value

    for part in torch.arange(sum(sizes)).split(sizes):
        direction = torch.zeros(sum(sizes))
        direction[part] = 1e-6 * gradient[part] / gradient[part].norm()
        expected = (loss(direction) - loss(-direction)) / 4
        assert (gradient @ direction).item() == pytest.approx(expected, rel=1e-3)


def test_the_model_that_is_returned_is_the_projection_along_its_test_functions(noisy):
    recipe = kp.Recipe(hidden=8, restarts=1, iterations=10, instruments=False)
    model = kp.Oblique(equilibrium=(0, 0), recipe=recipe).fit(noisy)
    trained, frame = model.networks, model.frame
    w, change = trained.pairs.w.numpy(), trained.pairs.change.numpy()
    x, u = w[:, :2] * frame.x_scale, w[:, 2:] * frame.u_scale
    residual = change - (model.advance(x, u) - x) / frame.x_scale
    phi = trained.test_functions(trained.pairs.w).detach().numpy()
    assert np.abs(phi.T @ residual).max() < 1e-4 * np.abs(w.T @ residual).max()


def test_the_literal_loss_is_the_papers(data):
    record = prepare(data.pieces((i, 0, 50) for i in range(12)), 0, False, (0, 0), impute=False)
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


@pytest.mark.parametrize("pole", [0, 0.9, -0.9])
def test_drifting_errors_count_for_as_few_readings_as_bartlett_says(pole):
    errors = lfilter([1], [1, -pole], np.random.default_rng(0).normal(size=(100, 500, 1)), axis=1)
    errors[:, 400:] = np.nan  # past the end of each window
    batch = recurrence.Batch(torch.zeros(100, 500, 1), torch.zeros(100, 500, 1), np.full(100, 400))
    found = correlation_time(torch.tensor(errors / 10), batch)
    assert found == pytest.approx((1 + pole**2) / (1 - pole**2), rel=0.1)
