"""Step tests, logs of a loop at work, drift and coarse sensors, on plants whose answer is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

import koopilot as kp

AUTO = kp.Oblique(delays="auto")


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def lagged(u, *lags, late=0):
    """From rest, with a gain of 1. Times are in samples."""
    y = np.r_[np.zeros(late + 1), u - u[0]][: len(u)]
    for pole in np.exp(-1 / np.array(lags)):
        y = lfilter([1 - pole], [1, -pole], y)
    return y


def step(rows, rest=1):
    return np.where(np.arange(rows) < rest, 20.0, 50.0)


def holds(interval, truth):
    return interval.low <= truth <= interval.high


def warned(model):
    return any("too poor" in notice for notice in model.training.notices)


@pytest.mark.parametrize("rest, late", [(1, 0), (1, 12), (40, 150)])
def test_one_step_gives_a_linear_model_with_its_gain_and_times_in_the_plants_units(rest, late):
    u = step(500, rest)
    y = 21 + 0.6 * lagged(u, 50, late=late) + 0.05 * noise(500)
    model = AUTO.fit(kp.Trajectories(y, u, 2.0, state_names=["T"], input_names=["Q"]))
    (found,) = model.characteristics
    assert not model.lifting.size and not warned(model) and str(found).startswith("Q → T: gain 0.6")
    assert found.gain.value == pytest.approx(0.6, rel=0.005)
    assert found.dead_time.value == pytest.approx(2 * late, abs=1)
    assert found.settling_time.value == pytest.approx(2 * (late + 50 * np.log(20)), rel=0.02)
    assert np.abs(model.predict(y[:1], u[:-1])[:, 0] - y).max() < 0.3


def test_a_step_that_was_cut_short_earns_a_warning_and_posterior_samples_that_differ():
    u = step(60, 10)
    model = AUTO.fit(kp.Trajectories(lagged(u, 100) + 0.5 * noise(60), u, 1.0))
    ends = [one.predict([0.0], step(200))[-1, 0] for one in (model, *model.posterior_samples)]
    assert warned(model) and len(ends) == 4 and np.ptp(ends) > 0.2 * ends[0]


def test_the_gains_interval_holds_the_truth_and_narrows_with_the_noise():
    u, widths, held = step(150, 10), [], []
    for seed, level in enumerate([0.1, 1.0] * 3):
        y = lagged(u, 30) + level * noise(150, seed)
        gain = AUTO.fit(kp.Trajectories(y, u, 1.0)).characteristics[0].gain
        widths.append(gain.high - gain.low)
        held.append(holds(gain, 1))
    assert sum(held) >= 5 and 4 < np.median(widths[1::2]) / np.median(widths[::2]) < 25


def test_with_no_row_of_rest_input_before_says_what_acted(tmp_path):
    u = step(201)
    table = np.c_[np.arange(201), u, 5 + 2 * lagged(u, 25, late=3) + 0.05 * noise(201)][1:]
    np.savetxt(path := tmp_path / "step.csv", table, delimiter=",", header="t,u,y", comments="")
    with pytest.raises(kp.DataError, match="input_before"):
        AUTO.fit(kp.read_log(path, "y", "u", time="t"))
    found = AUTO.fit(kp.read_log(path, "y", "u", time="t", input_before=20)).characteristics[0]
    assert found.gain.value == pytest.approx(2, rel=0.01) and holds(found.dead_time, 3)


@pytest.mark.long
def test_a_disturbed_loop_gives_the_plant_and_not_the_controllers_inverse():
    """The controller's inverse has a gain of -0.5."""
    r = np.random.default_rng(1).uniform(-1, 1, 150).repeat(20)
    push = lfilter([0.2], [1, -0.95], noise(3000))
    y = lfilter([0, 0.1], [1, -0.7], 2 * r + push) + 0.005 * noise(3000, 2)
    model = AUTO.fit(kp.Trajectories(y, 2 * (r - y), 1.0))
    assert model.training.choices["feedback"] and not model.frame.feedthrough
    gain = model.characteristics[0].gain
    assert holds(gain, 1) and gain.low > 0 and gain.value == pytest.approx(1, abs=0.25)


def test_a_drifting_load_is_stored_as_the_disturbance_and_not_as_a_state():
    u = np.random.default_rng(1).uniform(-1, 1, 30).repeat(40)
    y = lagged(u + 0.01 * noise(1200).cumsum(), 10) + 0.01 * noise(1200, 2)
    model = AUTO.fit(kp.Trajectories(y, u, 1.0))
    assert model.characteristics[0].gain.value == pytest.approx(1, abs=0.05)

    learned, s, d, errors = model.disturbance, np.zeros(model.frame.m), np.zeros(1), []
    for v, reading in zip(u - model.frame.u_eq, y[1:] - model.frame.x_eq, strict=False):
        s = model.advance(s, np.array([v])) + learned.push @ d
        errors.append(reading - s[:1])
        s, d = s + learned.gain @ errors[-1], learned.leak * d + errors[-1]
    assert np.std(errors[50:]) < 0.014
    assert learned.deviation[0] == pytest.approx(np.std(errors[50:]), rel=0.1)


@pytest.mark.parametrize("integrators", [1, 2])
@pytest.mark.long
def test_integrators_have_their_poles_at_1(integrators):
    u = np.repeat([0, 1, -1, -1, 1, 0.0], 40)
    y = 0.3 * lagged(u, 4, late=2)
    for _ in range(integrators):
        y = 0.5 * y.cumsum()
    model = AUTO.fit(kp.Trajectories(y + 1e-3 * np.ptp(y) * noise(240), u, 0.5))
    poles, found = np.linalg.eigvals(model.A), model.characteristics[0]
    exact = "process model" in next(one.name for one in model.training.candidates if one.chosen)
    near = 1e-6 if exact else 0.01 / len(u)  # any other loses under 1% over the whole log
    assert np.sum(np.abs(poles - 1) < near) == found.integrators == integrators
    assert found.gain.value == pytest.approx(0.3, rel=0.02)


@pytest.mark.long
def test_each_pair_of_an_input_and_an_output_has_its_own_dead_time():
    u, late = np.random.default_rng(1).uniform(-1, 1, (30, 2)).repeat(25, 0), [[2, 17], [30, 6]]
    y = [
        sum(lagged(u[:, i], lag, late=row[i]) for i in (0, 1))
        for lag, row in zip((8, 15), late, strict=True)
    ]
    model = AUTO.fit(kp.Trajectories(np.transpose(y) + 0.01 * noise((750, 2)), u, 1.0))
    found = [one.dead_time.value for one in model.characteristics]
    np.testing.assert_allclose(found, np.ravel(late), atol=0.3)
    assert np.abs(model.predict([0, 0], u[:-1]) - np.transpose(y)).max() < 0.03


def test_a_coarse_sensors_noise_is_its_rounding():
    u = step(600, 20)
    model = AUTO.fit(kp.Trajectories(np.round(0.4 * lagged(u, 80) / 0.5) * 0.5, u, 1.0))
    assert model.noise[0] == pytest.approx(0.5 / np.sqrt(12), rel=0.2)
    assert model.characteristics[0].gain.value == pytest.approx(0.4, rel=0.02)


def polled(path, t):
    """A lag of 170 s, stepped after 60 s."""
    y = 20 + 30 * (1 - np.exp(-(t - 60).clip(0) / 170)) + 0.02 * noise(len(t))
    np.savetxt(path, np.c_[t, 50 * (t >= 60), y], delimiter=",", header="t,u,y", comments="")
    return kp.read_log(path, "y", "u", time="t")


@pytest.mark.parametrize("kind", ["polled", "stalling"])
def test_uneven_stamps_give_one_run_with_a_notice(kind, tmp_path, caplog):
    rng = np.random.default_rng(0)
    gaps = rng.uniform(0.4, 1.6, 900) if kind == "polled" else 1.0 + 2 * (rng.random(900) < 0.05)
    data = polled(tmp_path / "log.csv", gaps.cumsum())
    assert len(data) == 1 and "even grid" in caplog.text
    found = AUTO.fit(data).characteristics[0]
    assert found.gain.value == pytest.approx(0.6, rel=0.01)
    assert found.settling_time.value == pytest.approx(170 * np.log(20), rel=0.02)


def test_a_gap_in_which_the_plant_has_moved_splits_the_run(tmp_path):
    assert len(polled(tmp_path / "log.csv", np.r_[:100, 300:900].astype(float))) == 2


def test_a_rich_log_gives_a_network_narrow_intervals_and_a_filter_that_is_stable(arm_model):
    gain, learned = arm_model.characteristics[0].gain, arm_model.unitless.disturbance
    assert not warned(arm_model) and gain.high - gain.low < 0.1 * gain.value
    A, m = arm_model.unitless.linearisation[0], arm_model.frame.m
    ahead = np.block([[A, learned.push], [np.zeros(m), learned.leak]])
    error = ahead - np.r_[learned.gain, [[1]]] @ ahead[:1]
    assert np.abs(np.linalg.eigvals(error)).max() < 1


def test_two_inputs_that_are_stepped_together_earn_a_warning():
    u = step(150, 10)
    assert warned(AUTO.fit(kp.Trajectories(lagged(u, 20) + 0.1 * noise(150), np.c_[u, u], 1.0)))


def test_an_integrator_that_is_logged_exactly_has_the_gain_of_its_slope():
    u = noise(60)
    (found,) = AUTO.fit(kp.Trajectories(np.r_[0, 0.2 * u.cumsum()], u, 0.5)).characteristics
    assert found.integrators == 1 and found.gain.value == pytest.approx(0.4)
