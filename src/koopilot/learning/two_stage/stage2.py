"""Stage 2 (Problem 3): features and operator together, on a multi-step loss."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.learning.two_stage.marquardt import Linearisation
from koopilot.learning.two_stage.network import Network
from koopilot.learning.two_stage.prior import Prior, determined
from koopilot.learning.two_stage.projector import Projector

BLOCK = 400_000  # entries of the Jacobian built at a time


@dataclass(frozen=True)
class Objective:
    """Squared free-run error over windows, plus a penalty for each weight.

    trust: how firmly each entry of a window's start is held to `start`. None holds it fixed.
    tied: test functions that are not learned, so that the operator must stay their projection.
    """

    start: Array
    inputs: Array
    outputs: Array
    mask: Array
    rows: float  # of the whole training record, over the recipe's ridge
    prior: Prior
    trust: Array | None
    tied: Projector | None


class Curvature(NamedTuple):
    hessian: Array  # of the error
    penalty: Array


class MultiStepFit:
    def __init__(
        self, net: Network, start: Array, aim: Objective, before: Curvature | None = None
    ) -> None:
        self.net, self.start, self.aim, self.before = net, start, aim, before
        self.strayed = net.weights - aim.prior.centre
        self.states = net.roll(start, aim.inputs)
        self.residual = np.where(aim.mask, self.states[:, 1:, : net.frame.n] - aim.outputs, 0)
        self.count, self.offset = float(aim.mask.sum()), start - aim.start
        strain = 0 if aim.trust is None else np.sum(self.offset**2 * aim.trust)
        self.error = float(np.nan_to_num(np.sum(self.residual**2), nan=1e300)) / self.count
        self.misfit = self.error + float(strain) / self.count
        self.loss = self.misfit + (float(before.penalty @ self.strayed**2) if before else 0)

    @property
    def determined(self) -> float | None:
        """How many weights the data decided, on the step that led here."""
        return determined(*self.before) if self.before else None

    def linearise(self) -> Linearisation:
        net, aim = self.net, self.aim
        hessian, gradient, own, response = self._normal_equations()
        error = float(np.sum(np.nan_to_num(self.residual).clip(-1, 1) ** 2)) / self.count
        hessian, penalty = hessian / self.count, aim.prior.penalty(error / net.frame.n, aim.rows)
        here = Curvature(hessian, penalty)
        self.loss = self.misfit + float(penalty @ self.strayed**2)  # what a step has to beat
        gradient = gradient / self.count + penalty * self.strayed
        # The hidden layer is damped as one, and each state's equation by its own sensitivity.
        groups = np.split(hessian.diagonal(), net.W.size + net.K.shape[1] * np.arange(len(net.K)))
        metric = np.concatenate(
            [np.full(len(part), part.sum() / max(len(part), 1)) for part in groups]
        )
        metric = np.maximum(metric, 1e-9 * metric.max())
        hessian = hessian + np.diag(penalty)
        basis = None if aim.tied is None else aim.tied.allowed_steps(net)
        if basis is not None:
            hessian = basis.T @ hessian @ basis
            gradient = gradient @ basis
            metric = metric @ basis**2

        def move(step: Array, damping: float) -> MultiStepFit:
            step = step if basis is None else basis @ step
            moved = net.moved(step) if aim.tied is None else aim.tied.project(net.moved(step))
            shift = 0 if aim.trust is None else own / (1 + damping) - response @ step
            return MultiStepFit(moved, self.start + shift, aim, here)

        return Linearisation(hessian, gradient, metric, move)

    def _normal_equations(self) -> tuple[Array, Array, Array, Array]:
        """J'J and J'r for the weights, with each window's start eliminated (a Schur complement).

        A start then moves by `own - response @ step`.
        """
        net, aim, size = self.net, self.aim, len(self.net.weights)
        windows, order = len(self.start), net.frame.order
        hessian, gradient = np.zeros((size, size)), np.zeros(size)
        own, response = np.zeros((windows, order)), np.zeros((windows, order, size))
        blocks = min(-(-self.residual.size * size // BLOCK), windows)
        for part in np.array_split(np.arange(windows), blocks):
            residual, fitted = self.residual[part].reshape(len(part), -1, 1), aim.trust is not None
            J = net.sensitivities(self.states[part], aim.inputs[part], net.frame.n, starts=fitted)
            if not aim.mask[part].all():
                J[aim.mask[part, :, 0] == 0] = 0
            J, rows = J.reshape(len(part), -1, J.shape[-1]), J.reshape(-1, J.shape[-1])
            hessian += (rows.T @ rows)[:size, :size]
            gradient += (residual.ravel() @ rows)[:size]
            if aim.trust is None:
                continue
            on_start = J[..., size:].mT
            coupling, curvature = np.split(on_start @ J, [size], axis=-1)
            slope = (on_start @ residual)[..., 0] + self.offset[part] * aim.trust
            floor = 1e-12 * np.trace(curvature, axis1=1, axis2=2)[:, None, None] * np.eye(order)
            inverse = np.linalg.inv(curvature + np.diag(aim.trust) + floor)
            own[part], response[part] = -(inverse @ slope[..., None])[..., 0], inverse @ coupling
            hessian -= coupling.reshape(-1, size).T @ response[part].reshape(-1, size)
            gradient += own[part].ravel() @ coupling.reshape(-1, size)
        return hessian, gradient, own, response
