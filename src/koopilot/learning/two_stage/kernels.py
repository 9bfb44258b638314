"""The two loops over time, compiled by Numba. In NumPy their overhead would be most of a fit.

They are compiled on first use, and kept on disk from then on.
"""

import numpy as np
from numba import njit

from koopilot.checks import Array

ACTIVATIONS = ("sin", "tanh", "swish")


@njit(cache=True)
def _activate(kind: int, a: float) -> float:
    if kind == 0:
        return np.sin(a)
    if kind == 1:
        return 1 - 2 / (np.exp(2 * a) + 1)  # tanh, at a third of its cost
    return a / (1 + np.exp(-a))


@njit(cache=True)
def run(
    start: Array, inputs: Array, layer: Array, step: Array, kind: int, lowest: Array, turn: Array
) -> Array:
    """States (windows, steps + 1, m) under s+ = step @ [w, 1, σ(layer @ [w, 1])], with w = [s, v].

    An entry of s with a `turn` enters w within one turn of `lowest`, and keeps its whole turns.
    """
    windows, steps, p = inputs.shape
    m, neurons = start.shape[1], len(layer)
    states, psi = np.empty((windows, steps + 1, m)), np.ones(m + p + 1 + neurons)
    for run in range(windows):
        for i in range(m):
            states[run, 0, i] = start[run, i]
        for t in range(steps):
            for i in range(m):
                s = states[run, t, i]
                psi[i] = s - turn[i] * np.floor((s - lowest[i]) / turn[i]) if turn[i] else s
            for i in range(p):
                psi[m + i] = inputs[run, t, i]
            for j in range(neurons):
                total = 0.0
                for i in range(m + p + 1):
                    total += layer[j, i] * psi[i]
                psi[m + p + 1 + j] = _activate(kind, total)
            for j in range(m):
                total = states[run, t, j] - psi[j]
                for i in range(len(psi)):
                    total += step[j, i] * psi[i]
                states[run, t + 1, j] = total
    return states


@njit(cache=True)
def propagate(
    F: Array, on_neurons: Array, dh: Array, psi: Array, outputs: int, starts: bool
) -> Array:
    """∂x_t/∂[W, K, x_0] of the first `outputs` entries: (windows, steps, outputs, columns).

    Along each window, ∂x+ = F [∂x, ∂x of the delays] + on_neurons ∂h + ∂K ψ. `dh` is ∂h/∂W.
    """
    windows, steps, order, remembered = F.shape
    neurons, reads, width = dh.shape[2], dh.shape[3], psi.shape[2]
    size = neurons * reads + order * width
    columns = size + order * starts
    J, now = np.empty((windows, steps, outputs, columns)), np.empty((order, columns))
    for run in range(windows):
        past = np.zeros((remembered, columns))
        for i in range(order * starts):
            past[i, size + i] = 1
        for t in range(steps):
            np.dot(F[run, t], past, now)
            for i in range(order):
                for j in range(neurons):
                    for k in range(reads):
                        now[i, j * reads + k] += on_neurons[i, j] * dh[run, t, j, k]
                for k in range(width):
                    now[i, neurons * reads + i * width + k] += psi[run, t, k]
            for i in range(remembered - 1, order - 1, -1):
                _copy(past[i - order], past[i])
            for i in range(order):
                _copy(now[i], past[i])
            for i in range(outputs):
                _copy(now[i], J[run, t, i])
    return J


@njit(cache=True)
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):  # Numba compiles this far sooner than a slice assignment
        target[i] = source[i]
