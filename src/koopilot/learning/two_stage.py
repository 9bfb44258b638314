"""The default training: restarts of stage 1, then stage 2, keeping what validates best."""

import logging
from dataclasses import dataclass, replace
from itertools import cycle, islice

import numpy as np
import torch

from koopilot.data.samples import FOLDS, Samples
from koopilot.errors import SettingError
from koopilot.learning import stage1, stage2
from koopilot.learning.assembly import assemble
from koopilot.learning.learner import (
    SHORT_RECORD,
    annotated,
    rounded,
    standardised,
    validate,
    validation_windows,
)
from koopilot.learning.network import Network, average, one_thread, random_layer, tensors
from koopilot.learning.projection import project
from koopilot.learning.projector import Projector
from koopilot.learning.recipe import Recipe
from koopilot.model.frame import Frame
from koopilot.model.model import Model
from koopilot.model.scores import geometric_mean

log = logging.getLogger(__name__)
PROJECTION_PAIRS = 6000
MOST_WEIGHTS = 5000
DIVERGED = 1.0  # a validation error no better than that of the data's mean
RESTARTS = (("sin", 1.0), ("tanh", 1.0), ("sin", 10.0))  # activation, and a factor on the ridge


@dataclass(frozen=True)
class Candidate:
    net: Network
    error: float
    ridge: float
    losses: dict[str, list[float]]
    projector: Projector | None = None


class Trainer:
    def __init__(
        self,
        samples: Samples,
        frame: Frame,
        recipe: Recipe,
        constant: bool,
        second: bool,
        seed: int,
    ) -> None:
        self.samples, self.scaled, self.frame = (
            samples,
            rounded(standardised(samples, frame)),
            frame,
        )
        self.recipe, self.constant, self.second = recipe, constant, second
        self.rng = np.random.default_rng(seed)
        self.short = len(samples) < SHORT_RECORD
        self.hidden = recipe.hidden or min(4 + 2 * frame.n if self.short else 8 + 4 * frame.n, 64)
        weights = (self.hidden + frame.n) * (frame.m + frame.p + 1) + frame.n * self.hidden
        if weights > MOST_WEIGHTS:
            raise SettingError(
                f"This network is too large: {weights:,} weights, where memory and time allow "
                f"{MOST_WEIGHTS:,}. Use fewer delays, states or hidden neurons, or EDMD."
            )

    def train(self) -> tuple[Model, list[int]]:
        """The model, and the folds that its validation error comes from."""
        with one_thread():
            return self._committee() if self.short else self._best_restart()

    def _best_restart(self) -> tuple[Model, list[int]]:
        settings = islice(cycle(RESTARTS), self.recipe.restarts or len(RESTARTS))
        tried = [self.first_stage(0, activation, factor) for activation, factor in settings]
        best = self.second_stage(min(tried, key=lambda candidate: candidate.error), 0)
        return self._model(best.net, best, self._validate(best.net, 0)), [0]

    def _committee(self) -> tuple[Model, list[int]]:
        """A short record cannot spare a fold, and one fold says little.

        So the ridge is cross-validated. The fits of the better ridge then go on to train on the
        whole record, and those that follow it well are averaged.
        """
        folds = [i % FOLDS for i in range(self.recipe.restarts or FOLDS)]
        trials = []
        for factor in (1.0, 0.1):
            fits = [self.second_stage(self.first_stage(k, "tanh", factor), k) for k in folds]
            errors = [self._validate(fit.net, k) for fit, k in zip(fits, folds, strict=True)]
            trials.append((geometric_mean(errors), fits))
        error, fits = min(trials, key=lambda trial: trial[0])
        members = sorted((self._refine(fit, None) for fit in fits), key=lambda one: one.error)
        best = members[0]
        net = average([member.net for member in members if member.error <= 1.5 * best.error])
        if self._error(net, self.scaled) > 2 * best.error:  # too unlike to be averaged
            net = best.net
        return self._model(net, best, error), folds

    def first_stage(self, fold: int, activation: str, ridge_factor: float) -> Candidate:
        recipe, ridge = self.recipe, self.recipe.ridge * ridge_factor
        activation = activation if recipe.activation == "auto" else recipe.activation
        training, held_out = self.scaled.split(fold)
        half = training.split(int(self.rng.integers(2)), 2)[1] if self.second else training
        s, v, following = tensors(*half.pairs(half.draw(recipe.pairs, self.rng)))
        W = random_layer(self.frame.m, self.hidden, 1.0 if self.short else 0.5, self.rng)
        change, n, delays = (following - s)[:, : self.frame.n], self.frame.n, self.frame.delays
        tried: list[Candidate] = []
        # Neighbouring samples are nearly collinear, so the best one-step fit can hide an unstable
        # pole. While it does, the older outputs are left for stage 2 to bring in.
        for kept in sorted({delays >> halvings for halvings in range(8)}, reverse=True):
            older = slice(n * (kept + 1), n * (delays + 1))
            s[:, older], W[:, older] = 0, 0
            net = Network(self.frame, activation, self.constant, W.clone(), torch.zeros(0))
            net, losses = stage1.train(net, s, v, change, ridge, recipe.iterations)
            error = self._error(net, held_out)
            log.info("stage 1: loss %.2e, validation %.2e (%s)", losses[-1], error, activation)
            tried.append(Candidate(net, error, ridge, {"stage1": losses}))
            if error < DIVERGED:
                break
        return min(tried, key=lambda candidate: candidate.error)

    def second_stage(self, first: Candidate, fold: int) -> Candidate:
        if not self.second:
            return first
        best = self._refine(first, fold)
        log.info("stage 2: validation %.2e", best.error)
        return best

    def _refine(self, start: Candidate, fold: int | None) -> Candidate:
        """Stage 2 without one fold, or on the whole record."""
        training, held_out = (self.scaled,) * 2 if fold is None else self.scaled.split(fold)
        best = replace(start, error=self._error(start.net, held_out))
        if not self.second:
            return best
        options = []
        for lag in (0, self.frame.delays + 1) if self.recipe.instruments else (0,):
            rows = training.draw(PROJECTION_PAIRS, self.rng, lag)
            if lag == 0 or len(rows) > 4 * start.net.linear_size:
                projector = Projector(start.net, training, rows, lag, self.rng)
                net = projector.project(start.net)
                error = self._error(net, held_out)
                options.append(replace(start, net=net, error=error, projector=projector))
        begin = min(options, key=lambda option: option.error)
        carry_on = fold is None or begin.error > max(best.error, DIVERGED)
        if carry_on and self.recipe.test_functions == "residual":
            begin = replace(best, projector=begin.projector)
        assert begin.projector is not None
        best, losses = min(best, begin, key=lambda one: one.error), []
        recipe, resumed = replace(self.recipe, ridge=start.ridge), fold is None
        for fit in stage2.iterate(begin.net, begin.projector, training, recipe, self.rng, resumed):
            losses.append(fit.error)
            if (error := self._error(fit.net, held_out)) < best.error:
                best = replace(start, net=fit.net, error=error, projector=fit.projector)
        return replace(best, losses={"stage2": losses} | start.losses)

    def _error(self, net: Network, held_out: Samples) -> float:
        return stage2.selection_error(net, validation_windows(held_out), self.recipe)

    def _validate(self, net: Network, fold: int) -> float:
        return validate(self._assemble(net), self.samples.split(fold)[1])

    def _model(self, net: Network, source: Candidate, error: float) -> Model:
        lagged = source.projector is not None and source.projector.lag > 0
        choices = {"instruments": float(lagged), "ridge": source.ridge}
        model = self._assemble(net)
        return annotated(model, validation_error=error, losses=source.losses, choices=choices)

    def _assemble(self, net: Network) -> Model:
        """The state rows are the network's. The feature rows are fitted by least squares."""
        n, m, lifting = self.frame.n, self.frame.m, net.lifting()
        s, v, following = self.scaled.pairs(self.scaled.draw(PROJECTION_PAIRS, self.rng))
        psi = np.hstack([s, lifting(s), v, np.ones((len(s), int(self.constant)))])
        K = project(psi, np.hstack([following, lifting(following)]), psi)
        linear = net.K.numpy()[:, : net.linear_size]
        K[:n] = np.hstack([linear[:, :m] + np.eye(n, m), np.eye(n), linear[:, m:]])
        return assemble(self.frame, lifting, K)
