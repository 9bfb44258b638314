"""The two stages for one memory, on one part of a record."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from koopilot.checks import Array
from koopilot.control.riccati import cost_to_go
from koopilot.data.samples import Pairs as StatePairs
from koopilot.data.samples import Samples
from koopilot.learning import selection
from koopilot.learning.invariants import beside_the_surface
from koopilot.learning.layers import tensors
from koopilot.learning.memory import ModelMemory
from koopilot.learning.two_stage import networks, recurrence, stage1
from koopilot.learning.two_stage.fitted import WARM_UP, Fit
from koopilot.learning.two_stage.marquardt import descend
from koopilot.learning.two_stage.networks import Layer, TestFunctions
from koopilot.learning.two_stage.predictor import Layout, Predictor
from koopilot.learning.two_stage.prior import Prior
from koopilot.learning.two_stage.projector import Pairs, Projector, parts
from koopilot.learning.two_stage.recurrence import Batch, with_no_disturbance
from koopilot.learning.two_stage.setting import Fold, Setting
from koopilot.learning.two_stage.stage2 import MultiStepFit, Objective
from koopilot.learning.two_stage.validation import Validation

PROJECTION_PAIRS = 3000  # many times the regressors, so that more would not move the projection
VISITS = 1000  # states kept of a network's runs
DIVERGED = 1.0  # an error no better than that of the data's mean
ASTRAY = 3.0  # times the error of the usual window
CHECK_EVERY = 3  # iterates between validations
TOLERANCE = {True: 0.001, False: 0.005}  # of a step's gain: innovations are mostly noise


class Effort(NamedTuple):
    """One descent of stage 2."""

    steps: int  # in a window
    rows: int  # in all the windows
    iterations: int
    filtered: bool


@dataclass(frozen=True, eq=False)
class Trainer:
    """`fold` is the part of the record to validate on. With None, all of it serves for both."""

    setting: Setting
    memory: ModelMemory
    fold: Fold | None

    @cached_property
    def layout(self) -> Layout:
        return self.setting.layout(self.memory)

    @cached_property
    def parts(self) -> tuple[Samples, Samples]:
        """For training and for validation. What acted before a run began is not known."""
        whole = self.memory.samples
        training, held_out = (whole, whole) if self.fold is None else whole.split(*self.fold)
        return training.after(whole, self.memory.dead_time), held_out

    @cached_property
    def fits_starts(self) -> bool:
        frame = self.layout.frame
        return bool(frame.hidden or (self.setting.recipe.fit_starts and not frame.delays))

    @cached_property
    def validation(self) -> Validation:
        return Validation(self.setting, self.memory.samples, self.parts[1], self.fits_starts)

    def given(self, operator: Array) -> Fit:
        """A linear model that was fitted elsewhere, as δx on [x, v, 1]."""
        columns = [*self.layout.read, -1][: self.layout.linear]
        net = Predictor.linear(self.layout, torch.tensor(operator[:, columns]))
        return self._started(net, self._settled, PROJECTION_PAIRS)

    def first_stage(self, layer: Layer | None) -> Fit:
        """Least squares on one-step pairs: on half of the record, if a second stage follows."""
        recipe, rng, layout = self.setting.recipe, self.setting.rng, self.layout
        part, net = self._settled, Predictor.linear(layout, torch.zeros(0, dtype=torch.float64))
        if layer is not None:
            net = replace(net, layer=layer)
            part = part.split(int(rng.integers(2)), 2)[1] if self.setting.two_stages else part
        w, change, _ = self._pairs(part, recipe.pairs, 0)
        if layer is not None and self._beside:
            s, v, following = tensors(*self._beside)
            w, change = torch.cat([w, layout.arguments(s, v)]), torch.cat([change, following - s])
        # Neighbouring samples are nearly collinear, so the best one-step fit can hide an unstable
        # pole. While it does, the older outputs are left for stage 2 to bring in.
        fits, order, delays = [], layout.frame.order, layout.frame.delays
        # The hidden states of a short record are rough, so its one-step fit is only a start.
        iterations = recipe.iterations // (2 if layout.frame.hidden and self.setting.short else 1)
        for kept in sorted({delays >> halvings for halvings in range(8)}, reverse=True):
            older = slice(order * (kept + 1), layout.remembered)
            w[:, older] = 0
            if isinstance(layer, networks.Neurons) and layer.size:
                W = layer.W.detach().clone()
                W[:, older] = 0
                net = replace(net, layer=layer.with_weights(W))
            trained, losses = stage1.train(net, w, change, recipe.ridge, iterations)
            fit = replace(self._started(trained, part, recipe.pairs), losses={"stage1": losses})
            fits.append(self.judged(fit))
            if fits[-1].free_error < DIVERGED:
                break
        return min(fits, key=lambda fit: fit.error)

    def projected(self, fit: Fit) -> Fit:
        """The start of stage 2: these features' operator, by whichever test functions do best.

        Instruments take the outputs from an earlier sample, whose noise is not in the residual.
        """
        frame, options = self.layout.frame, [fit] * self.setting.free_operator
        lagged = self.setting.recipe.instruments and not frame.hidden
        for lag in (0, frame.delays + 1) if lagged else (0,):
            if lag == 0 or len(self._settled.rows(lag)) > 4 * self.layout.linear:
                projector = self._projector(fit.net, lag)
                net = projector.predictor(fit.net)
                options.append(self.judged(replace(fit, net=net, projector=projector)))
        return min(options, key=lambda option: option.error)

    def second_stage(self, fit: Fit, effort: Effort) -> Iterator[Fit]:
        """Every few iterates of one descent, and its last."""
        losses = fit.losses.get("stage2", [])
        fit = self.as_projection(fit)
        fit = replace(fit, prior=self.prior(fit))
        point = self.point(fit, effort)
        points = descend(point, effort.iterations, TOLERANCE[effort.filtered])
        while some := list(islice(points, CHECK_EVERY)):
            losses = losses + [one.variances.mean().item() for one in some]
            yield self._at(some[-1], replace(fit, losses=fit.losses | {"stage2": losses}))

    def as_projection(self, fit: Fit) -> Fit:
        """With test functions whose oblique projection is this predictor."""
        projector = fit.projector
        if projector is None or projector.features.layer is not fit.net.layer:
            projector = self._projector(fit.net, 0)
            if self.setting.free_operator:
                projector = projector.reaching(fit.net)
        return replace(fit, net=projector.predictor(fit.net), projector=projector)

    def with_filter(self, fit: Fit, effort: Effort) -> Fit:
        """The same plant, with the filter that predicts best one sample ahead."""
        point = self.point(replace(fit, projector=None, prior=None), effort)
        # A filter that was made for an earlier plant may no longer suit, or even be stable.
        for L in (self._started(fit.net, self._settled, VISITS).net.L, 0 * fit.net.L):
            other = replace(fit.net, L=L, M=0 * fit.net.M)
            point = min(
                point, MultiStepFit(other, None, point.start, point.aim), key=lambda one: one.loss
            )
        *_, point = point, *descend(point, effort.iterations, TOLERANCE[True])
        return replace(fit, net=replace(fit.net, L=point.net.L.detach(), M=point.net.M.detach()))

    def judged(self, fit: Fit, free: bool = False) -> Fit:
        return self.validation.judged(fit, free)

    def point(self, fit: Fit, effort: Effort) -> MultiStepFit:
        """Stage 2's loss on fresh windows, at this fit."""
        net, frame, samples = fit.net, self.layout.frame, self.parts[0]
        windows = samples.windows(effort.steps, effort.rows, self.setting.rng)
        anchor = start = windows.start
        # Training moves the hidden coordinates away from the memory's. And from a smoothed start a
        # filter would have nothing to correct.
        if frame.hidden or (effort.filtered and samples.y is not None):
            k = min(max(WARM_UP, frame.order), windows.inputs.shape[1])
            seen = np.concatenate([start[:, None, : frame.n], windows.outputs[:, :k]], axis=1)
            whole = windows.mask[:, k - 1] > 0
            start = np.where(whole, fit.through(start, seen, windows.inputs[:, :k])[:, 0], start)
            anchor = np.c_[anchor[:, : frame.n], start[:, frame.n :]]
        anchor = start if effort.filtered else anchor
        first, batch = with_no_disturbance(net, start), Batch.of(windows)
        errors = recurrence.run(net, first, batch, effort.filtered).errors
        useful = np.maximum(_on_track(errors), 2 * WARM_UP * effort.filtered)
        aim = Objective(
            batch=batch._replace(lengths=np.minimum(batch.lengths, useful)),
            anchor=with_no_disturbance(net, anchor),
            filtered=effort.filtered,
            starts=self.fits_starts and not effort.filtered,
            prior=fit.prior,
            share=self.setting.recipe.ridge / len(samples),
            burn_in=min(WARM_UP, windows.inputs.shape[1] // 5) * effort.filtered,
            beside=self._beside if fit.prior and net.layer.size else None,
        )
        return MultiStepFit(net, fit.projector, first, aim)

    @cached_property
    def _beside(self) -> StatePairs | None:
        frame, rng = self.layout.frame, np.random.default_rng(0)
        if frame.m > frame.n or frame.turns:
            return None
        return beside_the_surface(self._settled.pairs(self._settled.draw(VISITS, rng)), rng)

    def prior(self, fit: Fit) -> Prior:
        return fit.prior or Prior.about(fit.net, self.usual_change)

    @cached_property
    def usual_change(self) -> Tensor:
        """The mean square of each state's step."""
        return self._pairs(self._settled, PROJECTION_PAIRS, 0).change.square().mean(0)

    @cached_property
    def _settled(self) -> Samples:
        """The training rows whose states are known."""
        return self.parts[0].after(self.memory.samples, self.memory.settling)

    def _pairs(self, samples: Samples, count: int | None, lag: int) -> Pairs:
        rows, layout = samples.draw(count, self.setting.rng, lag), self.layout
        s, v, following = tensors(*samples.pairs(rows))
        w, change = layout.arguments(s, v), (following - s)[:, : layout.frame.order]
        if not lag:
            return Pairs(w, change, w)
        earlier, kept = torch.tensor(samples.states(rows - lag)), layout.remembered
        return Pairs(w, change, layout.arguments(torch.cat([earlier[:, :kept], s[:, kept:]], 1), v))

    def _projector(self, net: Predictor, lag: int) -> Projector:
        # With hidden states and a free operator the pairs decide nothing, so fewer will do.
        count = PROJECTION_PAIRS // (3 if net.frame.hidden and self.setting.free_operator else 1)
        pairs, (features, near) = self._pairs(self._settled, count, lag), parts(net)
        kind, rng = self.setting.recipe.test_functions, self.setting.rng
        tests: nn.Module = nn.Identity()
        if callable(kind):
            tests = networks.built("test_functions", kind, near.shape[1], rng)
        elif kind == "residual":
            linear = self.layout.with_constant(pairs.seen)
            tests = TestFunctions.random(linear, len(features.V), len(near), rng)
        return Projector(self.layout, pairs, features, tests, near)

    def _started(self, net: Predictor, samples: Samples, count: int | None) -> Fit:
        """With the Kalman filter that takes its one-step errors for process noise."""
        rows, layout, n = samples.draw(count, np.random.default_rng(0)), self.layout, net.frame.n
        s, v, following = tensors(*samples.pairs(rows))
        w, size = layout.arguments(s, v), layout.remembered
        misses = ((following - s)[:, : len(net.K)] - net.change(w)).numpy()
        A = layout.shift[:size, :size].numpy().copy()
        A[: len(net.K)] = net.jacobian(w[:VISITS]).mean(0)[:, :size].numpy()
        process = np.pad(misses.T @ misses / len(rows), (0, size - len(net.K))) + 1e-14 * np.eye(
            size
        )
        sensors = np.diag(self.setting.record.noise**2 + 1e-3 * process.diagonal()[:n])
        P = cost_to_go(A.T, np.eye(size, n), process, sensors)
        L = torch.tensor(np.linalg.solve(P[:n, :n] + sensors, P[:n]).T)
        visited = layout.within_a_turn(torch.tensor(np.c_[s, v][:VISITS])).numpy()
        return Fit(replace(net, L=L), visited, np.sqrt(np.mean(misses[:, :n] ** 2, axis=0)))

    def _at(self, point: MultiStepFit, fit: Fit) -> Fit:
        batch, m = point.aim.batch, self.layout.frame.m
        whole = torch.cat([point.ran.states[:, :-1, :m], batch.inputs], dim=2)[batch.mask]
        w = self.layout.within_a_turn(whole).numpy()
        some = np.random.default_rng(0).permutation(len(w))[:VISITS]
        visited = w[np.r_[some[0], w.argmin(axis=0), w.argmax(axis=0), some[1:]]]
        misfit = (point.ran.errors.square().sum((0, 1)) / point.aim.count).sqrt().numpy()
        return replace(
            fit, net=point.net, projector=point.projector, visited=visited, misfit=misfit
        )


def _on_track(errors: Tensor) -> np.ndarray:
    """The steps until each window strays far more than most: past that it has no useful slope."""
    misses = np.nan_to_num(errors.abs().amax(2).numpy(), nan=np.inf)
    usual = np.median(misses.max(axis=1))
    lost = misses > np.clip(ASTRAY * usual, DIVERGED, selection.CEILING)
    return np.maximum((~np.logical_or.accumulate(lost, axis=1)).sum(axis=1), 1)
