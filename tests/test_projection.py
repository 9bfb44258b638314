import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import A, B, linear_data

import koopilot as kp
from koopilot.learning.projection import project

quick = settings(max_examples=25, deadline=None, derandomize=True)


def problem(seed, size):
    rng = np.random.default_rng(seed)
    psi = rng.normal(size=(200, size))
    return psi, rng.normal(size=(200, 3)), psi + 0.5 * rng.normal(size=psi.shape)


@quick
@given(st.integers(0, 999), st.integers(1, 8))
def test_own_test_functions_give_least_squares(seed, size):
    psi, y, _ = problem(seed, size)
    np.testing.assert_allclose(project(psi, y, psi), np.linalg.lstsq(psi, y)[0].T, atol=1e-12)


@quick
@given(st.integers(0, 999), st.integers(1, 8))
def test_residual_is_orthogonal_to_the_test_functions(seed, size):
    psi, y, phi = problem(seed, size)
    residual = y - psi @ project(psi, y, phi).T
    np.testing.assert_allclose(phi.T @ residual, 0, atol=1e-9)
    assert np.abs(psi.T @ residual).max() > 1e-3


def test_too_few_test_functions_give_the_papers_pseudo_inverse_in_torch():
    psi, y, phi = problem(0, 5)
    K = project(*map(torch.tensor, (psi, y, phi[:, :4])), balance=False)
    np.testing.assert_allclose(K, y.T @ phi[:, :4] @ np.linalg.pinv(psi.T @ phi[:, :4]), atol=1e-12)


@pytest.mark.parametrize("instruments", [False, True])
def test_a_linear_plant_is_recovered_exactly(instruments):
    model = kp.EDMD(degree=1, equilibrium=(0, 0), instruments=instruments).fit(linear_data())
    np.testing.assert_allclose(model.A, A, atol=1e-11)
    np.testing.assert_allclose(model.B, B, atol=1e-11)


def test_an_unknown_equilibrium_is_one_of_the_plant():
    model = kp.EDMD(degree=2).fit(linear_data(offset=300.0))
    x, u = model.equilibrium
    np.testing.assert_allclose(A @ (x - 300) + B @ u + 300, x, atol=1e-8)
    np.testing.assert_allclose(model.lift(x), 0, atol=1e-12)


def test_edmd_is_least_squares_on_its_lifting(data):
    model = kp.EDMD(degree=3, equilibrium=(0, 0)).fit(data)
    x, following = (np.vstack([run[part] for run in data.states]) for part in np.s_[:-1, 1:])
    psi = np.hstack([model.lift(x), np.vstack(data.inputs)])
    expected = np.linalg.lstsq(psi, model.lift(following))[0].T
    assert model.A.shape == (9, 9)
    np.testing.assert_allclose(np.hstack([model.A, model.B]), expected, atol=1e-9)


def test_instruments_remove_the_bias_of_sensor_noise():
    noisy = linear_data(runs=600, length=60, noise=0.4)
    plain, lagged = (
        np.abs(kp.EDMD(degree=1, equilibrium=(0, 0), instruments=on).fit(noisy).A - A).max()
        for on in (False, True)
    )
    assert lagged < 0.01 < 0.1 < plain


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_regressors_that_have_overflowed_give_nan_and_no_error(kind):
    psi = kind([[1.0, np.inf], [0.0, 1.0], [2.0, 1.0]])
    with np.errstate(all="ignore"):
        assert np.isnan(np.asarray(project(psi, psi[:, :1], psi))).all()
