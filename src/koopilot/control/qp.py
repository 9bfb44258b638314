"""Two solvers for one problem: minimise |w|² subject to low <= rows @ w <= high.

Each keeps its last solution as a warm start, and returns None if it finds none.
"""

from typing import Protocol

import daqp
import numpy as np

from koopilot.checks import Array

TOLERANCE = 1e-8
UNBOUNDED = 1e30  # what both solvers read as infinite
TRUSTED = 1e14  # beyond this cost, rounding swamps the first entries of w


class Solver(Protocol):
    def __init__(self, rows: Array) -> None: ...

    def solve(self, low: Array, high: Array) -> Array | None: ...


class Daqp:
    """A dual active-set method: exact, and quick on small dense problems."""

    def __init__(self, rows: Array) -> None:
        self.rows = np.ascontiguousarray(rows)
        self._start_afresh()

    def solve(self, low: Array, high: Array) -> Array | None:
        for _ in range(2):  # a warm start from an ill-conditioned step can mislead it
            if self.solver.update(bupper=high, blower=low) >= 0:
                w, cost, flag, _ = self.solver.solve()
                if flag > 0 and cost < TRUSTED:
                    return w
            self._start_afresh()
        return None

    def _start_afresh(self) -> None:
        count, size = self.rows.shape
        self.solver = daqp.Model()
        self.solver.settings = {"primal_tol": TOLERANCE, "iter_limit": 20 * (count + size)}
        wide = np.full(count, UNBOUNDED)
        self.solver.setup(np.eye(size), np.zeros(size), self.rows, wide, -wide)


class Osqp:
    """A first-order method. DAQP takes over where it does not converge."""

    def __init__(self, rows: Array) -> None:
        import osqp
        import scipy.sparse

        lengths = np.linalg.norm(rows, axis=1)
        self.lengths = np.where(lengths > 1e-9, lengths, 1)  # rows of unit length suit it
        self.rescue, self.solver = Daqp(rows), osqp.OSQP()
        self.solver.setup(
            scipy.sparse.csc_matrix(np.eye(rows.shape[1])),
            np.zeros(rows.shape[1]),
            scipy.sparse.csc_matrix(rows / self.lengths[:, None]),
            np.full(len(rows), -np.inf),
            np.full(len(rows), np.inf),
            eps_abs=TOLERANCE,
            eps_rel=TOLERANCE,
            max_iter=1000,
            adaptive_rho_interval=25,  # by count, not by the clock, so that runs repeat
            verbose=False,
        )

    def solve(self, low: Array, high: Array) -> Array | None:
        lower, upper = low / self.lengths, high / self.lengths
        if max(lower.max(), -upper.min()) < 1e20:
            self.solver.update(l=lower, u=upper)
            result = self.solver.solve(raise_error=False)
            if result.info.status == "solved":
                return result.x
            if result.info.status == "interrupted":  # it catches Ctrl-C itself
                raise KeyboardInterrupt
            self.solver.warm_start(np.zeros_like(result.x), np.zeros_like(result.y))
        return self.rescue.solve(low, high)


def nearest_within(weight: Array, wanted: Array, low: Array, high: Array) -> Array:
    """For many small problems at once, the v within its bounds with the least |v - wanted|²_weight.

    This is the primal-dual active-set method, which seldom needs more rounds than v has entries.
    """
    p, v, held = wanted.shape[-1], wanted, np.zeros(wanted.shape, bool)
    for _ in range(2 * p if p > 1 else 0):
        edge = np.minimum(np.maximum(v, low), high)
        if ((edge != v) == held).all():
            break
        held = edge != v
        rows = np.where(held[..., None], np.eye(p), weight)
        change = np.linalg.solve(rows, (held * (edge - wanted))[..., None])
        push = (weight @ change)[..., 0] / np.diagonal(weight, axis1=-2, axis2=-1)
        v = wanted + change[..., 0] - held * push
    return np.minimum(np.maximum(v, low), high)
