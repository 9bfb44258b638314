"""The process model's likelihood and the subspace states, against independent truth."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.signal import lfilter
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from support import problem_of

import koopilot as kp
from koopilot.learning.layers import in_float64
from koopilot.learning.linear import subspace
from koopilot.learning.linear.likelihood import Channel, Colour, innovations
from koopilot.learning.linear.process import Process
from koopilot.learning.linear.starts import starts
from koopilot.learning.linearisation import Linearisation
from koopilot.learning.preparation import prepare
from koopilot.learning.structure import Tap
from koopilot.learning.two_stage import entries, findings


@pytest.mark.parametrize("poles", [(0.9, 0.6), (1.0, 0.5), (1.02, 0.7)])
@pytest.mark.parametrize("withheld", [False, True])
def test_the_likelihood_is_that_of_statsmodels(poles, withheld):
    rng, F = np.random.default_rng(0), np.poly(poles)
    u = np.r_[0, rng.normal(size=119)]
    response = lfilter([0, 0, 0, 1], F, u)  # behind two samples of dead time
    y = 0.4 + 0.1 * response + 0.02 * rng.normal(size=120).cumsum() + 0.05 * rng.normal(size=120)
    y[40:60] = np.nan if withheld else y[40:60]
    load, drift, unit = Colour(0.7, 0.95), Colour(0.4, 0.8), 0.2
    channel = Channel(y, u[:, None], np.zeros(120, int), 10.0, 0.05)
    in_delta = np.poly(np.array(poles) - 1)[1:]
    ours = innovations(channel, in_delta, unit, np.array([2.0]), 1, (load, drift), True)

    def deviance(gain):
        """The state is [x, x a sample on, load, drift, level], in units of the noise."""
        A = np.diag([0, -F[1], load.pole, drift.pole, 1])
        A[0, 1], A[1, 0], A[1, 2] = 1, -F[2], 1
        Q = np.diag([0, 0, unit * load.step, drift.step, 0]) ** 2
        theirs = KalmanFilter(
            1, 5, design=[[1, 0, 0, 1, 1]], obs_cov=[[1]], transition=A, selection=np.eye(5),
            state_cov=Q, filter_concentrated=True, tolerance=0,
        )  # fmt: skip
        theirs.bind(y - gain * response)
        theirs.initialize_known(np.zeros(5), np.diag([0, 0, 0, 0, 0.05**-2]))
        return -2 * theirs.loglike() - channel.count * (1 + np.log(2 * np.pi))

    gain, deviation = ours.numerators.item(), np.sqrt(ours.covariance.item())
    assert ours.deviance == pytest.approx(deviance(gain), abs=1e-5)
    rises = [deviance(gain + step) - ours.deviance for step in (-deviation, deviation)]
    assert rises == pytest.approx([1, 1], abs=0.02)


def under_a_load(seed, lag, rows):
    """A lag of unit gain under random steps, and a load that wanders ten times as slowly."""
    rng, pole = np.random.default_rng(seed), 1 - 1 / (10 * lag)
    u = rng.uniform(-1, 1, rows // lag + 1).repeat(lag)[:rows]
    wander = 0.4 * lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=rows))
    y = lfilter([0, 1 / lag], [1, 1 / lag - 1], u + wander) + 0.002 * rng.normal(size=rows)
    return kp.Trajectories(y, u, 1.0)


@pytest.mark.parametrize("seed", range(4))
def test_a_strong_load_is_not_taken_for_a_pole_of_the_plant(seed):
    record = prepare(under_a_load(seed, 20, 1500), 0, False, None, impute=False)
    (found,) = Process(record, 0).transfers
    assert found.form.poles == found.form.lags == 1
    assert -1 / found.roots.item().real == pytest.approx(20, rel=0.15)


def test_the_filter_learned_under_a_strong_load_predicts_as_well_as_kalmans():
    A, process_noise = np.array([[0.95, 0.05], [0, 0.995]]), np.diag([0, 0.4**2 * (1 - 0.995**2)])
    P = solve_discrete_are(A.T, np.eye(2, 1), process_noise, 0.002**2)
    problem = problem_of(under_a_load(0, 20, 3000))
    with in_float64():
        found = entries.process_model(problem, Process(problem.record, 0))
        (deviation,) = findings.documented(found, found, 0.95).disturbance.deviation
    assert deviation == pytest.approx(np.sqrt(P[0, 0] + 0.002**2), rel=0.1)


@pytest.mark.parametrize(("steps", "poles"), [(3, 2), (30, 4)])
def test_two_modes_are_a_start_only_where_the_input_moves_often_enough(steps, poles):
    u = np.resize([0.0, 1.0], steps).repeat(600 // steps)
    channel = Channel(lfilter([0, 0.1], [1, -0.9], u), u[:, None], np.zeros(600, int), 10, 0.01)
    assert max(start.form.poles for start in starts(channel)) == poles


@pytest.mark.parametrize("seed", range(8))
def test_a_second_resonance_is_found(seed):
    poles = np.array([0.6 - 0.6j, 0.6 + 0.6j, 0.9 - 0.3j, 0.9 + 0.3j])
    u, noise = np.random.default_rng(seed).normal(size=(2, 3000))
    y = lfilter(np.r_[np.zeros(14), 1, 0.4], np.poly(poles).real, u)
    data = kp.Trajectories(y + 0.01 * y.std() * noise, u, 1.0)
    (found,) = Process(prepare(data, 0, False, None, impute=False), 0).transfers
    np.testing.assert_allclose(np.sort_complex(np.exp(found.roots)), poles, atol=0.01)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_slow_plant_under_a_load_is_not_judged_by_one_stretch(seed):
    model = kp.Oblique(delays="auto").fit(under_a_load(seed, 100, 3000))
    before, after = (
        model.predict(np.zeros(20), np.r_[np.zeros(19), np.full(600, u)]) for u in (0, 1)
    )
    np.testing.assert_allclose((after - before)[19:, 0], 1 - 0.99 ** np.arange(601), atol=0.2)


def test_subspace_states_have_the_plants_poles_in_closed_loop():
    rng, poles = np.random.default_rng(0), np.array([0.5, 0.8 - 0.3j, 0.8 + 0.3j])
    plant, gain = np.poly(poles), np.array([0, 0.1, 0.05, 0])
    dither, noise = rng.normal(size=5000), 0.01 * rng.normal(size=5000)
    y = lfilter(gain, plant + 0.3 * gain, dither) + lfilter(plant, plant + 0.3 * gain, noise)
    record = prepare(kp.Trajectories(y, dither - 0.3 * y, 1.0), 0, False, None, impute=False)
    samples = subspace.Past(record, (Tap(0, 0),), 1).structure(2).samples
    s, v, following = samples.pairs(samples.rows(50))
    A = np.linalg.lstsq(np.c_[s, v, np.ones(len(s))], following)[0][:3]
    np.testing.assert_allclose(np.sort_complex(np.linalg.eigvals(A)), poles, atol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_spare_subspace_states_cannot_predict_held_out_noise(seed):
    """The readings are white, so no honest forecast of them beats their standard deviation."""
    y, u = np.random.default_rng(seed).normal(size=(2, 600, 2))
    problem = problem_of(kp.Trajectories(y, u, 1.0))
    structure = subspace.Past(problem.record, (Tap(0, 0), Tap(1, 0)), 1).structure(24)
    for split in problem.splits(structure):
        seen, unseen = (part.pairs(part.rows()) for part in (split.settled, split.held_out))
        weights = np.linalg.lstsq(seen.state[:, 2:], y[split.settled.rows() + 1])[0]
        truth = y[split.held_out.rows() + 1]
        assert np.std(unseen.state[:, 2:] @ weights - truth) > truth.std()


@pytest.mark.parametrize("error", [0, 1e-6, -1e-6])
def test_a_double_integrator_behind_a_lag_is_found_in_any_coordinates(error):
    A = np.array([[1, 0.1, 0], [error, 1, 0.1], [0, 0, 0.8]])
    mix = np.eye(3) + np.triu(np.ones((3, 3)), 1).T
    B, none = mix @ [[0], [0], [0.6]], np.zeros(1)
    found = Linearisation(mix @ A @ np.linalg.inv(mix), B, 0, 0, none, none, none).with_integrators(
        100
    )
    gain, settling, _ = found.figures()[:, 0]
    assert found.integrators.tolist() == [2] and gain == pytest.approx(0.01 * 3, rel=0.01)
    assert settling == pytest.approx(np.log(0.05) / np.log(0.8), abs=0.1)


def test_an_undamped_pendulum_has_a_gain_and_neither_integrates_nor_settles():
    plant = kp.Plant(lambda x, u: [x[1], u[0] - 2 * np.sin(x[0])], 0.05, [2, 2], [1])
    model = kp.Oblique(equilibrium=(0, 0), recipe=kp.Recipe(restarts=2)).fit(plant.simulate(100))
    angle = model.characteristics[0]
    assert angle.gain.value == pytest.approx(0.5, rel=0.01) and not (
        angle.integrators or angle.settles
    )
    assert "undamped" in model.summary() and "integrating" not in model.summary()


def cell(current, seed):
    """Charge, a resistance and two lags. The open-circuit voltage bends a little."""
    charge = np.r_[0, current[:-1].cumsum()] / 9000
    lags = sum(r * lfilter([0, 1 - a], [1, -a], current) for r, a in ((0.01, 0.9), (0.015, 0.99)))
    noise = 5e-4 * np.random.default_rng(seed).normal(size=len(current))
    return 3.9 + 0.7 * charge + 0.3 * charge**2 + 0.02 * current + lags + noise


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_battery_integrates(seed):
    current = np.random.default_rng(seed).uniform(-5, 2, 60).repeat(25)
    data = kp.Trajectories(cell(current[:1000], seed), current[:1000], 1.0)
    model = kp.Oblique(delays="auto", recipe=kp.Recipe(hidden=0)).fit(data)
    truth = cell(current, seed)
    assert model.characteristics[0].integrators == 1
    assert np.std(model.predict(truth[950:1000], current[950:-1])[50:, 0] - truth[1000:]) < 0.005


def test_two_input_levels_give_the_gain_between_them():
    """The plant is stiff halfway between the levels, where it is never left to rest."""
    rng, y = np.random.default_rng(0), np.zeros(1200)
    u = np.resize([-1.0, 1.0], 24).repeat(50)
    for k in range(1199):
        y[k + 1] = y[k] + 0.1 * (u[k] - 0.3 * y[k] - 0.7 * np.tanh(5 * y[k]))
    data = kp.Trajectories(y + 0.003 * rng.normal(size=1200), u, 1.0)
    model = kp.Oblique(recipe=kp.Recipe(restarts=1, hidden=8)).fit(data)
    assert model.lifting.size and model.characteristics[0].gain.value == pytest.approx(1, rel=0.35)
