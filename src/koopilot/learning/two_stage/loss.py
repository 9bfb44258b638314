"""Stage 2's loss, as whitened residuals. Its gradient, its curvature and the posterior follow."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from koopilot.learning.two_stage import networks, recurrence
from koopilot.learning.two_stage.marquardt import gram
from koopilot.learning.two_stage.predictor import Predictor
from koopilot.learning.two_stage.prior import Prior
from koopilot.learning.two_stage.recurrence import Batch, Run
from koopilot.learning.two_stage.terms import Terms
from koopilot.learning.windows import CEILING

BLOCK = 400_000  # entries of the Jacobian built at a time
LEAST_VARIANCE = 1e-18


@dataclass(frozen=True, eq=False)
class Loss:
    """The negative log posterior for each reading, given windows of the record.

    anchor: what is known of each window's start, [s, d]. With `starts` it is only a guess.
    filtered: whether the errors are innovations, and the filter is learned. If not, they are those
        of a free run, and all outputs share one variance.
    prior: None holds the plant still, so that only the filter is learned.
    readings: in the training record, for which the windows stand.
    together: so many errors in a row say as much as one independent reading.
    ridge: the recipe's weight on the prior.
    burn_in: the first steps of each window, which do not count while the filter settles.
    beside: starts and single steps off the surface that the readings are tied to, if they are.
    terms: the user's own.
    """

    batch: Batch
    anchor: Tensor
    filtered: bool
    starts: bool
    prior: Prior | None
    readings: int
    together: float = 1.0
    ridge: float = 1.0
    burn_in: int = 0
    beside: tuple[Tensor, Batch] | None = None
    terms: Terms | None = None

    @cached_property
    def count(self) -> int:
        """The steps that count."""
        return int((self.batch.lengths - self.burn_in).clip(0).sum()) or 1

    @property
    def independent(self) -> float:
        """How many independent readings the record is worth."""
        return self.readings / self.together


def correlation_time(errors: Tensor, batch: Batch) -> float:
    """Σ ρ² over all lags, for the errors on these windows: 1 if white, and more if they drift.

    By this factor their autocorrelation ρ inflates the variance of a fit whose regressors have the
    same spectrum (Bartlett 1935). The sum is taken over the frequencies, by Parseval's theorem.
    """
    errors = errors.nan_to_num().clip(-CEILING, CEILING) * batch.mask[..., None]
    spectrum = torch.fft.fft(errors, 2 * errors.shape[1], dim=1).abs().square().sum((0, 2))
    power = spectrum + LEAST_VARIANCE
    return (power.square().mean() / power.mean().square()).item()


class Whitening(NamedTuple):
    """One over the deviation of each kind of residual."""

    outputs: Tensor
    start: Tensor
    weights: Tensor


class Curvature(NamedTuple):
    """Half the loss to second order, in [the plant's free weights, the filter's].

    Each window's start is eliminated (a Schur complement): after a step in the weights, it moves
    by `own - response @ step`.
    """

    hessian: Tensor
    gradient: Tensor
    own: Tensor
    response: Tensor


class Evaluation:
    """The loss at one predictor and its windows' starts.

    The errors are whitened by their own RMS. So `value` holds the logarithm of their variance, and
    its gradient is that of the sum of the squared residuals.
    """

    def __init__(self, loss: Loss, net: Predictor, start: Tensor) -> None:
        K, L, M = (one.detach().requires_grad_() for one in (net.K, net.L, net.M))
        self.loss, self.net = loss, replace(net, K=K, L=L, M=M)
        self.start = start.detach().requires_grad_()
        self.free = loss.prior.free if loss.prior else torch.zeros(net.size, dtype=torch.bool)
        with torch.enable_grad():
            residuals = self._residuals()
            self.half_squares = networks.flat(residuals).square().sum() / 2
        penalties = networks.flat(residuals[1:]).square().sum()
        self.value = (self.variances.log().mean() + penalties).nan_to_num(torch.inf).item()

    def _residuals(self) -> list[Tensor]:
        """Of the readings, of the hidden starts, of the weights, and the user's."""
        loss, net, n = self.loss, self.net, self.net.frame.n
        self.ran = recurrence.run(net, self.start, loss.batch, loss.filtered)
        offset = (self.start - loss.anchor)[:, : net.frame.order]
        errors = [offset[:, :n], self.ran.errors[:, loss.burn_in :].flatten(0, 1)]
        if loss.beside:
            self.ran_beside = recurrence.run(net, *loss.beside, False)
            errors.append(self.ran_beside.errors[:, 0])
        residuals, strayed, variances = torch.cat(errors), torch.zeros(0), torch.zeros(0)
        if loss.prior:
            strayed = (networks.flat(net.plant_weights) - loss.prior.centre)[self.free]
            variances = loss.prior.variances[self.free]

        squares = residuals.detach().square().sum(0) / loss.count + LEAST_VARIANCE
        self.variances = squares if loss.filtered else squares.mean().expand(n)
        outputs = (n * loss.count * self.variances).rsqrt()
        # A hidden state is known only to lie within its standard deviation.
        hidden = torch.full((net.frame.hidden,), loss.together / (n * loss.count)).sqrt()
        weights = (loss.ridge / loss.independent / variances).sqrt()
        self.whitening = Whitening(outputs, torch.cat([outputs, hidden]), weights)
        own = [loss.terms(net)] if loss.terms else []
        return [residuals * outputs, offset[:, n:] * hidden, strayed * weights, *own]

    @cached_property
    def curvature(self) -> Curvature:
        """Gauss and Newton's: the Gram matrix of the whitened residuals' derivatives."""
        net, loss, whitening = self.net, self.loss, self.whitening
        (gradient, on_start), plant = self._gradients(), self.free if loss.prior else None
        size, scale = len(gradient), whitening.outputs[:, None]
        hessian, own = gradient.new_zeros(size, size), torch.zeros_like(on_start)
        response = gradient.new_zeros(*own.shape, size)
        stride = max(BLOCK // (self.ran.errors[0].numel() * max(size, 1)), 1)
        for part in (slice(first, first + stride) for first in range(0, len(own), stride)):
            ran, batch = Run(self.ran.errors[part], self.ran.states[part]), loss.batch.part(part)
            J = recurrence.sensitivities(net, ran, batch, plant=plant, gains=loss.filtered)
            J[:, : loss.burn_in] = 0
            J = J.mul_(scale).flatten(1, 2)
            hessian += gram(J.flatten(0, 1))[:size, :size]
            if loss.starts:
                coupling, on_itself = (J[..., size:].mT @ J).tensor_split([size], dim=2)
                on_itself = on_itself * (1 + 1e-12 * torch.eye(own.shape[1]))
                inverse = torch.linalg.inv_ex(on_itself + whitening.start.square().diag())[0]
                own[part] = -(inverse @ on_start[part, :, None])[..., 0]
                response[part] = inverse @ coupling
                hessian -= coupling.flatten(0, 1).T @ response[part].flatten(0, 1)
                gradient = gradient + own[part].flatten() @ coupling.flatten(0, 1)
        on_plant = hessian[: len(whitening.weights), : len(whitening.weights)]
        if loss.beside:
            ran, batch = self.ran_beside, loss.beside[1]
            J = recurrence.sensitivities(net, ran, batch, plant=plant, gains=False)
            on_plant += gram((J * scale).flatten(0, 2)[:, : len(on_plant)])
        if loss.terms:
            on_plant += gram(loss.terms.jacobian(net)[:, self.free])
        on_plant += whitening.weights.square().diag()
        return Curvature(hessian, gradient, own, response)

    @property
    def metric(self) -> Tensor:
        """For damping: the hidden layer as one, each state's equation as one, each gain alone."""
        net, diagonal = self.net, self.curvature.hessian.diag()
        plant, gains = diagonal.tensor_split([len(self.whitening.weights)])
        if self.loss.prior:
            equations = torch.arange(len(net.K)).repeat_interleave(net.K.shape[1])
            groups = torch.nn.functional.pad(1 + equations, (net.size - len(equations), 0))[
                self.free
            ]
            data = plant - self.whitening.weights.square()
            plant = (groups.bincount(data) / groups.bincount())[groups]
        return torch.cat([_floored(plant), _floored(gains)])

    def _gradients(self) -> tuple[Tensor, Tensor]:
        net, plant = self.net, self.net.plant_weights if self.loss.prior else []
        gains = net.filter_weights if self.loss.filtered else []
        on_start, *gradients = torch.autograd.grad(self.half_squares, [self.start, *plant, *gains])
        on_plant = networks.flat(gradients[: len(plant)])
        on_plant = on_plant[self.free] if plant else on_plant
        return networks.flat([on_plant, *gradients[len(plant) :]]), on_start[:, : net.frame.order]


def _floored(metric: Tensor) -> Tensor:
    return metric.clip(1e-9 * metric.max().item() + 1e-300) if len(metric) else metric
