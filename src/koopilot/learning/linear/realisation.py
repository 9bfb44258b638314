"""One transfer function for each output, as one model with hidden states and taps.

An output's states are its differences, less what the inputs add at once (the observability form):

    δx_i = x_{i+1} + β_i u,      δx_r = -(a_r x_1 + ... + a_1 x_r) + β_r u + c,      y = x_1,

where the β_i are the first terms of B / F in powers of 1/δ. With an integrator a_r is zero, so
nothing reads the output's level, and its pole is exactly 1.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.signal import lfilter

from koopilot.checks import Array
from koopilot.data.samples import Samples
from koopilot.learning.linear.transfer import Transfer
from koopilot.learning.structure import Structure, Tap, tapped

SLACK = 0.1  # of a state's usual change: how far the smoother may depart from the model in a step


class Block(NamedTuple):
    """δx = A x + B u for one output, with each input at its age."""

    A: Array
    B: Array
    ages: list[int]


class Realisation:
    """`lead` is 1 if the transfer functions were fitted to the next sample's inputs.

    `slack` is one for all the states, or one for each.
    """

    def __init__(
        self, transfers: list[Transfer], samples: Samples, lead: int, slack: ArrayLike = SLACK
    ) -> None:
        self.lead, blocks = lead, [block(one) for one in transfers]
        taps = tuple(sorted({tap for one in blocks for tap in self._taps(one)}))
        states, constants = [], []
        for transfer, one, y in zip(transfers, blocks, samples.x.T, strict=True):
            drive = tapped(samples, self._taps(one)) @ one.B.T
            x, constant = _smoothed(one.A, drive, y, samples, transfer, slack)
            states.append(x)
            constants += [*np.zeros(len(one.A) - 1), constant]
        outputs = np.cumsum([0, *(len(one.A) for one in blocks)])
        self._order = np.r_[outputs[:-1], np.delete(np.arange(outputs[-1]), outputs[:-1])]
        x = np.hstack(states)[:, self._order]
        self._scale = np.where(np.arange(x.shape[1]) < len(blocks), 1, x.std(axis=0) + 1e-12)
        self._constants = np.array(constants)
        self.structure = Structure(
            replace(samples, x=x / self._scale, u=tapped(samples, taps), y=samples.x),
            taps,
            integrating=tuple(
                i for i, one in enumerate(transfers) if one.form.integrators and len(transfers) == 1
            ),
        )

    def operator(self, transfers: list[Transfer]) -> Array:
        """δx as a matrix on [x, taps, 1], for these or like ones with the same dead times."""
        blocks, taps = [block(one) for one in transfers], self.structure.taps
        A = scipy.linalg.block_diag(*(one.A for one in blocks))[:, self._order] * self._scale
        B = [one.B @ np.eye(len(taps))[list(map(taps.index, self._taps(one)))] for one in blocks]
        return np.c_[A, np.vstack(B), self._constants][self._order] / self._scale[:, None]

    def _taps(self, one: Block) -> tuple[Tap, ...]:
        return tuple(Tap(i, age - self.lead) for i, age in enumerate(one.ages))


def block(transfer: Transfer) -> Block:
    """A fraction of a sample of dead time is one more term of B, which may take one more state."""
    ages, fractions = np.divmod(transfer.dead_times, 1)
    poles, terms = transfer.form.poles, transfer.form.zeros + 1
    order = max(poles, terms + bool(fractions.any()))
    # The states hold what they have room for of a dead time that only the sampling made.
    held = (ages - transfer.ages).clip(0, order - terms - (fractions > 0)).astype(int)
    F = np.convolve([1, *transfer.denominator], _power(order - poles))
    A, B = np.eye(order, k=1), np.zeros((order, len(ages)))
    A[-1] = -F[:0:-1]
    for i, (numerator, fraction) in enumerate(zip(transfer.numerators, fractions, strict=True)):
        # The j-th backward difference is δ^j / q^j, and the fraction ((1 - f) δ + 1) / q.
        late = [1 - fraction, 1] if fraction else [1]
        parts = [np.convolve(late, _power(order - len(late) - held[i] - j)) for j in range(terms)]
        in_delta = numerator @ np.array(
            [np.pad(part, (held[i], j)) for j, part in enumerate(parts)]
        )
        B[:, i] = lfilter([1], F, in_delta)
    return Block(A, B, (ages - held).astype(int).tolist())


def _power(exponent: int) -> Array:
    """q^exponent as a polynomial in δ."""
    return np.atleast_1d(np.poly([-1] * exponent))


def _smoothed(
    A: Array, drive: Array, y: Array, samples: Samples, transfer: Transfer, slack: ArrayLike
) -> tuple[Array, float]:
    """The states, and the constant c, that best fit both the readings and the model.

    This is a Kalman smoother, written as one banded least-squares problem. It is run twice, since
    the states' usual changes are known only after the first time.
    """
    rows, order, kron = samples.rows(), len(A), scipy.sparse.kron
    every = scipy.sparse.eye_array(len(y), format="csr")
    motion = kron(every[rows + 1], np.eye(order)) - kron(every[rows], np.eye(order) + A)
    sensor = kron(every, np.eye(1, order)) / transfer.channel.noise
    last = np.tile(np.eye(order)[-1], len(rows))
    changes = transfer.channel.characteristic_time ** -np.arange(1.0, order + 1)
    for _ in range(2):
        weights = np.tile(1 / np.multiply(slack, changes), len(rows))
        problem = scipy.sparse.vstack([scipy.sparse.diags_array(weights) @ motion, sensor]).tocsr()
        sides = np.c_[
            np.r_[weights * drive[rows].ravel(), y / transfer.channel.noise],
            np.r_[weights * last, 0 * y],
        ]
        normal = problem.T @ problem
        bands = np.array([np.pad(normal.diagonal(k), (0, k)) for k in range(2 * order)])
        bands[0] = bands[0] * (1 + 1e-13) + 1e-9
        x = scipy.linalg.solveh_banded(bands, problem.T @ sides, lower=True)
        left, per_unit = (sides - problem @ x).T
        constant = -float(left @ per_unit / (per_unit @ per_unit))
        x = (x @ [1, constant]).reshape(-1, order)
        changes = np.std(x[rows + 1] - x[rows], axis=0) + 1e-3 * changes
    return x, constant
