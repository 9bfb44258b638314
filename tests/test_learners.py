from dataclasses import replace

import numpy as np
import pytest
import torch
from support import A, B, linear_data

import koopilot as kp
from koopilot.learning.baselines.mlp import MLP
from koopilot.learning.baselines.sindy import SINDy
from koopilot.systems.benchmarks import pendulum

FAST = kp.Recipe(iterations=6, restarts=1)
LEARNERS = {
    "oblique": kp.Oblique(recipe=FAST),
    "paper": kp.Oblique(recipe=kp.Recipe.paper(iterations=15, test_functions="structured")),
    "lkis": kp.LKIS(recipe=kp.Recipe.paper(iterations=15, normalise=True)),
    "polynomial": kp.EDMD(degree=2, ridge=1e-8),
    "rbf": kp.EDMD(lifting="rbf", features=30, ridge=1e-8),
    "fourier": kp.EDMD(lifting="fourier", features=30, ridge=1e-8),
    "sindy": SINDy(degree=3),
    "mlp": MLP(iterations=300),
}


def free_error(model, plant):
    x0 = plant.starts(20, 2 / 3, np.random.default_rng(99))
    runs = plant.respond(x0, np.zeros((20, 100, 1)))
    misses = [model.predict(x[0], np.zeros(100)) - x for x in runs]
    return np.median(np.linalg.norm(misses, axis=(1, 2)) / np.linalg.norm(runs, axis=(1, 2)))


@pytest.mark.parametrize("delays", [0, 1])
@pytest.mark.parametrize("name", LEARNERS)
def test_every_learner_keeps_the_contract(name, delays, tmp_path):
    data = kp.Plant(pendulum, 0.05, [1, 1], [0.3]).simulate(runs=80)
    learner = replace(LEARNERS[name], delays=delays, equilibrium=(0, 0))
    model, x, u = learner.fit(data), data.states[0], data.inputs[0]
    predicted = model.predict(x[:3], u[:10])
    assert predicted.shape == (11, 2) and np.array_equal(predicted[:3], x[:3])
    assert np.abs(predicted - x[:11]).max() < 0.1
    assert np.array_equal(learner.fit(data).predict(x[:3], u[:10]), predicted)
    model.save(tmp_path / "model.npz")
    np.testing.assert_allclose(
        kp.load(tmp_path / "model.npz").predict(x[:3], u[:10]), predicted, atol=1e-10
    )


def test_oblique_predicts_duffing_and_its_state_block_is_the_jacobian(model, plant):
    nudges = 1e-6 * np.eye(2)
    jacobian = plant.step(nudges, np.zeros((2, 1))).T / 1e-6
    assert free_error(model, plant) < 0.002
    np.testing.assert_allclose(model.A[:2, :2], jacobian, atol=1e-3)
    np.testing.assert_allclose(model.lift(nudges)[:, 2:], 0, atol=1e-9)
    assert not model.A[2:, :2].any() and not model.B[2:].any()
    assert all(model.training.losses[stage] for stage in ("stage1", "stage2"))


def test_prediction_reads_the_first_rows_of_the_operator(model):
    """Exactly so at the equilibrium's input. Elsewhere features that see the input add a little."""
    x = np.array([1.0, -2.0])
    for u, tolerance in (([0.0], 1e-12), ([0.4], 1e-4)):
        linear = model.A @ model.lift(x) + model.B @ u
        np.testing.assert_allclose(model.predict(x, [u])[1], linear[:2], atol=tolerance)


@pytest.mark.long
def test_oblique_projection_earns_its_name_under_noise(plant):
    noisy = plant.simulate(excitation="cosines", noise=0.1, seed=5)
    free = kp.Recipe(restarts=1, iterations=12)
    held = replace(free, test_functions="orthogonal", instruments=False)
    oblique, orthogonal = (
        free_error(kp.Oblique(equilibrium=(0, 0), recipe=recipe).fit(noisy), plant)
        for recipe in (free, held)
    )
    assert oblique < orthogonal / 3


@pytest.mark.parametrize("learner", [kp.Oblique(recipe=FAST), kp.EDMD(lifting="rbf", ridge=1e-6)])
def test_units_change_nothing(learner, plant):
    data, scale, x = plant.simulate(runs=80), np.array([1e-3, 1e3]), np.array([1.0, 2.0])
    other = kp.Trajectories(
        [run * scale for run in data.states], [50 * u for u in data.inputs], 0.05
    )
    a, b = learner.fit(data), learner.fit(other)
    np.testing.assert_allclose(
        b.predict(x * scale, np.full(20, 50.0)) / scale, a.predict(x, np.ones(20)), atol=1e-6
    )
    np.testing.assert_allclose(kp.LQR(b).step(x * scale) / 50, kp.LQR(a).step(x), rtol=1e-5)
    for kind in (kp.Servo, kp.MPC):
        np.testing.assert_allclose(
            kind(b, [0]).step(x * scale, 1e-3) / 50, kind(a, [0]).step(x, 1), rtol=1e-5
        )


def test_a_linear_plant_falls_back_to_the_linear_model_and_says_so(caplog):
    model = kp.Oblique(equilibrium=(0, 0), recipe=FAST).fit(linear_data())
    np.testing.assert_allclose(np.hstack([model.A, model.B]), np.hstack([A, B]), atol=1e-10)
    assert "Falling back to the linear model" in caplog.text


@pytest.mark.parametrize("feedthrough", [False, True])
def test_delays_recover_a_second_order_plant_from_one_output(feedthrough):
    u, y = np.random.default_rng(0).normal(size=400), np.zeros(400)
    for k in range(2, 400):
        y[k] = (
            1.2 * y[k - 1] - 0.5 * y[k - 2] + u[k - 1] + 0.7 * u[k - (0 if feedthrough else 2)] + 1
        )
    data = kp.Trajectories(y[2:], u[2:], 1.0)
    model = kp.EDMD(degree=1, delays="auto", feedthrough=feedthrough).fit(data)
    np.testing.assert_allclose(model.predict(y[50:54], u[50:100])[:50, 0], y[50:100], atol=1e-9)
    assert model.frame.delays == 1
    with pytest.raises(kp.DataError, match="at least 2 measured rows"):
        model.predict(y[50], u[50:100])


@pytest.mark.parametrize("measured, needed", [(2, 0), (1, 1)])
@pytest.mark.long
def test_a_nonlinear_plant_gets_memory_only_for_what_is_hidden(data, measured, needed):
    seen = kp.Trajectories([x[:, :measured] for x in data.states[:100]], data.inputs[:100], data.dt)
    assert bool(kp.Oblique(delays="auto", recipe=FAST).fit(seen).frame.hidden) == needed


@pytest.mark.long
def test_an_unstable_one_step_fit_is_not_the_last_word(records):
    """Without feedthrough, least squares infers Silverbox's input by inverting the plant."""
    data = kp.read_log(records / "silverbox/SNLS80mV.mat", "V2", "V1", dt=1, rows=[40650, 52000])
    training = kp.Oblique(delays=4, recipe=FAST).fit(data).training
    assert training.validation_error < training.linear_validation_error / 5


def test_a_plant_without_inputs_only_predicts():
    plant = kp.Plant(lambda x, u: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], 0.05, [2, 2])
    data = plant.simulate(runs=100)
    model = kp.Oblique(recipe=kp.Recipe(restarts=1)).fit(data)
    np.testing.assert_allclose(model.predict(data.states[0][0], 49), data.states[0], atol=0.02)
    with pytest.raises(kp.DesignError, match="no inputs"):
        kp.LQR(model)


def test_a_steady_drift_is_kept_and_reported():
    ramps = [start + 0.1 * np.arange(20.0) for start in range(12)]
    model = kp.EDMD(degree=1).fit(kp.Trajectories(ramps, None, 1.0))
    np.testing.assert_allclose(model.predict([3.0], 10)[-1], 4.0)
    assert "no equilibrium" in model.training.notices[0]


def test_a_users_lifting_sees_plant_units_and_is_not_stored(tmp_path):
    plant = kp.Plant(lambda x, u: [np.sin(x[0]) + u[0]], 1.0, [3], [1], discrete=True)
    model = kp.EDMD(lifting=np.sin).fit(plant.simulate(runs=30))
    np.testing.assert_allclose(model.predict([2.0], [0.3])[1], np.sin(2) + 0.3, atol=1e-9)
    model.save(path := tmp_path / "model.npz")
    np.testing.assert_allclose(kp.load(path, lifting=np.sin).lift([1.0]), model.lift([1.0]))
    for function, cause in ((None, "Pass it again"), (np.cos, "not the function")):
        with pytest.raises(kp.ModelFileError, match=cause):
            kp.load(path, function)


X = np.random.default_rng(0).normal(size=(60, 2))


@pytest.mark.parametrize(
    "states, inputs, learner, cause",
    [
        (X[:5], X[:5, :1], kp.Oblique(), "Too little data"),
        (X * [1, 0], X[:, :1], kp.Oblique(), "'x2' is constant"),
        (X, np.full(60, 0.1), kp.Oblique(), "'u1' never varies"),
        (X.T, X[:, :1].T, kp.Oblique(), "transposed"),
        (X, X[:, :1].T, kp.Oblique(), "transposed"),
        (X, X[:40, :1], kp.Oblique(), "length must be 59 or 60"),
        ([X, X], [X], kp.Oblique(), "2 runs of states but 1"),
        (X * [1, np.nan], None, kp.Oblique(), "NaN"),
        (X, None, kp.EDMD(degree=12, delays=5), "too large"),
        (X, None, kp.EDMD(degree=12), "Too little data"),
        (X, None, kp.EDMD(equilibrium=([0, 0, 0], 0)), "x_eq"),
    ],
)
def test_unusable_data_is_named(states, inputs, learner, cause):
    with pytest.raises(kp.KoopilotError, match=cause):
        learner.fit(kp.Trajectories(states, inputs, 0.1))


@pytest.mark.parametrize(
    "learner",
    [
        kp.Oblique(recipe=kp.Recipe(hidden=4, restarts=1, iterations=3)),
        kp.Oblique(recipe=kp.Recipe.paper(iterations=3)),
        MLP(iterations=10),
    ],
)
def test_a_fit_does_not_depend_on_how_the_caller_has_set_up_torch(learner, plant):
    data = plant.simulate(10, 20, noise=0.01)
    x, u = data.states[0], data.inputs[0]
    expected = learner.fit(data).predict(x[0], u)
    with torch.inference_mode():
        np.testing.assert_array_equal(learner.fit(data).predict(x[0], u), expected)
    torch.set_default_dtype(torch.float64)
    try:
        np.testing.assert_array_equal(learner.fit(data).predict(x[0], u), expected)
    finally:
        torch.set_default_dtype(torch.float32)
