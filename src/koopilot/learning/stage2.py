"""Stage 2 (Problem 3): features and test functions together, on a multi-step loss."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from koopilot.data.samples import Samples, Windows
from koopilot.learning.marquardt import Linearisation, descend
from koopilot.learning.network import Network, tensors
from koopilot.learning.projector import Projector
from koopilot.learning.recipe import Recipe
from koopilot.learning.stage1 import INNER_SHARE
from koopilot.model.scores import CEILING, score

MOST_STEPS = 6000  # in all the windows of one loss
MOST_WORK, FEWEST_ROWS = 3e10, 12_000  # a large network gets rows × weights² of at most this
BLOCK = 500_000  # entries of the Jacobian built at a time


@dataclass(frozen=True)
class Objective:
    """Squared free-run error over windows, plus a penalty for each weight."""

    start: Tensor
    inputs: Tensor
    outputs: Tensor
    mask: Tensor
    penalty: Tensor
    fit_starts: bool
    learn_tests: bool


class MultiStepFit:
    def __init__(self, net: Network, projector: Projector, start: Tensor, aim: Objective) -> None:
        self.net, self.projector, self.start, self.aim = net, projector, start, aim
        self.states = net.roll(start, aim.inputs)
        self.residual = (self.states[:, 1:, : net.frame.n] - aim.outputs) * aim.mask
        self.count = float(aim.mask.sum())
        squares = self.residual.square().sum() + (start - aim.start).square().sum()
        self.error = float(squares.nan_to_num(torch.inf, torch.inf)) / self.count
        self.loss = self.error + float(aim.penalty @ net.weights.square())

    def linearise(self) -> Linearisation:
        net, aim = self.net, self.aim
        hessian, gradient, of_starts = self._products()
        if aim.fit_starts:  # eliminate each window's start: a Schur complement
            J0, coupling = (torch.cat(parts) for parts in zip(*of_starts, strict=True))
            own, inverse = _start_step(J0, self.residual, self.start - aim.start)
            response = inverse @ coupling
            hessian = hessian - coupling.flatten(0, 1).T @ response.flatten(0, 1)
            gradient = gradient + own.flatten() @ coupling.flatten(0, 1)
        hessian = hessian / self.count + aim.penalty.diag()
        gradient = gradient / self.count + aim.penalty * net.weights
        layers = hessian.diag().split([net.W.numel(), net.K.numel()])
        metric = torch.cat([layer.mean().expand(len(layer)) for layer in layers])
        basis = None if aim.learn_tests else self.projector.allowed_steps(net)
        if basis is not None:
            hessian, gradient = basis.T @ hessian @ basis, gradient @ basis
            metric = metric @ basis.square()

        def move(step: Tensor, damping: float) -> MultiStepFit:
            if basis is None:
                projector, moved = self.projector.follow(net.moved(step))
            else:
                step = basis @ step
                projector, moved = self.projector, self.projector.project(net.moved(step))
            shift = (own - response @ step) / (1 + damping) if aim.fit_starts else 0
            return MultiStepFit(moved, projector, self.start + shift, aim)

        return Linearisation(hessian, gradient, metric, move)

    def _products(self) -> tuple[Tensor, Tensor, list[tuple[Tensor, Tensor]]]:
        """J'J and J'r for the weights, and for each block of windows J₀ and J₀'J for the starts."""
        aim, size = self.aim, len(self.net.weights)
        hessian, gradient, of_starts = np.zeros((size, size)), np.zeros(size), []
        count = max(4, BLOCK // (size * self.residual[0].numel()))
        blocks = (part.split(count) for part in (self.states, aim.inputs, aim.mask, self.residual))
        for states, inputs, mask, residual in zip(*blocks, strict=True):
            J = self.net.sensitivities(states, inputs, weights=True, start=aim.fit_starts)
            J = (J * mask[..., None]).flatten(1, 2)
            rows = J.flatten(0, 1).numpy()[:, :size]
            with np.errstate(all="ignore"):
                hessian += rows.T @ rows  # NumPy makes use of the symmetry
                gradient += residual.flatten().numpy() @ rows
            if aim.fit_starts:
                of_starts.append((J[..., size:].clone(), (J[..., size:].mT @ J)[..., :size]))
        return torch.from_numpy(hessian), torch.from_numpy(gradient), of_starts


def iterate(
    net: Network,
    projector: Projector,
    samples: Samples,
    recipe: Recipe,
    rng: np.random.Generator,
    resumed: bool = False,
) -> Iterator[MultiStepFit]:
    """Each iterate. A long horizon is approached through a short one, where runs stay close."""
    horizon, size = min(recipe.horizon, samples.longest), len(net.weights)
    budget = min(MOST_STEPS, int(max(FEWEST_ROWS, MOST_WORK / size**2)) // net.frame.n)
    change = float(projector.change.square().mean()) + 1e-300
    shares = torch.ones_like(net.K)
    shares[:, : net.linear_size] = 0
    shares = torch.cat([torch.full((net.W.numel(),), INNER_SHARE * change), shares.flatten()])
    for steps in (horizon // 7, horizon, horizon) if horizon >= 70 and not resumed else (horizon,):
        start, inputs, outputs, mask = tensors(*samples.windows(steps, budget, rng))
        missed = (net.roll(start, inputs)[:, 1:, : net.frame.n] - outputs) * mask
        error = min(1.0, float(missed.square().sum().nan_to_num(1e9) / mask.sum()))
        # A window counts as one observation, since the errors along it go together.
        penalty = shares * recipe.ridge * error / change * steps / len(samples)
        learn_tests = recipe.test_functions == "residual"
        aim = Objective(
            start, inputs, outputs, mask, penalty, _fits_starts(net, recipe), learn_tests
        )
        for fit in descend(
            MultiStepFit(net, projector, start, aim), -(-recipe.iterations // 2), 1e-4
        ):
            net, projector = fit.net, fit.projector
            yield fit


def selection_error(net: Network, windows: Windows, recipe: Recipe) -> float:
    """The free-run error by which restarts and iterates are chosen.

    From a noisy first sample, a model with too much damping scores better than the true one, so
    the start is fitted here whenever it is in training.
    """
    measured, inputs, outputs, mask = tensors(*windows)
    start = measured
    for remaining in range(2 * _fits_starts(net, recipe), -1, -1):
        states = net.roll(start, inputs)
        missed = (
            (states[:, 1:, : net.frame.n] - outputs).nan_to_num(CEILING).clamp(-CEILING, CEILING)
        )
        if remaining:
            J = net.sensitivities(states, inputs, weights=False, start=True) * mask[..., None]
            J = J.flatten(1, 2).nan_to_num(0).clamp(-1e4, 1e4)
            start = start + _start_step(J, missed, start - measured)[0]
    return score(missed.numpy(), windows.mask)


def _fits_starts(net: Network, recipe: Recipe) -> bool:
    """With delays the model must learn to cope with noisy starts, as it will meet them in use."""
    return recipe.fit_starts and not net.frame.delays


def _start_step(J: Tensor, residual: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """Each window's Gauss-Newton step for its start alone, and the inverse curvature."""
    inverse = torch.linalg.inv_ex(J.mT @ J + torch.eye(J.shape[-1]))[0]
    gradient = J.mT @ residual.flatten(1)[..., None] + offset[..., None]
    return -(inverse @ gradient)[..., 0], inverse
