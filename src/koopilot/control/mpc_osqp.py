"""The fast back end: a closed form whenever one is optimal, else OSQP."""

import numpy as np
import osqp
import scipy.optimize
import scipy.sparse
from scipy.linalg.lapack import dposv

from koopilot.checks import Array
from koopilot.control.mpc_condensed import condense
from koopilot.control.mpc_problem import Problem

TOLERANCE = 1e-7
GUESSES = 6
STEADY = 3


class OsqpBackend:
    """Any plan that meets the optimality conditions is the optimum, so cheap guesses go first."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.p = problem, problem.B.shape[1]
        free, forced, low, high, self.excess = condense(problem)
        lengths = np.linalg.norm(forced, axis=1)
        self.lengths = np.where(lengths > 1e-9, lengths, 1)  # rows of unit length suit the solver
        self.free, self.forced = free / self.lengths[:, None], forced / self.lengths[:, None]
        self.low, self.high = low / self.lengths, high / self.lengths
        self.gram = self.forced @ self.forced.T
        self.side: Array = np.zeros(len(low))  # -1, 0 or 1: the bound that each row last touched
        self.law = self.unbounded_law = self._affine_law()
        self.steady = 0
        self.solver = osqp.OSQP()
        self.solver.setup(
            scipy.sparse.csc_matrix(np.eye(forced.shape[1])),
            np.zeros(forced.shape[1]),
            scipy.sparse.csc_matrix(self.forced),
            self.low,
            self.high,
            eps_abs=1e-6,
            eps_rel=1e-6,
            max_iter=1000,
            adaptive_rho_interval=25,  # by count, not by the clock, so that runs repeat
            polishing=False,  # _settle does that
            verbose=False,
        )

    def __deepcopy__(self, memo: object) -> "OsqpBackend":
        """OSQP cannot be copied, and need not be: only guesses are kept between steps."""
        return self

    def solve(self, given: Array) -> tuple[Array, float] | None:
        p, answer = self.p, self.law.dot(given)
        breaches = answer[p:]
        if breaches[breaches.argmax()] <= TOLERANCE:
            return answer[:p], 0.0
        free, before = self.free.dot(given), self.side
        low, high = self.low - free, self.high - free
        for method in (self._settle, self._iterate, self._least_distance):
            if (w := method(low, high)) is not None:
                excess = float(np.abs(self.excess.dot(w)).max()) if len(self.excess) else 0.0
                # A law costs as much as a solve, so wait until the same bounds stay active.
                self.steady = self.steady + 1 if self.side is before and not excess else 0
                self.law = self._affine_law() if self.steady > STEADY else self.unbounded_law
                v = (free[:p] + self.forced[:p].dot(w)) * self.lengths[:p]
                return self.problem.input(v), excess
        return None

    def _affine_law(self) -> Array:
        """With the same bounds held, the optimum is a matrix times `given`.

        Its rows are u_0, then values that all stay negative as long as that is the optimum.
        """
        held, one = self.side.nonzero()[0], np.eye(1, self.free.shape[1], self.free.shape[1] - 1)
        target = np.where(self.side > 0, self.high, self.low)[held, None] * one - self.free[held]
        push = np.linalg.solve(self.gram[held][:, held], target)
        rows = self.free + self.gram[:, held] @ push
        problem, p = self.problem, self.p
        upper, lower = np.isfinite(self.high), np.isfinite(self.low)
        return np.vstack([
            rows[:p] * (self.lengths[:p] * problem.u_scale)[:, None] + problem.u_eq[:, None] * one,
            rows[upper] - self.high[upper, None] * one,
            self.low[lower, None] * one - rows[lower],
            self.side[held, None] * push,
            -one,  # so that there is such a value even without bounds
        ])  # fmt: skip

    def _settle(self, low: Array, high: Array) -> Array | None:
        """The closed form with the bounds of the last step held, revised a few times."""
        side, below, above = self.side, low - TOLERANCE, high + TOLERANCE
        for _ in range(GUESSES):
            held = side.nonzero()[0]
            signs, push = side[held], np.zeros(0)
            if len(held):
                target = np.where(signs > 0, high[held], low[held])
                _, push, failed = dposv(self.gram.take(held, 0).take(held, 1), target)
                if failed:
                    return None
            w = push.dot(self.forced.take(held, 0))
            moved = self.forced.dot(w)
            revised = np.subtract(moved > above, moved < below, dtype=float)
            wrong_way = push * signs > 0
            if not (np.count_nonzero(revised) or np.count_nonzero(wrong_way)):
                self.side = side
                return w
            revised[held] = np.where(wrong_way, 0, signs)
            side = revised
        return None

    def _iterate(self, low: Array, high: Array) -> Array | None:
        if max(low.max(), -high.min()) > 1e20:  # OSQP reads this as infinite
            return None
        self.solver.update(l=low, u=high)
        result = self.solver.solve(raise_error=False)
        if result.info.status != "solved":
            self.solver.warm_start(np.zeros_like(result.x), np.zeros_like(result.y))
            return None
        self.side = np.sign(result.y) * (np.abs(result.y) > TOLERANCE)
        return self._settle(low, high)

    def _least_distance(self, low: Array, high: Array) -> Array | None:
        """Lawson and Hanson's exact method, for what is too ill-conditioned for OSQP."""
        limits = np.r_[low, -high]
        rows = np.flatnonzero(np.isfinite(limits))
        G, size = np.vstack([self.forced, -self.forced])[rows], limits.max()
        target = np.r_[np.zeros(G.shape[1]), 1.0]
        try:
            push = scipy.optimize.nnls(
                np.c_[G, limits[rows] / size].T, target, maxiter=20 * len(G)
            )[0]
        except RuntimeError:
            return None
        held = push > 0
        w = np.linalg.lstsq(G[held], limits[rows][held])[0]
        if not np.all(G @ w >= limits[rows] - TOLERANCE * max(size, 1)):
            return None
        self.side = np.zeros(len(low))
        self.side[rows[held] % len(low)] = np.where(rows[held] < len(low), -1, 1)
        return w
