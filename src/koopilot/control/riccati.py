"""The infinite-horizon gain, refused unless it stabilises the model."""

import numpy as np

from koopilot.checks import Array
from koopilot.errors import DesignError

MARGIN = 1e-7  # a closed-loop pole this close to the unit circle is not called stable


def optimal_gain(
    A: Array, B: Array, Q: Array, R: Array, z_scale: Array, u_scale: Array
) -> tuple[Array, float]:
    """K of u = -K z that minimises Σ z'Qz + u'Ru, and the closed loop's spectral radius.

    The equation is solved in units of the given scales. `dlqr` can return a gain that does not
    stabilise without complaint, so the closed loop is always checked.
    """
    A, B = A * z_scale / z_scale[:, None], B * u_scale / z_scale[:, None]
    Q, R = Q * np.outer(z_scale, z_scale), R * np.outer(u_scale, u_scale)
    size = np.trace(R)
    _refuse_unreachable_modes(A, B)
    try:
        K = _gain(A, B, (Q + Q.T) / 2 / size, (R + R.T) / 2 / size)
        poles = np.linalg.eigvals(A - B @ K)
    except (np.linalg.LinAlgError, ValueError):
        K, poles = None, np.linalg.eigvals(A)
    worst = poles[np.abs(poles).argmax()]
    if K is None or abs(worst) > 1 - MARGIN:
        raise DesignError(
            f"No stabilising gain was found for the mode at {_name(worst)}: Q does not weigh it, "
            "or the inputs barely reach it. Weigh more states, or refit on richer data."
        )
    return u_scale[:, None] * K / z_scale, float(abs(worst))


def _gain(A: Array, B: Array, Q: Array, R: Array) -> Array:
    import control
    from scipy.linalg import solve_discrete_are

    try:
        return control.dlqr(A, B, Q, R, method="scipy")[0]
    except (np.linalg.LinAlgError, ValueError):
        # Its balancing can fail on the shift rows of delays.
        P = solve_discrete_are(A, B, Q, R, balanced=False)
        return np.asarray(np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), float)


def _refuse_unreachable_modes(A: Array, B: Array) -> None:
    """The Popov-Belevitch-Hautus test, which holds in any coordinates."""
    reach = B / max(float(np.linalg.norm(B)), 1e-4)
    for mode in np.linalg.eigvals(A):
        if abs(mode) > 1 - MARGIN:
            pencil = np.hstack([A - mode * np.eye(len(A)), reach])
            if np.linalg.svd(pencil, compute_uv=False)[-1] < 1e-9:
                raise DesignError(
                    f"The model is not stabilisable: the inputs cannot move its mode at "
                    f"{_name(mode)}. Add an input that does, or refit on richer data."
                )


def _name(mode: complex) -> str:
    imaginary = f" ± {abs(mode.imag):.4g}j" if abs(mode.imag) > 1e-9 else ""
    return f"eigenvalue {mode.real:.6g}{imaginary}"
