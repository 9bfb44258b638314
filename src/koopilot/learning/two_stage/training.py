"""One network on one part of a record: the two stages, and its validation error."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from koopilot.checks import Array
from koopilot.learning import selection
from koopilot.learning.recipe import Recipe
from koopilot.learning.two_stage import stage1, stage2
from koopilot.learning.two_stage.budget import Budget, work
from koopilot.learning.two_stage.marquardt import descend
from koopilot.learning.two_stage.memory import Memory
from koopilot.learning.two_stage.network import SPREAD, Network, random_layer
from koopilot.learning.two_stage.prior import TOGETHER, Prior
from koopilot.learning.two_stage.projector import Projector
from koopilot.model import history

PROJECTION_PAIRS = 3000
VISITS = 1000  # states kept of a network's runs
WARM_UP = 20  # readings that a window's start is estimated from
DIVERGED = 1.0  # a validation error no better than that of the data's mean
ASTRAY = 3.0
FRAGILE = 2.0  # a stable plant's model that escapes on a long run counts as so much worse
CHECK_EVERY = 3  # iterates between validations


@dataclass(frozen=True, eq=False)
class Fit:
    net: Network
    visited: Array  # rows [s, v] that it has run through
    misfit: Array  # each output's RMS error there
    error: float = np.inf  # on validation data
    instruments: bool = False
    prior: Prior | None = None
    determined: float | None = None  # how many of the weights the data decided, in stage 2
    losses: dict[str, list[float]] = field(default_factory=dict)

    def through(self, guess: Array, y: Array, v: Array) -> Array:
        """The network's most probable states at the readings y."""
        net = self.net

        def simulate(start: Array) -> tuple[Array, Array]:
            run = net.roll(start, v)
            return run, net.sensitivities(run, v, net.frame.n, weights=False, starts=True)

        return history.fitted_run(net.frame, self.visited, self.misfit, simulate, guess, y)


@dataclass(frozen=True)
class Effort:
    """One round of stage 2."""

    steps: int  # in a window
    rows: int  # in all the windows
    iterations: int


class Trainer:
    """`fold` is the part of the record to validate on. With None, all of it serves for both."""

    def __init__(
        self,
        memory: Memory,
        fold: int | None,
        horizon: int,
        stable: bool,
        recipe: Recipe,
        constant: bool,
        rng: np.random.Generator,
        budget: Budget,
    ) -> None:
        self.budget, self.stable = budget, stable
        self.memory, self.recipe, self.constant, self.rng = memory, recipe, constant, rng
        training, held_out = (memory.samples,) * 2 if fold is None else memory.samples.split(fold)
        self.training = training.after(memory.known_from)
        self.fits_starts = bool(memory.frame.hidden or (recipe.fit_starts and not training.delays))
        self.warm_up = min(WARM_UP, held_out.longest // 3) if self.fits_starts else 0
        driven = memory.samples.u[memory.samples.rows()]
        length = max(min(len(driven), 2 * selection.BUDGET), 2000)
        self.drive = np.resize(driven, (1, length, driven.shape[1]))
        readings = replace(memory.samples, x=held_out.readings, y=None)
        self.validation = selection.approaches(readings, held_out, horizon + self.warm_up)

    def first_stage(self, activation: str, neurons: int, reads: int, half: bool) -> Fit:
        """Least squares on one-step pairs: on half of the record, if a second stage follows."""
        frame, rng = self.memory.frame, self.rng
        part = self.training.split(int(rng.integers(2)), 2)[1] if half else self.training
        s, v, following = part.pairs(part.draw(self.recipe.pairs, rng))
        W, order = random_layer(reads, neurons, SPREAD, rng), frame.order
        net, fits = Network(frame, activation, self.constant, W, np.zeros(0)), []
        w, change = net.arguments(s, v), (following - s)[:, :order]
        visited = w[:VISITS].copy()
        # Neighbouring samples are nearly collinear, so the best one-step fit can hide an unstable
        # pole. While it does, the older outputs are left for stage 2 to bring in.
        for kept in sorted({frame.delays >> halvings for halvings in range(8)}, reverse=True):
            older = slice(order * (kept + 1), order * (frame.delays + 1))
            w[:, older], W[:, older] = 0, 0
            net, losses = stage1.train(
                replace(net, W=W.copy()), w, change, self.recipe.ridge, self.recipe.iterations
            )
            self.budget.spend(len(losses) * len(w) * net.W.size * (net.W.size + 200))
            misfit = np.sqrt(np.mean((net.regressors(w) @ net.K.T - change) ** 2, axis=0))[
                : frame.n
            ]
            fits.append(self.judged(Fit(net, visited, misfit, losses={"stage1": losses})))
            if fits[-1].error < DIVERGED:
                break
        return min(fits, key=lambda fit: fit.error)

    def projected(self, fit: Fit) -> Fit:
        """The start of stage 2: these features' operator, by whichever test functions do best."""
        options = []
        lagged = self.recipe.instruments and not self.memory.frame.hidden
        for lag in (0, self.memory.frame.delays + 1) if lagged else (0,):
            if lag == 0 or len(self.training.rows(lag)) > 4 * fit.net.linear_size:
                net = self._projector(fit.net, lag).project(fit.net)
                options.append(self.judged(replace(fit, net=net, instruments=lag > 0)))
        free = self.recipe.test_functions == "residual"  # else the operator must be a projection
        return min(options + [fit] * free, key=lambda option: option.error)

    def second_stage(self, fit: Fit, effort: Effort) -> Iterator[Fit]:
        """Every few iterates of one round, and its last, each with its validation error."""
        losses = list(fit.losses.get("stage2", []))
        projector = self._projector(fit.net, (self.memory.frame.delays + 1) * fit.instruments)
        tied = None if self.recipe.test_functions == "residual" else projector
        points = descend(self._first_point(fit, effort, projector, tied), effort.iterations, 1e-4)
        while some := list(islice(points, CHECK_EVERY)):
            losses = losses + [point.error for point in some]
            self.budget.spend(len(some) * work(fit.net, int(some[0].count)))
            yield self._at(some[-1], replace(fit, losses=fit.losses | {"stage2": losses}))

    def as_projection(self, fit: Fit) -> Fit:
        """The same operator, as the oblique projection of test functions solved for it."""
        if self.recipe.test_functions != "residual" or not fit.losses.get("stage2"):
            return fit
        moved = self.judged(replace(fit, net=self._projector(fit.net, 0).follow(fit.net)[1]))
        return moved if moved.error < 1.001 * fit.error else fit  # an exact fit leaves φ undefined

    def judged(self, fit: Fit) -> Fit:
        if self.stable and not len(fit.net.W) and np.abs(fit.net.poles).max() >= 1:
            return replace(fit, error=selection.CEILING)  # it would run away in the end
        misses, mask = self.misses(fit, self.fits_starts)
        error = selection.score(misses, mask)
        return replace(fit, error=error * (FRAGILE if self.stable and self._escapes(fit) else 1))

    def _escapes(self, fit: Fit) -> bool:
        """Whether a long run on the record's inputs takes a network far from where it has been."""
        if not len(fit.net.W) or fit.net.turn:
            return False
        v, usual = self.drive, fit.visited[:, : fit.net.frame.m]
        run = fit.net.roll(usual[: len(v)], v)
        return not np.all(np.abs(run - usual.mean(axis=0)) < 1.5 * np.ptp(usual, axis=0))

    def misses(self, fit: Fit, fitted: bool) -> tuple[Array, Array]:
        """Free-run errors over the validation windows past their warm-up, and their mask.

        From a noisy first sample a model with too much damping scores better than the true one, so
        candidates are compared from fitted starts.
        """
        (s, v, y, mask), k, frame = self.validation, self.warm_up, fit.net.frame
        if self.fits_starts:
            seen = np.concatenate([s[:, None], y[:, :k]], axis=1)
            guess = history.from_readings(frame, seen, v, 0)
            s = (fit.through(guess, seen, v[:, :k]) if fitted else seen)[:, -1]
        return fit.net.roll(s, v[:, k:])[:, 1:, : frame.n] - y[:, k:], mask[:, k:]

    def _projector(self, net: Network, lag: int) -> Projector:
        rows = self.training.draw(PROJECTION_PAIRS, self.rng, lag)
        return Projector(net, self.training, rows, lag, self.rng)

    def _first_point(
        self, fit: Fit, effort: Effort, projector: Projector, tied: Projector | None
    ) -> stage2.MultiStepFit:
        net, frame, samples = fit.net, fit.net.frame, self.training
        windows = samples.windows(effort.steps, effort.rows, self.rng)
        anchor = start = windows.start
        if frame.hidden:  # training moves the hidden coordinates away from the subspace's
            k = min(max(WARM_UP, frame.order), windows.inputs.shape[1])
            seen = np.concatenate([start[:, None, : frame.n], windows.outputs[:, :k]], axis=1)
            whole = windows.mask[:, k - 1] > 0
            start = np.where(whole, fit.through(start, seen, windows.inputs[:, :k])[:, 0], start)
            anchor = np.c_[anchor[:, : frame.n], start[:, frame.n :]]
        _, v, y, mask = windows
        rows = len(samples) / max(self.recipe.ridge, 1e-30)
        prior = fit.prior or Prior.about(net, np.mean(projector.change**2, axis=0))
        aim = stage2.Objective(anchor, v, y, mask, rows, prior, None, tied)
        aim = replace(aim, mask=mask * _on_track(stage2.MultiStepFit(net, start, aim)))
        error = stage2.MultiStepFit(net, start, aim).error
        # A reading counts as one more sample, and a hidden state only as lying within its spread.
        trust = np.r_[np.ones(frame.n), np.full(frame.hidden, min(TOGETHER * error, 1))]
        aim = replace(aim, trust=trust if self.fits_starts else None)
        return stage2.MultiStepFit(net, start, aim)

    def _at(self, point: stage2.MultiStepFit, fit: Fit) -> Fit:
        if not point.error < selection.CEILING**2:
            return replace(fit, net=point.net, error=selection.CEILING)
        w = point.net.arguments(point.states[:, :-1], point.aim.inputs)[point.aim.mask[..., 0] > 0]
        some = np.random.default_rng(0).permutation(len(w))[:VISITS]
        visited = w[np.r_[some[0], w.argmin(axis=0), w.argmax(axis=0), some[1:]]]
        misfit = np.sqrt(np.sum(point.residual**2, axis=(0, 1)) / point.count)
        fit = replace(fit, prior=point.aim.prior, determined=point.determined)
        return self.judged(replace(fit, net=point.net, visited=visited, misfit=misfit))


def _on_track(point: stage2.MultiStepFit) -> np.ndarray:
    """Each window until it strays far more than most: past that it has no useful slope."""
    misses = np.nan_to_num(np.abs(point.residual).max(axis=-1, keepdims=True), nan=np.inf)
    usual = np.median(misses.max(axis=1))
    lost = misses > np.clip(ASTRAY * usual, DIVERGED, selection.CEILING)
    lost[:, 0] = False
    return ~np.logical_or.accumulate(lost, axis=1)
