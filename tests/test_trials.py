"""Learning by trial: `kp.Trials`, and `trials=N` on a simulated system."""

import sys

import numpy as np
import pytest
from support import ROOT, logged, run

import koopilot as kp
from koopilot.learning.oblique import OnAllData
from koopilot.learning.two_stage.relevance import Relevance, posterior_mean
from koopilot.pipeline.tracking import Store
from koopilot.trials.progress import Goal, idle

sys.path.append(str(ROOT / "scripts"))
import cortex_m

WAVE = 1.2 * (1 - np.cos(np.linspace(0, 2 * np.pi, 61)))
PENDULUM = kp.Plant(lambda x, u: [x[1], u[0] - 6 * np.sin(x[0]) - 0.2 * x[1]], 0.05, [3, 6], [14])


def trial(law, seed, steps=60, plant=PENDULUM):
    rng, x, readings, inputs = np.random.default_rng(seed), np.zeros(2), [], []
    for _ in range(steps):
        readings.append(x + [0.002, 0.01] * rng.normal(size=2))
        inputs.append(law.step(readings[-1]))
        x = plant.step(x[None], inputs[-1][None])[0]
    return np.array([*readings, x]), np.array(inputs)


def new(**given):
    return kp.Trials(
        **{"dt": 0.05, "track": [0], "reference": WAVE, "u_min": -14, "u_max": 14} | given
    )


@pytest.mark.long
def test_a_pendulum_follows_a_wide_swing_after_nine_seconds():
    trials = new(angles=[0])
    for k in range(3):
        states, inputs = trial(trials.ask(), k)
        assert np.abs(inputs).max() <= (14 if k else 0.15 * 28)
        trials.tell(states, inputs)
    assert trials.learned and trials.errors[0] > 0.5 and len(trials.data) == 3
    assert isinstance(trials.controller, kp.NMPC) and trials.model is trials.controller.model
    assert np.std(trial(trials.controller, 9)[0][:, 0] - WAVE) < 0.02


def test_a_worse_trial_does_not_replace_the_best_and_trials_end_when_they_gain_nothing():
    trials = new(learner=kp.EDMD(degree=1), data=PENDULUM.simulate(20, 10))
    while not trials.done:
        trials.ask()
        off = 0.01 if not trials.history else 0.03
        trials.tell(np.c_[WAVE + off, np.gradient(WAVE, 0.05)], np.sin(np.arange(60.0)))
    assert len(trials.history) == 3 and not trials.notice
    assert trials.controller is trials.history[0].controller is not trials.history[1].controller


def test_it_says_when_the_task_is_not_being_learned(caplog):
    trials, rng = new(x_min=-1, x_max=1), np.random.default_rng(0)
    while not trials.done:
        trials.ask()
        trials.tell(2 + rng.normal(size=(2, 2)), rng.normal(size=1))
    assert "not being learned: after 7 trials no controller has finished a run" in caplog.text
    with pytest.raises(kp.DesignError, match="Make more trials"):
        trials.controller.reset()


def test_the_users_controller_holds_the_machine_until_there_is_a_model():
    class Own:
        def step(self, x):
            return np.nan if x[0] > 5 else 10.0

    law = new(controller=Own(), rest=-3).ask()
    assert all(abs(law.step([0, 0])[0] - 10) <= 0.05 * 28 for _ in range(20))
    assert abs(law.step([6, 0])[0] + 3) <= 0.05 * 28


def test_a_run_that_is_cut_short_or_leaves_the_bounds_has_failed_and_whole_turns_do_not_count():
    goal = Goal(np.array([0]), np.ones((4, 1)), False, np.array([2 * np.pi]), -9, 9)
    runs = [
        np.zeros((4, 1)),
        np.ones((3, 1)),
        np.full((4, 1), 1 + 4 * np.pi),
        np.full((4, 1), 1 + 2 * np.pi),
    ]
    errors = goal.errors(runs)
    assert np.isinf(errors[1:3]).all() and errors[0] > 0.1 and errors[3] == pytest.approx(0)
    assert idle(np.array([np.inf, 1, 0.5, 0.47, 0.6])) == 2


@pytest.mark.parametrize(
    "given, cause",
    [
        ({"u_max": None}, "finite u_min below u_max"),
        ({"reference": np.ones((5, 2))}, "a column for each"),
        ({"controller": 3}, "step"),
        ({"data": kp.Trajectories(np.ones((5, 2)), np.ones(5), 0.1)}, "sample time is 0.1"),
    ],
)
def test_bad_arguments_are_named(given, cause):
    with pytest.raises(kp.KoopilotError, match=cause):
        new(**given)


def test_a_run_of_another_shape_is_refused_and_loses_nothing():
    trials = new()
    trials.tell(*trial(trials.ask(), 0, 5))
    with pytest.raises(kp.DataError, match="3 states"):
        trials.tell(np.ones((6, 3)), np.ones(5))
    assert len(trials.data) == 1


@pytest.mark.parametrize(
    "words, cause",
    [(["system=duffing", "task=mpc"], "with a reference"), (["system=demo"], "live=true")],
)
def test_the_command_refuses_trials_where_it_cannot_make_them(outputs, tmp_path, words, cause):
    with pytest.raises(kp.SettingError, match=cause):
        run(outputs, tmp_path / "run", *words, "trials=3")


@pytest.mark.long
def test_the_command_swings_the_pole_up_and_logs_each_trial(outputs, tmp_path):
    words = "system=cart_pole", "task=nmpc", "trials=7", f"study={tmp_path.name}"
    metrics = run(outputs, tmp_path / "run", *words, f"export={tmp_path}/c", "precision=float")
    assert not cortex_m.available() or "PASS" in cortex_m.run(tmp_path / "c", "controller").output
    assert metrics["success"] and metrics["samples_used"] <= 7 * 101
    (stored,) = logged(outputs, tmp_path.name)
    assert stored.data.metrics["trial_samples"] == metrics["samples_used"]
    best, tried = kp.load(tmp_path / "run" / "model.npz"), (tmp_path / "run").glob("trial-*.npz")
    assert best.lifting.size and any(np.array_equal(kp.load(one).A, best.A) for one in tried)
    assert 'alt="trials"' in (tmp_path / "run" / "report.html").read_text("utf-8")


def test_the_best_controller_takes_over_from_one_that_strays():
    trials = new(learner=kp.EDMD(degree=1), data=PENDULUM.simulate(20, 10))
    on_course, inputs = np.c_[WAVE + 0.01, np.gradient(WAVE, 0.05)], np.sin(np.arange(60.0))
    trials.ask()
    trials.tell(on_course, inputs)
    law, best, astray = trials.ask(), trials.history[0].controller, on_course.copy()
    astray[20:25, 0] += 1
    in_charge = [(law.step(x), law.law is best)[1] for x in astray[:30]]
    assert in_charge.index(True) == 20 and best.memory.sample == 29
    trials.tell(astray - [0.01, 0], inputs)
    assert trials.errors[1] < trials.errors[0] and trials.controller is best


def test_exploring_pulses_lengthen_and_push_an_integrator_nowhere():
    law = new(rest=2).ask()
    u = np.array([law.step([0, 0])[0] - 2 for _ in range(400)])
    holds = np.diff(np.flatnonzero(np.diff(u)))
    assert holds[0] == 2 and holds[-1] > 30
    assert np.abs(u.cumsum()).max() <= 0.15 * 28 * 50 and np.isclose(u.cumsum()[200:], 0).any()


def test_the_prior_of_a_few_runs_is_the_textbook_gaussian_process():
    q, step = np.random.default_rng(0).normal(size=(2, 30, 1))
    prior, new_points = Relevance(np.array([0.5]), np.array([2.0]), 1.5, 0.1), q[:4] + 0.3

    def kernel(a, b):
        return 0.5 * a @ b.T + 1.5 * np.exp(-((a - b.T) ** 2))

    expected = kernel(new_points, q) @ np.linalg.inv(kernel(q, q) + 0.1 * np.eye(30)) @ step[:, 0]
    found = posterior_mean(prior, (q, q), step[:, 0], (new_points, new_points))
    np.testing.assert_allclose(found, expected)


@pytest.mark.long
def test_a_refit_that_starts_from_the_last_fit_keeps_what_that_has_learned():
    """One iteration is too few to train new neurons for a curve in two signals."""
    plant = kp.Plant(
        lambda x, u: [x[1], u[0] - 6 * np.sin(x[0]) * np.cos(x[1] / 2)], 0.05, [3, 6], [14]
    )
    data, test = plant.simulate(60, 10, noise=1e-4), plant.simulate(9, 12, seed=1)
    earlier = OnAllData().fit(data.pieces((k, 0, 10) for k in range(56)))
    brief = kp.Recipe(iterations=1)
    cold, warm = (OnAllData(recipe=brief, earlier=one).fit(data) for one in (None, earlier))
    errors = [np.max(100 - one.assess(test, 1).fit) for one in (cold, warm)]
    assert errors[1] < errors[0] / 2


@pytest.mark.long
def test_a_study_that_was_stopped_goes_on_as_if_it_had_not_been(outputs, tmp_path, capsys):
    job = "system=duffing", "model=linear", "task=servo", "figures=false", "system.runs=9"
    job += "task.reference=[[0,0],[1,0.5],[2,0]]", "task.u_min=-5", "task.u_max=5"
    job += "task.beside_pid=false", f"study={tmp_path.name}"
    whole = run(outputs, tmp_path / "whole", *job, "trials=3")
    *_, last = sorted(outputs.glob("logs/duffing-*/learning-*.csv"))
    last.unlink()
    Store(outputs).client.set_terminated(logged(outputs, tmp_path.name)[0].info.run_id, "KILLED")
    resumed = run(outputs, tmp_path / "resumed", *job, "trials=3", "resume=true")
    assert capsys.readouterr().err.count("taking over") == 2 and last.exists()
    assert resumed["tracking_error"] == whole["tracking_error"] and resumed["trials"] == 3
