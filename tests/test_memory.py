"""What the default learner finds by itself, on plants whose answer is known."""

import numpy as np
import pytest
from scipy.signal import lfilter
from support import linear_data

import koopilot as kp

LINEAR = kp.Oblique(delays="auto", recipe=kp.Recipe(hidden=0))
BRIEF = kp.Oblique(delays="auto", recipe=kp.Recipe(iterations=16, restarts=1))


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def levels(size, hold, seed=1):
    return np.random.default_rng(seed).uniform(-1, 1, size // hold).repeat(hold)


def miss(model, y, u, warmup=7):
    return np.std(model.predict(y[:warmup], u[:-1])[warmup:, 0] - y[warmup:]) / np.std(y)


@pytest.mark.parametrize("late, direct", [(14, False), (0, True)])
@pytest.mark.long
def test_order_dead_time_and_feedthrough_are_found(late, direct):
    poles = np.array([0.9 + 0.3j, 0.9 - 0.3j, 0.6 + 0.6j, 0.6 - 0.6j])
    u = noise(4000, 1)
    y = lfilter(np.r_[np.zeros(late), 1, 0.4], np.poly(poles).real, u)
    model = LINEAR.fit(kp.Trajectories(y[:3000] + 0.01 * y.std() * noise(3000), u[:3000], 1.0))
    frame = model.frame
    assert frame.feedthrough == direct
    kick = np.eye(60)[20]
    answer, rest = (model.predict(np.zeros(7), one)[:60, 0] for one in (kick, 0 * kick))
    assert np.argmax(np.abs(answer - rest) > 0.1) == 20 + late
    # Four poles can hold two samples of a dead time in their own states.
    assert late - 3 <= sum(frame.dead_times) <= max(late - 1, 0)
    found = np.linalg.eigvals(model.A[: frame.order, : frame.order])
    found = found[np.abs(found) > 1e-6]  # the zero may be held as a fraction of dead time
    np.testing.assert_allclose(np.sort_complex(found), np.sort_complex(poles), atol=0.02)
    assert len(model.predict(y[3000:3007], u[3000:3100])) == 101
    assert (
        np.abs(model.predict(y[3000:3007], u[3000:3300])[150:-1, 0] - y[3150:3300]).max()
        < 0.02 * y.std()
    )
    assert (f"dead time {sum(frame.dead_times)} " in model.summary()) == (late == 14)


def test_an_unstable_plant_logged_in_closed_loop_stays_unstable():
    y, u, x, push = np.zeros(3000), np.zeros(3000), np.zeros(2), levels(3000, 15)
    for k, error in enumerate(0.004 * noise(3000)):
        y[k] = x[0] + error
        u[k] = push[k] - 3 * y[k] - 8 * (y[k] - y[k - 1])
        x = np.array([[1.005, 0.1], [0.1, 1.005]]) @ x + np.array([0.005, 0.1]) * u[k]
    model = BRIEF.fit(kp.Trajectories(y, u, 1.0))
    assert np.abs(np.linalg.eigvals(model.linearisation[0])).max() == pytest.approx(1.105, abs=0.01)
    assert "unstable" in model.summary() and not model.frame.feedthrough


@pytest.mark.long
def test_an_oversampled_noisy_log():
    u = levels(16_000, 200)
    y = lfilter([0, 2e-5], np.poly([0.997, 0.993]), u)
    model = LINEAR.fit(
        kp.Trajectories(y[:12_000] + 0.02 * y.std() * noise(12_000), u[:12_000], 1.0)
    )
    assert miss(model, y[12_000:], u[12_000:], warmup=200) < 0.05


def test_outliers_are_named_and_not_learned():
    u = levels(3000, 10)
    y = lfilter([0, 0.02, 0.02], np.poly([0.9, 0.7]), u)
    dirty = y + 0.005 * noise(3000)
    dirty[50::97] += 6 * y.std() * np.sign(noise(31, 3))
    model = LINEAR.fit(kp.Trajectories(dirty, u, 1.0))
    assert "31 in 'x1'" in model.training.notices[0] and miss(model, y, u) < 0.01


@pytest.mark.long
def test_a_wrapped_angle_is_predicted_and_steered_the_short_way_round():
    plant = kp.Plant(lambda x, u: [x[1], 4 * u[0] - x[1] - np.sin(x[0])], 0.1, [3, 1], [1])
    run = plant.simulate(1, 3400, hold=15)
    y, u = (run.states[0][:-1, 0] + np.pi) % (2 * np.pi) - np.pi, run.inputs[0][:, 0]
    model = BRIEF.fit(kp.Trajectories(y[:3000] + 0.002 * noise(3000), u[:3000], 0.1))
    predicted = model.predict(y[3000:3010], u[3000:3059])[:, 0]
    assert np.abs(predicted).max() <= np.pi and "wraps" in " ".join(model.training.notices)
    assert np.abs(np.angle(np.exp(1j * (predicted - y[3000:3060])))).max() < 0.1
    for kind in (kp.Servo, kp.NMPC):
        controller, x = kind(model, [0], u_min=-1, u_max=1), np.array([[2.8, 0.0]])
        for _ in range(150):
            x = plant.step(x, controller.step(np.angle(np.exp(1j * x[0, 0])), -2.8)[None])
        assert x[0, 0] == pytest.approx(2 * np.pi - 2.8, abs=0.01)


@pytest.mark.long
def test_features_see_an_input_that_multiplies_the_state():
    plant = kp.Plant(lambda x, u: [-x[0] + np.cos(x[0]) * u[0]], 0.1, [2], [3])
    data, recipe = plant.simulate(runs=150), kp.Recipe(inputs=False)
    whole, blind = (
        kp.Oblique(equilibrium=(0, 0), recipe=r).fit(data) for r in (kp.Recipe(), recipe)
    )
    assert whole.training.validation_error < blind.training.validation_error / 30
    assert whole.B[0, 0] == pytest.approx(1 - np.exp(-0.1), rel=0.01)


def test_a_stable_plants_model_stays_bounded_far_beyond_the_data(arm_model, tmp_path):
    assert arm_model.lifting.bounds is not None
    for amplitude in (3, 30, 3000):
        run = arm_model.predict([0.0], amplitude * levels(3000, 20))
        assert np.abs(run).max() < 4 * amplitude


def test_the_assessment_matches_what_is_known_of_the_noise():
    u = levels(6000, 10)
    y = lfilter([0, 0.02, 0.02], np.poly([0.9, 0.7]), u)
    seen = y + 0.05 * y.std() * noise(6000)
    model = LINEAR.fit(kp.Trajectories(seen[:4000], u[:4000], 1.0))
    found = model.assess(kp.Trajectories(seen[4000:], u[4000:], 1.0))
    assert (
        found.fit == pytest.approx(100 - 5 * y.std() / y[4000:].std(), abs=0.5)
        and abs(found.mean_fit) < 10
    )
    assert found.coverage == pytest.approx(0.9, abs=0.03) and not found.warnings
    assert np.mean(np.abs(found.autocorrelation[1:]) > found.auto_band) < 0.2
    assert np.mean(np.abs(found.cross_correlation) > found.cross_band) < 0.2
    for response in found.step_responses:
        assert response.change[-1, 0] == pytest.approx(response.size * 0.04 / 0.03, rel=0.03)
    low, high = model.band(seen[:10], u[:100])
    assert high[-1] - low[-1] == pytest.approx(2 * 1.645 * 0.05 * y.std(), rel=0.15)

    other = model.assess(kp.Trajectories(lfilter([0, 0.3], [1, -0.9], u), u, 1.0))
    assert "leaves the training range: 'x1'" in other.warnings[0] and other.coverage < 0.3
    assert np.abs(other.cross_correlation).max() > 2 * other.cross_band
    with pytest.raises(kp.DataError, match="sample time is 2"):
        model.assess(kp.Trajectories(y, u, 2.0))


@pytest.mark.parametrize(
    "u, cause",
    [
        (np.sin(np.arange(600) / 7), "sine waves"),
        (np.arange(600) > 100, "crosses its range"),
        (np.c_[levels(600, 5), 2 * levels(600, 5)], "in step with"),
        (levels(600, 5), ""),
    ],
)
def test_a_poor_input_is_named(u, cause):
    y = lfilter([0, 0.1], [1, -0.9], u.reshape(600, -1).sum(axis=1)) + 0.01 * noise(600)
    notices = " ".join(kp.EDMD(degree=1).fit(kp.Trajectories(y, u, 1.0)).training.notices)
    assert cause in notices and ("too poor" in notices) == bool(cause)


def test_a_fully_measured_linear_plant_needs_no_memory():
    assert kp.Oblique(delays="auto").fit(linear_data()).frame.m == 2


@pytest.mark.long
def test_many_equal_modes_are_all_found():
    u, poles = noise(6000), 0.97 * np.exp(1j * np.linspace(0.3, 2.8, 8))
    y = sum(lfilter([0, 1], [1, -pole], u).imag for pole in poles)
    model = LINEAR.fit(kp.Trajectories(y[:5000] + 0.01 * y.std() * noise(5000, 1), u[:5000], 1.0))
    assert miss(model, y[5000:], u[5000:], warmup=50) < 0.02


@pytest.mark.parametrize("row", [0, 12, 18])
def test_a_spike_in_the_warm_up_is_not_taken_for_a_swing(arm_model, row):
    u = levels(200, 10) * arm_model.frame.u_scale
    truth = arm_model.predict(np.zeros(20), u)[50:]
    clean = truth[:20] + arm_model.noise * noise((20, 1))
    spiked = clean + 2 * arm_model.frame.x_scale * np.eye(20)[:, [row]]
    for readings in (clean, spiked):
        assert np.std((arm_model.predict(readings, u[50:]) - truth)[20:]) < 0.03 * truth.std()


def test_estimating_hidden_states_holds_one_jacobian_at_a_time(arm_model, monkeypatch):
    """All of them at once took gigabytes for a model with many states."""
    jacobian, rows = kp.Model.jacobian, []
    monkeypatch.setattr(
        kp.Model, "jacobian", lambda self, s, v: rows.append(s[..., 0].size) or jacobian(self, s, v)
    )
    arm_model.state_after(np.zeros((7, 30, 1)), np.zeros((7, 29, 1)))
    assert max(rows) == 7
