import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import koopilot as kp
from koopilot.systems import benchmarks
from koopilot.systems.excitation import EXCITATIONS


def test_runge_kutta_matches_a_second_solver(plant):
    x, u = np.array([2.0, -1.0]), np.array([0.5])
    exact = solve_ivp(lambda t, x: benchmarks.duffing(x, u), (0, 0.05), x, rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(plant.step(x[None], u[None])[0], exact.y[:, -1], atol=1e-6)


@pytest.mark.parametrize("as_printed", [False, True])
def test_only_the_standard_rtac_conserves_energy(as_printed):
    plant = kp.Plant(lambda x, u: benchmarks.rtac(x, u, as_printed=as_printed), 0.05, [1] * 4, [1])
    z, v, angle, rate = plant.respond(np.full((1, 4), 0.7), np.zeros((1, 100, 1)))[0].T
    energy = z**2 + v**2 + rate**2 + 0.4 * v * rate * np.cos(angle)
    assert (np.ptp(energy) < 1e-7) != as_printed


def test_the_protocols_inputs(data):
    assert len(data) == 600 and data.states[0].shape == (50, 2)
    np.testing.assert_allclose(
        data.inputs[3][:, 0], np.cos(20 * 3 * np.arange(49) * 0.05), atol=1e-12
    )


@pytest.mark.parametrize("name", EXCITATIONS)
def test_excitations_are_bounded_and_tell_inputs_apart(name):
    u = EXCITATIONS[name]((100, 40, 3), np.random.default_rng(0)).reshape(-1, 3)
    assert np.abs(u).max() <= 1 and np.linalg.cond(u) < 3


@pytest.mark.parametrize(
    "f, expected",
    [
        (lambda x, u: [math.sin(x[0]), 1 if x[1] > 0 else 0], [[math.sin(3), 1], [0, 0]]),
        (lambda x, u: x * np.linalg.norm(x), [[15, 20], [0, -4]]),  # wrong if given a batch
    ],
)
def test_equations_written_for_one_state_work(f, expected):
    plant = kp.Plant(f, 1.0, [1, 1], discrete=True)
    np.testing.assert_allclose(
        plant.step(np.array([[3.0, 4], [0, -2]]), np.zeros((2, 0))), expected
    )


def test_diverging_runs_are_cut_short(caplog):
    data = kp.Plant(lambda x, u: x * x, 1.0, [2], discrete=True).simulate(runs=20)
    assert min(map(len, data.states)) < 50 and "diverged" in caplog.text


def test_equations_of_the_wrong_size_are_named():
    with pytest.raises(kp.SettingError, match="return 3 numbers"):
        kp.Plant(lambda x, u: x[:2], 0.1, [1, 1, 1])
