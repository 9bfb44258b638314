"""The nonlinear optimum of the LQR cost on the true plant. For benchmarks only."""

import numpy as np
import scipy.linalg

from koopilot import Plant
from koopilot.checks import Array


def jacobians(plant: Plant, x: Array, u: Array) -> Array:
    """[A B] at each of any array of points, by central differences."""
    points = np.concatenate([x, u], axis=-1)
    nudges = 1e-6 * np.eye(points.shape[-1])

    def step(at: Array) -> Array:
        rows = at.reshape(-1, at.shape[-1])
        return plant.step(rows[:, : plant.n], rows[:, plant.n :]).reshape(*at.shape[:-1], -1)

    return (step(points[..., None, :] + nudges) - step(points[..., None, :] - nudges)).mT / 2e-6


def costs(plant: Plant, starts: Array, Q: Array, R: Array, steps: int) -> tuple[float, float]:
    """The mean cost under LQR on the true Jacobian, and under iLQR started from it."""
    n, runs = plant.n, len(starts)
    A, B = np.hsplit(jacobians(plant, plant.x_eq, plant.u_eq), [n])
    P0 = scipy.linalg.solve_discrete_are(A, B, Q, R)
    gain = np.linalg.solve(R + B.T @ P0 @ B, B.T @ P0 @ A)

    def run(x_old: Array, u_old: Array, K: Array) -> tuple[Array, Array, Array]:
        x, u, state = np.empty_like(x_old), np.empty_like(u_old), starts
        for k in range(steps):
            x[k], u[k] = state, u_old[k] - (K[k] @ (state - x_old[k])[..., None])[..., 0]
            state = plant.step(state, u[k])
        return x, u, ((x @ Q) * x).sum((0, 2)) + ((u @ R) * u).sum((0, 2))

    K = np.tile(gain, (steps, runs, 1, 1))
    x, u, cost = run(np.zeros((steps, runs, n)), np.zeros((steps, runs, plant.p)), K)
    linearised, length = float(cost.mean()), np.ones(runs)
    for _ in range(40):
        AB, change = jacobians(plant, x, u), np.empty_like(u)
        P, q = np.zeros((runs, n, n)), np.zeros((runs, n, 1))
        for k in reversed(range(steps)):
            A, B = AB[k, ..., :n], AB[k, ..., n:]
            curvature, slope = R + B.mT @ P @ B, R @ u[k, ..., None] + B.mT @ q
            K[k] = np.linalg.solve(curvature, B.mT @ P @ A)
            change[k] = np.linalg.solve(curvature, slope)[..., 0]
            q = Q @ x[k, ..., None] + A.mT @ q - K[k].mT @ slope
            P = Q + A.mT @ P @ (A - B @ K[k])
            P = (P + P.mT) / 2
        with np.errstate(all="ignore"):
            x_new, u_new, new = run(x, u - length[:, None] * change, K)
        better = new < cost
        x[:, better], u[:, better], cost[better] = x_new[:, better], u_new[:, better], new[better]
        length = np.where(better, np.minimum(1, 2 * length), length / 3)
    return linearised, float(cost.mean())
