"""Riccati equations, and the refusal of a model that no gain can stabilise."""

from collections.abc import Sequence

import numpy as np

from koopilot.checks import Array, Index
from koopilot.errors import DesignError
from koopilot.model.model import Model

MARGIN = 1e-7  # a closed-loop pole this close to the unit circle is not called stable


def optimal_gain(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, float]:
    """K of u = -K z that minimises Σ z'Qz + u'Ru, and the closed loop's spectral radius.

    `dlqr` can return a gain that does not stabilise without complaint, so that is always checked.
    """
    size = np.trace(R)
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
    return K, float(abs(worst))


def cost_to_go(A: Array, B: Array, Q: Array, R: Array, doublings: int = 12) -> Array:
    """P of the least Σ x'Qx + u'Ru over 2^doublings steps, by the doubling algorithm.

    Unlike the algebraic equation's solution it always exists, also where a mode on the unit circle
    carries no weight, as with a spare input. It stops short if an unreachable mode runs away.
    """
    reach, P = B @ np.linalg.solve(R, B.T), Q
    for _ in range(doublings):
        closed, scaled = np.hsplit(np.linalg.solve(np.eye(len(A)) + reach @ P, np.c_[A, reach]), 2)
        longer = P + A.T @ P @ closed
        A, reach = A @ closed, reach + A @ scaled @ A.T
        if not np.abs(A).max() < 1e6:
            break
        P = (longer + longer.T) / 2
        if np.abs(A).max() < 1e-9:
            break
    return P


def refuse_unstabilisable(A: Array, B: Array, names: Sequence[str]) -> None:
    """The Popov-Belevitch-Hautus test. `names` are those of the entries of the state."""
    reach = B / max(float(np.linalg.norm(B)), 1e-4)
    for mode in np.linalg.eigvals(A):
        if abs(mode) > 1 - MARGIN:
            left, strengths, _ = np.linalg.svd(np.hstack([A - mode * np.eye(len(A)), reach]))
            if strengths[-1] < 1e-9:
                raise DesignError(
                    f"The model is not stabilisable: the inputs cannot move its mode at "
                    f"{_name(mode)}, which lies mostly in {names[np.abs(left[:, -1]).argmax()]}. "
                    "Add an input that does, or refit on richer data."
                )


def with_integrator(model: Model, track: Index) -> tuple[Array, Array]:
    """The lifted (A, B) with the sum of r - y added to its state.

    It refuses outputs that no constant input holds.
    """
    size, count = len(model.A), len(track)
    C = np.eye(size)[track]
    A = np.block([[model.A, np.zeros((size, count))], [-C @ model.A, np.eye(count)]])
    B, names = np.vstack([model.B, -C @ model.B]), lifted_names(model)
    try:
        refuse_unstabilisable(A, B, names + [names[i] for i in track])
    except DesignError as error:
        raise DesignError(
            f"No constant input holds the tracked outputs at a set point. {error}"
        ) from None
    return A, B


def lifted_names(model: Model) -> list[str]:
    """What each entry of z stands for, in a message."""
    frame = model.frame
    states = [f"the state {name!r}" for name in frame.state_names]
    inputs = [f"the input {name!r}" for name in frame.input_names]
    features = ["the lifting's features"] * model.lifting.size
    hidden = ["a hidden state"] * frame.hidden
    stored = [inputs[i] for i in frame.stored_inputs[:, 1]]
    return states + hidden + states * frame.delays + stored + features


def _gain(A: Array, B: Array, Q: Array, R: Array) -> Array:
    import control
    from scipy.linalg import solve_discrete_are

    try:
        return control.dlqr(A, B, Q, R, method="scipy")[0]
    except (np.linalg.LinAlgError, ValueError):
        # Its balancing can fail on the shift rows of delays.
        P = solve_discrete_are(A, B, Q, R, balanced=False)
        return np.asarray(np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), float)


def _name(mode: complex) -> str:
    imaginary = f" ± {abs(mode.imag):.4g}j" if abs(mode.imag) > 1e-9 else ""
    return f"eigenvalue {mode.real:.6g}{imaginary}"
