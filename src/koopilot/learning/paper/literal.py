"""Problems 2 and 3 as the paper states them: the one-step loss, differentiated through [A B]."""

import logging
from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from koopilot.checks import Array
from koopilot.data.samples import Samples
from koopilot.learning.assembly import annotated, assemble
from koopilot.learning.evidence import validated
from koopilot.learning.layers import ACTIVATIONS, one_thread, random_layer, tensors
from koopilot.learning.preparation import Record
from koopilot.learning.projection import project
from koopilot.learning.recipe import Recipe
from koopilot.model.lifting import Lifting
from koopilot.model.model import Model

log = logging.getLogger(__name__)
TEST_NEURONS = 10


class Batch:
    """Standardised samples as columns, which is much the faster layout for so few rows.

    A state that ends one pair and starts another is held once: a pair is two neighbouring columns,
    where `weight` is not zero.
    """

    def __init__(self, scaled: Samples, count: int | None, rng: np.random.Generator) -> None:
        rows = scaled.rows()
        if count is not None:  # in stretches of ten, so that most pairs share their states
            rows = rows[
                np.argsort(rng.random(len(rows)).repeat(10)[: len(rows)], stable=True)[:count]
            ]
        every = np.union1d(rows, rows + 1)
        weight = np.isin(every[:-1], rows) * (len(every) - 1) / len(rows)
        arrays = (scaled.states(every).T.copy(), scaled.u[every[:-1]].T.copy(), weight)
        self.states, self.v, self.weight = tensors(*arrays)
        self.s = self.states[:, :-1].contiguous()
        self.both = torch.cat([self.s, self.v])


class LiteralTrainer:
    def __init__(self, record: Record, recipe: Recipe, second: bool, seed: int) -> None:
        frame, constant = record.frame, not record.anchored
        self.record, self.frame, self.recipe = record, frame, recipe
        self.constant, self.second, self.rng = constant, second, np.random.default_rng(seed)
        self.activation = "swish" if recipe.activation == "auto" else recipe.activation
        self.sigma = ACTIVATIONS[self.activation]
        self.count = recipe.features if isinstance(recipe.features, int) else frame.n
        self.features = self._layers(frame.m, recipe.hidden or 10, self.count)
        self.tests: list[Tensor] = []  # none until stage 2: φ = ψ
        # The networks always see standardised inputs. The loss may be in the plant's units.
        units = np.r_[frame.s_scale, np.ones(self.count), frame.u_scale, np.ones(int(constant))]
        (self.units,) = tensors(np.ones_like(units) if recipe.normalise else units)

    def train(self) -> Model:
        """The paper selects nothing, so the model is the last iterate."""
        training = self.record.rounded.split(0)[0]
        sample = Batch(training, self.recipe.pairs, self.rng)
        with one_thread(), torch.enable_grad():
            if self.second:
                half = Batch(training.split(0, 2)[1], self.recipe.pairs, self.rng)
                losses = {"stage1": self._minimise(half, self.recipe.iterations)}
                self._start_tests(sample)
                losses["stage2"] = self._minimise(sample, self.recipe.iterations)
            else:  # the budget of both stages
                losses = {"stage1": self._minimise(sample, 2 * self.recipe.iterations)}
            # Learned test functions suit these pairs only: on others the projection can blow up.
            model = self._model(sample)
        return annotated(validated(model, self.record.samples.split(0)[1]), losses=losses)

    def loss(self, batch: Batch) -> Tensor:
        """λ₁ E² + E_state², averaged over the pairs."""
        psi, target, K = self._operator(batch)
        squares = torch.addmm(target, K, psi, alpha=-1).square() @ batch.weight / len(batch.weight)
        if self.recipe.normalise:  # else the λ₁ term is cheapest met by shrinking the features
            std = target[self.frame.m :].var(dim=1)
            squares = torch.cat([squares[: self.frame.m], squares[self.frame.m :] / std])
        return self.recipe.lifted_weight * squares.sum() + squares[: self.frame.n].sum()

    def _operator(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        m, size = self.frame.m, self.frame.m + self.count
        g = self._network(self.features, batch.states)
        if self.recipe.anchor:
            g = g - self._network(self.features, batch.states[:, :1] * 0)
        s = batch.states * self.units[:m, None]
        ones = batch.v.new_ones((int(self.constant), len(batch.weight)))
        inputs = torch.cat([batch.v, ones]) * self.units[size:, None]
        psi, target = torch.cat([s[:, :-1], g[:, :-1], inputs]), torch.cat([s[:, 1:], g[:, 1:]])
        if not self.tests:
            phi = psi
        elif self.recipe.test_functions == "residual":
            phi = psi + self._network(self.tests, batch.both)
        elif self.recipe.test_functions == "network":
            phi = self._network(self.tests, batch.both)
        else:
            phi = torch.cat([s[:, :-1], inputs, self._network(self.tests, batch.s)])
        return psi, target, project(psi.T, target.T, (phi * batch.weight).T, balance=False)

    def _start_tests(self, batch: Batch) -> None:
        """The paper starts at φ = g⁰, so a test network is first fitted to those functions."""
        kind, m = self.recipe.test_functions, self.frame.m
        if kind == "orthogonal":
            return
        with torch.no_grad():
            psi = self._operator(batch)[0]
        inputs, wanted = {
            "residual": (batch.both, 0 * psi),
            "network": (batch.both, psi[: m + self.count]),
            "structured": (batch.s, psi[m : m + 1]),
        }[str(kind)]
        self.tests = self._layers(len(inputs), TEST_NEURONS, len(wanted))
        if kind == "residual":
            self.tests[1].data.zero_()
            return
        few = torch.from_numpy(self.rng.permutation(inputs.shape[1])[:1000])
        inputs, wanted = inputs[:, few], wanted[:, few]
        minimise(
            lambda: (self._network(self.tests, inputs) - wanted).square().mean(), self.tests, 200
        )

    def _minimise(self, batch: Batch, iterations: int) -> list[float]:
        losses = minimise(lambda: self.loss(batch), self.features + self.tests, iterations)
        log.info("%d BFGS iterations: loss %.2e", len(losses) - 1, losses[-1])
        return losses

    def _layers(self, inputs: int, neurons: int, outputs: int) -> list[Tensor]:
        shapes = ((inputs, neurons), (neurons, outputs))
        return [random_layer(*shape, 1.0, self.rng).requires_grad_() for shape in shapes]

    def _network(self, layers: list[Tensor], inputs: Tensor) -> Tensor:
        inner, outer = layers
        hidden = self.sigma(torch.addmm(inner[:, -1:], inner[:, :-1], inputs))
        return torch.addmm(outer[:, -1:], outer[:, :-1], hidden)

    def _model(self, batch: Batch) -> Model:
        with torch.no_grad():
            K = self._operator(batch)[2]
            K = K * self.units / self.units[: len(K), None]
        inner, outer = (layer.detach().numpy().copy() for layer in self.features)
        lifting = Lifting(
            self.activation,
            W=inner[:, :-1].T,
            b=inner[:, -1],
            V=outer[:, :-1].T,
            L=np.zeros((self.frame.m, self.count)),
            c=outer[:, -1],
        )
        if self.recipe.anchor:
            lifting = lifting.about(np.zeros(self.frame.m))
        return assemble(self.frame, lifting, K.numpy())


def minimise(loss: Callable[[], Tensor], weights: list[Tensor], iterations: int) -> list[float]:
    """Full BFGS on the logarithm of the loss, which keeps its tolerances free of scale."""

    def evaluate(flat: Array) -> tuple[float, Array]:
        torch.nn.utils.vector_to_parameters(torch.tensor(flat), weights)
        if (value := (loss() + 1e-300).log()).isnan():  # a trial step overflowed
            return np.inf, np.zeros_like(flat)
        gradient = torch.autograd.grad(value, weights)
        return value.item(), torch.cat([part.flatten() for part in gradient]).numpy()

    def record(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        losses.append(float(np.exp(intermediate_result.fun)))

    flat = torch.nn.utils.parameters_to_vector(weights).detach().numpy()
    losses = [loss().item()]
    while (done := len(losses) - 1) < iterations:  # a failed line search only resets the curvature
        options = {"maxiter": iterations - done}
        flat = scipy.optimize.minimize(
            evaluate, flat, jac=True, method="BFGS", callback=record, options=options
        ).x  # type: ignore[call-overload]
        if len(losses) - 1 < done + 2:
            break
    torch.nn.utils.vector_to_parameters(torch.tensor(flat), weights)
    return losses
