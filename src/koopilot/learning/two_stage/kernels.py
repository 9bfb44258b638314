"""The loops over time of `predictor.py`'s equations: the run, and its derivative in both modes.

A state here is [s, d], and F (windows, steps, order, remembered) holds ∂x+/∂s along the runs. Each
window stops at its length, and holds zeros from there on.
"""

import numpy as np

from koopilot.checks import Array, Index
from koopilot.learning.compiling import compiled

ACTIVATIONS = ("sin", "tanh", "swish", "monomials")
MONOMIALS = ACTIVATIONS.index("monomials")


@compiled
def _activate(kind: int, a: float) -> float:
    if kind == 0:
        return np.sin(a)
    if kind == 1:
        return 1 - 2 / (np.exp(2 * a) + 1)  # tanh, at a third of its cost
    return a / (1 + np.exp(-a))


@compiled
def run(
    start: Array,
    inputs: Array,
    readings: Array,
    lengths: Index,
    waves: Array,
    layer: Array,
    step: Array,
    kind: int,
    turns: Array,
    L: Array,
    M: Array,
    leak: float,
    filtered: bool,
) -> tuple[Array, Array]:
    """The innovations, and the states from the start on.

    The step is that of `Predictor.tables`, plus M d. Unless it is `filtered`, the readings correct
    nothing.
    """
    windows, steps, p = inputs.shape
    m, neurons, n = len(step), len(layer), readings.shape[2]
    errors, states = np.zeros((windows, steps, n)), np.zeros((windows, steps + 1, m + n))
    psi, sines = np.ones(m + p + 1 + neurons), np.zeros(len(waves))
    for window in range(windows):
        _copy(start[window], states[window, 0])
        for t in range(lengths[window]):
            now, then = states[window, t], states[window, t + 1]
            for i in range(m):
                lowest, turn = turns[0, i], turns[1, i]
                psi[i] = now[i] - turn * np.floor((now[i] - lowest) / turn) if turn else now[i]
            for i in range(p):
                psi[m + i] = inputs[window, t, i]
            for j in range(len(waves)):
                total = 0.0
                for i in range(m + p + 1):
                    total += waves[j, i] * psi[i]
                sines[j] = np.sin(total)
            for j in range(neurons):
                if kind == MONOMIALS:
                    psi[m + p + 1 + j] = 1.0
                    for i in range(layer.shape[1]):
                        psi[m + p + 1 + j] *= psi[int(layer[j, i])]
                    continue
                total = 0.0
                for i in range(len(waves)):
                    total += layer[j, m + p + 1 + i] * sines[i]
                for i in range(m + p + 1):
                    total += layer[j, i] * psi[i]
                psi[m + p + 1 + j] = _activate(kind, total)
            for j in range(m):
                total = now[j] - psi[j]  # an angle keeps its whole turns
                for i in range(len(psi)):
                    total += step[j, i] * psi[i]
                for i in range(n if j < len(M) else 0):
                    total += M[j, i] * now[m + i]
                then[j] = total
            for i in range(n):
                errors[window, t, i] = readings[window, t, i] - then[i]
                then[m + i] = leak * now[m + i]
            for i in range(n if filtered else 0):
                then[m + i] += errors[window, t, i]
                for j in range(len(L)):
                    then[j] += L[j, i] * errors[window, t, i]
    return errors, states


@compiled
def backward(
    F: Array, lengths: Index, L: Array, M: Array, leak: float, on_errors: Array
) -> tuple[Array, Array, Array]:
    """From the gradient on the innovations: that on each x+, each corrected s, and [s_0, d_0]."""
    windows, steps, order, remembered = F.shape
    n = L.shape[1]
    on_x, on_s = np.zeros((windows, steps, order)), np.zeros((windows, steps, remembered))
    on_start = np.zeros((windows, remembered + n))
    for window in range(windows):
        adjoint = on_start[window]
        for t in range(lengths[window] - 1, -1, -1):
            x, s = on_x[window, t], on_s[window, t]
            _copy(adjoint[:remembered], s)
            _copy(adjoint[:order], x)
            for i in range(n):
                x[i] -= on_errors[window, t, i] + adjoint[remembered + i]
                for j in range(remembered):
                    x[i] -= L[j, i] * s[j]
            for j in range(remembered):
                total = s[j + order] if j + order < remembered else 0.0
                for i in range(order):
                    total += F[window, t, i, j] * x[i]
                adjoint[j] = total
            for j in range(n):
                total = leak * adjoint[remembered + j]
                for i in range(order):
                    total += M[i, j] * x[i]
                adjoint[remembered + j] = total
    return on_x, on_s, on_start


@compiled
def forward(
    F: Array,
    lengths: Index,
    dh: Array,
    through: Array,
    psi: Array,
    equations: Index,
    L: Array,
    M: Array,
    leak: float,
    errors: Array,
    d: Array,
    n: int,
) -> Array:
    """∂(predicted readings)/∂[layer, K, L, M, x_0], (windows, steps, n, columns).

    `dh` and `through` are the layer's `weight_jacobians`. Each learned entry of K has its regressor
    in `psi` and its row in `equations`. With L and M empty the filter's columns are left out.
    """
    windows, steps, order, remembered = F.shape
    groups, at_K, gains = dh.shape[2], dh.shape[3], L.shape[1]
    at_L = at_K + len(equations)
    at_M = at_L + remembered * gains
    at_start = at_M + order * gains
    columns = at_start + order
    J, x = np.zeros((windows, steps, n, columns)), np.empty((order, columns))
    for window in range(windows):
        s, disturbance = np.zeros((remembered, columns)), np.zeros((gains, columns))
        for i in range(order):
            s[i, at_start + i] = 1
        for t in range(lengths[window]):
            np.dot(F[window, t], s, x)
            for k, i in enumerate(equations):
                x[i, at_K + k] += psi[window, t, k]
            for i in range(order):
                for j in range(groups):
                    _add_product(through[i, j], dh[window, t, j], x[i])
                for j in range(gains):
                    _add(M[i, j], disturbance[j], x[i])
                    x[i, at_M + i * gains + j] += d[window, t, j]
            for i in range(remembered - 1, -1, -1):
                _copy(x[i] if i < order else s[i - order], s[i])
                for j in range(gains):
                    _add(-L[i, j], x[j], s[i])
                    s[i, at_L + i * gains + j] += errors[window, t, j]
            for j in range(n):
                _copy(x[j], J[window, t, j])
            for j in range(gains):
                for k in range(columns):
                    disturbance[j, k] = leak * disturbance[j, k] - x[j, k]
    return J


@compiled
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):  # Numba compiles this far sooner than a slice assignment
        target[i] = source[i]


@compiled
def _add(factor: float, source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] += factor * source[i]


@compiled
def _add_product(factors: Array, source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] += factors[i] * source[i]
