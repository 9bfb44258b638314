"""The one rule of selection, and the candidates that it chooses among."""

import json
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter
from support import ROOT, problem_of

import koopilot as kp
from koopilot.learning import selection
from koopilot.learning.layers import in_float64
from koopilot.learning.structure import as_logged
from koopilot.learning.two_stage import entries, halving, orders
from koopilot.learning.two_stage.curvature import shows_curvature
from koopilot.learning.two_stage.fit import _why_linear, chosen
from koopilot.learning.two_stage.validation import OPEN_LOOP

FIXTURES = ROOT / "tests" / "fixtures"


def judged(rmse, size=1):
    """A candidate with this RMSE in each block, at every horizon."""
    variances = np.tile(np.square(rmse)[:, None, None], (1, 5, 1))
    errors = selection.Errors(variances, np.ones(5), np.full(5, 10.0))
    return SimpleNamespace(errors=errors, size=size)


def on_the_record_of(own, other):
    """The other candidate's predictors, judged on this one's folds."""
    folds = zip(other.fits, own.fits, strict=True)
    return replace(own, fits=tuple(replace(a, split=b.split) for a, b in folds))


def test_the_standard_error_is_the_scatter_of_a_difference_between_records():
    rng, gaps, errors = np.random.default_rng(0), [], []
    for _ in range(300):
        shared = np.exp(0.3 * rng.normal(size=12))
        a, b = (judged(shared * np.exp(0.1 * rng.normal(size=12))).errors for _ in range(2))
        gaps.append(a.criterion - b.criterion)
        errors.append(a.standard_error(b))
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(np.std(gaps), rel=0.15)


def test_a_small_steady_gain_wins_and_a_larger_erratic_one_does_not():
    rmse = np.linspace(0.1, 0.2, 12)
    small = judged(rmse, size=5)
    assert selection.choice([small, judged(0.98 * rmse, size=500)]).size == 500
    erratic = judged(rmse * np.resize([0.7, 1.3], 12), size=500)
    assert erratic.errors.criterion < small.errors.criterion - 0.01
    assert selection.choice([small, erratic]).size == 5


def test_rounding_is_no_gain_however_steady():
    """A network whose neurons are idle is its linear model but for the last bits."""
    rmse = np.linspace(0.1, 0.2, 12)
    linear, network = judged(rmse, size=5), judged((1 - 1e-12) * rmse, size=500)
    assert not selection.behind(linear, network)
    assert selection.choice([linear, network]) is linear


def test_a_polynomial_with_delays_is_recovered_and_listed_beside_arx(tmp_path):
    def respond(u):
        y = np.zeros(len(u))
        for k in range(2, len(u)):
            y[k] = 0.5 * y[k - 1] - 0.3 * y[k - 2] + u[k - 1] + 0.4 * u[k - 2] * y[k - 1]
        return y

    u, fresh = np.random.default_rng(0).uniform(-1, 1, (2, 300))
    model = kp.Oblique(delays="auto").fit(kp.Trajectories(respond(u), u, 1.0))
    model.save(tmp_path / "model.npz")
    stored = kp.load(tmp_path / "model.npz")
    assert stored.training.candidates == model.training.candidates
    names = {one.name.split(",")[0]: one for one in stored.training.candidates}
    assert names["polynomial NARX"].chosen and names["ARX"].error > 0.05
    truth = respond(fresh)
    np.testing.assert_allclose(stored.predict(truth[:2], fresh[:-1])[:, 0], truth, atol=1e-4)
    # The user chose no delays, so one row must do, as it does for hidden states.
    np.testing.assert_allclose(
        stored.predict(truth[50:51], fresh[50:-1])[30:, 0], truth[80:], atol=1e-3
    )


@pytest.mark.long
def test_a_disturbance_that_shares_the_plants_poles_leaves_it_level_with_least_squares():
    rng, poles = np.random.default_rng(0), 0.9 * np.exp(1j * np.array([0.4, 1.3, 2.4]))
    a = np.poly(np.r_[poles, poles.conj()]).real
    u, fresh = rng.normal(size=(2, 600))
    y = lfilter([0, 1, 0.5], a, u) + lfilter([0.3], a, rng.normal(size=600))
    truth = lfilter([0, 1, 0.5], a, fresh)
    past = np.transpose([signal[6 - age : -age] for signal in (y, u) for age in range(1, 7)])
    weights = np.linalg.lstsq(past, y[6:])[0]
    arx = lfilter(np.r_[0, weights[6:]], np.r_[1, -weights[:6]], fresh)
    ours = kp.Oblique(delays="auto").fit(kp.Trajectories(y, u, 1.0)).predict(truth[:20], fresh[:-1])
    assert np.std(ours[:, 0] - truth) < 1.1 * np.std(arx - truth)


def test_a_linear_model_learns_what_only_the_last_fifth_of_a_long_record_shows():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(3000, 2))
    u[:2500, 1] = 0
    y = lfilter([0, 1], [1, -0.7], u @ [1, 0.5]) + 0.01 * rng.normal(size=3000)
    model = kp.Oblique(recipe=kp.Recipe(hidden=0, iterations=1)).fit(kp.Trajectories(y, u, 1.0))
    assert model.predict([0.0], [[0, 1]])[1] == pytest.approx([0.5], rel=0.02)


def test_a_spike_that_no_model_foresees_does_not_excuse_a_worse_one():
    rmse = np.r_[np.full(11, 0.01), 1.0]
    assert selection.choice([judged(rmse, 50), judged(np.hypot(rmse, 0.01), 3)]).size == 50


def test_the_lowest_order_within_a_standard_error_is_taken_however_slight_the_saving():
    rmse, scatter = np.full(12, 0.1), np.resize([0.9, 1.1], 12)
    field = [judged(rmse, 120), judged(1.02 * rmse * scatter, 100), judged(1.1 * rmse, 80)]
    assert selection.smallest_within(1, field).size == 100
    assert selection.choice(field).size == 120


@pytest.mark.parametrize(("after_stage_2", "late"), [(0.1, False), (0.2, True)])
def test_a_dead_time_must_still_gain_after_stage_2(monkeypatch, after_stage_2, late):
    scatter = np.resize([0.98, 1.04], 12)
    prompt, delayed = judged(0.3 * scatter, size=6), judged(np.full(12, 0.1), size=7)
    trained = judged(after_stage_2 * scatter, size=6)
    monkeypatch.setattr(halving, "briefly_trained", lambda one: trained if one is prompt else one)
    assert orders._simplest([prompt, delayed]) is (delayed if late else trained)


def test_an_unstable_plant_is_judged_only_as_far_as_it_can_be_predicted():
    """Further on, the true model is as lost as one that has its pole in the wrong place."""

    def fitted(pole):
        dither, noise = np.random.default_rng(0).normal(size=(2, 600))
        x = lfilter([0, 1], [1, -0.6], dither)
        data = kp.Trajectories(x + 0.01 * noise, dither - (pole - 0.6) * x, 1.0)
        problem = problem_of(data, feedback=False)
        return entries.linear(problem, as_logged(problem.record.scaled))

    with in_float64():
        right, stable = fitted(1.2), fitted(0.9)
        assert selection.behind(on_the_record_of(right, stable), right, 3)
    assert right.problem.horizon == 12  # 1.2¹² < 10 < 1.2¹³
    assert stable.problem.horizon == kp.Recipe.horizon


def test_a_model_that_diverges_loses_though_it_is_twice_as_good_in_the_short_term():
    def with_rmse(short, free, size):
        variances = np.tile(np.square([short] * 4 + [free])[:, None], (12, 1, 1))
        return SimpleNamespace(errors=selection.Errors(variances, *OPEN_LOOP), size=size)

    assert selection.choice([with_rmse(0.05, 10, 3), with_rmse(0.1, 1, 5)]).size == 5


def test_a_stored_polynomial_with_delays_of_its_own_choosing_always_gives_the_same():
    stored = json.loads((FIXTURES / "format_4_delays.json").read_text())
    model = kp.load(FIXTURES / "format_4_delays.npz")
    assert model.frame.delays_found and model.training.candidates[0].chosen
    np.testing.assert_allclose(
        model.predict(stored["x0"], stored["inputs"]), stored["predicted"], atol=1e-9
    )
    assert np.abs(model.predict([50.0], np.full(200, 30.0))).max() < 1e6  # far beyond its data


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_its_controller_holds_a_set_point_in_python_and_in_c():
    model = kp.load(FIXTURES / "format_4_delays.npz")
    law = kp.NMPC(model, [0], u_min=-1, u_max=1)
    compiled, y, u = law.compiled(), [0.0, 0.0], [0.0]
    for _ in range(60):
        u.append(law.step(y[-1], 0.5)[0])
        assert compiled.step(y[-1], 0.5)[0] == pytest.approx(u[-1], abs=1e-5)
        y.append(0.5 * y[-1] - 0.3 * y[-2] + u[-1] + 0.4 * u[-2] * y[-1])
    assert y[-1] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("saturates", [False, True])
def test_one_saturating_valve_shows_among_twelve_signals(saturates, seed):
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, (800, 6))
    flows = np.c_[np.tanh(2 * u[:, 0]) if saturates else u[:, 0], u[:, 1:]]
    y = lfilter([0, 1], [1, -0.6], flows + 0.1 * rng.normal(size=u.shape), axis=0)
    problem = problem_of(kp.Trajectories(y, u, 1.0))
    with in_float64():
        linear = entries.linear(problem, as_logged(problem.record.scaled))
        assert shows_curvature(linear, True) == saturates


def test_a_model_with_the_wrong_sign_strays_from_the_record():
    def fitted(gain):
        u = np.random.default_rng(0).uniform(-1, 1, 60).repeat(10)
        problem = problem_of(kp.Trajectories(lfilter([0, gain], [1, -0.9], u), u, 1.0))
        return entries.linear(problem, as_logged(problem.record.scaled))

    with in_float64():
        right = fitted(1)
        assert on_the_record_of(right, fitted(-1)).strays and not right.strays


@pytest.mark.parametrize(
    ("straying", "winner"),
    [
        ((), "network"),
        (("network",), "trained"),
        (("network", "trained"), "plain"),
        (("network", "trained", "plain"), "network"),  # as an integrator's models all may
    ],
)
def test_a_model_that_strays_loses_to_a_plain_linear_one_that_does_not(straying, winner):
    field = {}
    for name, rmse in {"plain": 0.3, "trained": 0.2, "network": 0.1}.items():
        field[name] = one = judged(np.full(12, rmse))
        one.problem = SimpleNamespace(recipe=kp.Recipe())
        one.descent, one.strays = name != "plain", name in straying
    assert chosen([field["plain"], field["trained"]], [field["network"]]) is field[winner]


@pytest.mark.parametrize(("rmse", "reason"), [(0.1, "strays from"), (0.3, "no nonlinear model")])
def test_the_notice_blames_straying_only_where_that_cost_a_network_the_choice(rmse, reason):
    linear, network = judged(np.full(12, 0.2)), judged(np.full(12, rmse))
    linear.problem, linear.free_error = SimpleNamespace(excitation=SimpleNamespace(rich=True)), 0.2
    network.strays = True
    assert reason in _why_linear(linear, [network])
