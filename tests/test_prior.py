"""The prior that the data choose: which signals matter, and a machine from seconds of data."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from support import problem_of

import koopilot as kp
from koopilot.learning.layers import in_float64
from koopilot.learning.structure import as_logged
from koopilot.learning.two_stage import entries, halving, relevance
from koopilot.learning.two_stage.conversion import as_model

EVERY = np.ones(4, bool)


def test_the_marginal_likelihood_and_its_slope():
    rng = np.random.default_rng(0)
    q, step, logarithms = rng.normal(size=(30, 2)), rng.normal(size=30), rng.normal(size=6)

    def expected(logarithms):
        linear, curved, (size, noise) = np.exp(logarithms).reshape(3, 2)
        bends = size * np.exp(-((q[:, None] - q) ** 2) @ curved / 2)
        covariance = 1 + q * linear @ q.T + bends + noise * np.eye(30)
        return -scipy.stats.multivariate_normal(cov=covariance).logpdf(step) - 15 * np.log(
            2 * np.pi
        )

    linear, curved, rest = np.exp(logarithms).reshape(3, 2)
    value, slopes = relevance._surprise(q, step, relevance.Relevance(linear, curved, *rest))
    differences = [
        (expected(logarithms + h) - expected(logarithms - h)) / 2e-6 for h in 1e-6 * np.eye(6)
    ]
    assert value == pytest.approx(expected(logarithms))
    np.testing.assert_allclose(np.hstack(slopes), differences, rtol=1e-5)


def test_signals_are_sorted_into_curved_straight_and_irrelevant():
    rng = np.random.default_rng(0)
    q = rng.normal(size=(200, 4))
    step = np.sin(2 * q[:, 0]) + 0.7 * q[:, 1] + 0.05 * rng.normal(size=200)
    found = relevance.relevance(q, step, np.arange(4), EVERY, EVERY)
    assert (found.curved > 0).tolist() == [True, False, False, False]
    assert (found.linear[1:] > 0).tolist() == [True, False, False]
    assert np.sqrt(found.noise) == pytest.approx(0.05, rel=0.2)


def test_an_effect_by_way_of_another_state_is_kept_though_one_step_hides_it_in_noise():
    """A mass behind a lag. Within a sample, the force's state moves the position by about dt²/2."""
    continuous = np.array([[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, -1, 1], [0, 0, 0, 0]])
    truth, rng = scipy.linalg.expm(0.1 * continuous)[:3], np.random.default_rng(0)
    x, u = [rng.normal(size=(40, 3))], 3 * rng.normal(size=(30, 40, 1))
    for row in u:
        x.append(np.c_[x[-1], row] @ truth.T)
    y = np.swapaxes(x + 0.03 * rng.normal(size=np.shape(x)), 0, 1)
    problem = problem_of(kp.Trajectories(list(y), list(u.swapaxes(0, 1)), 0.1))
    with in_float64():
        (sparse,) = entries.sparse(problem, as_logged(problem.record.rounded))
        fit = halving.on_all_data(halving.trained(sparse, halving.TRAINING)).fits[0]
    A = as_model(fit, None).linearisation[0]
    assert A[0, 2] == pytest.approx(truth[0, 2], rel=0.4)
    assert A[:, 0] == pytest.approx([1, 0, 0], abs=1e-12)  # the position still does not matter


def test_the_last_fit_of_a_sparse_network_finds_a_curve_that_its_folds_missed():
    def step(x, u):
        return np.tanh(x) * np.exp(-(u**2)) + np.tanh(x + u)

    x, u = np.random.default_rng(0).uniform(-2, 2, (2, 120, 1, 1))
    problem = problem_of(kp.Trajectories(list(np.hstack([x, step(x, u)])), list(u), 1.0))
    structure = as_logged(problem.record.rounded)
    with in_float64():
        (sparse,) = entries.sparse(problem, structure)
        straight = replace(sparse, fits=entries.linear(problem, structure).fits)
        model = as_model(halving.on_all_data(straight).fits[0], None)
    fresh = np.random.default_rng(1).uniform(-1.8, 1.8, (50, 2))
    assert np.std([model.predict([x], [[u]])[-1] - step(x, u) for x, u in fresh]) < 0.02


def quadrotor(x, u):
    lift = (u[0] + u[1]) / 0.6
    return [*x[3:], -lift * np.sin(x[2]), lift * np.cos(x[2]) - 9.81, 15 * (u[1] - u[0])]


@pytest.fixture(scope="module")
def flown():
    plant = kp.Plant(quadrotor, 0.05, [2, 2, 1, 3, 3, 4], [2.5] * 2, equilibrium=(0, 2.943))
    data = plant.simulate(25, 12, noise=0.003, hold=2)
    return plant, data, kp.Oblique().fit(data)


def test_a_quadrotor_is_learned_from_300_samples_and_holds_far_from_where_it_flew(flown):
    plant, data, model = flown
    test, elsewhere = plant.simulate(50, 11, hold=2, seed=1), np.array([30, -30, 0, 0, 0, 0])

    def error(model, shift=0):
        runs = zip(test.states, test.inputs, strict=True)
        return np.std([model.predict(x[0] + shift, u)[-1] - shift - x[-1] for x, u in runs])

    assert error(model) < 0.05 * error(kp.EDMD(degree=1).fit(data))
    assert error(model, elsewhere) < 1.5 * error(model)
    assert len(model.lifting.b) <= 64 and len(model.posterior_samples) == 3


def test_its_gains_are_those_of_its_chains_of_integrators(flown):
    model = flown[2]
    sideways, up = model.characteristics[0], model.characteristics[2]
    assert (sideways.integrators, up.integrators) == (4, 2)
    assert sideways.gain.value == pytest.approx(9.81 * 15, rel=0.05)
    assert up.gain.value == pytest.approx(1 / 0.6, rel=0.05)


@pytest.mark.long
def test_a_plant_of_100_states_is_learned_through_a_few_directions():
    """A rod with two heaters, that loses heat as the cube of its temperature."""
    grid = np.linspace(0, 1, 100)
    modes = np.sin(np.pi * np.outer(grid, np.arange(1, 5)))
    decay = modes * np.exp(-0.05 * np.arange(1, 5) ** 2) @ np.linalg.pinv(modes)

    def runs(count, seed):
        rng = np.random.default_rng(seed)
        x, u = [rng.uniform(-0.5, 0.5, (count, 4)) @ modes.T], rng.uniform(-1, 1, (29, count, 2))
        for row in u:
            x.append((x[-1] - 0.1 * x[-1] ** 3) @ decay.T + 0.2 * row @ modes[:, :2].T)
        return np.swapaxes(x, 0, 1)[..., 1:-1], u.swapaxes(0, 1)

    model = kp.Oblique(recipe=kp.Recipe(restarts=2, damping=None)).fit(
        kp.Trajectories(*map(list, runs(100, 0)), 1.0)
    )
    ours, linear = (
        np.std([one.predict(x[0], u) - x for x, u in zip(*runs(10, 1), strict=True)])
        for one in (model, model.linear)
    )
    assert ours < linear / 5
    assert np.linalg.matrix_rank(model.lifting.W) <= 20
