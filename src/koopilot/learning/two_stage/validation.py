"""A predictor's errors on held-out readings, from one sample ahead to a whole free run."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from koopilot.checks import Array
from koopilot.data.samples import Samples
from koopilot.learning import selection
from koopilot.learning.two_stage import recurrence
from koopilot.learning.two_stage.fitted import WARM_UP, Fit
from koopilot.learning.two_stage.networks import Neurons
from koopilot.learning.two_stage.recurrence import Batch, with_no_disturbance
from koopilot.learning.two_stage.setting import Setting
from koopilot.model import history

FRAGILE = 2.0  # a stable plant's model that escapes on a long run counts as so much worse
LONG_RUN = (2000, 6000)  # its least and most steps
ESCAPED = 1.5  # of the range of the visited states, from their mean: a whole range beyond them
SLOPES = 200  # states over which the slopes are averaged for the filter's stability


class Validation:
    """Windows on the held-out part of a record.

    From a noisy first sample, a model with too much damping scores better than the true one. So if
    starts are `fitted`, each window opens with a warm-up that does not count.
    """

    def __init__(self, setting: Setting, record: Samples, held_out: Samples, fitted: bool) -> None:
        self.setting, self.record = setting, record
        steps = max(selection.STEPS, 2 * setting.horizon)
        rows = WARM_UP if record.readings.shape[1] == 1 else WARM_UP // 2
        self.warm_up = k = min(rows, held_out.longest // 3) * fitted
        readings = replace(record, x=record.readings, y=None)
        start, v, y, mask = windows = selection.approaches(readings, held_out, steps + k)
        self.batch = Batch.of(windows)._replace(lengths=mask.shape[1] - mask[:, ::-1, 0].argmax(1))
        self.start, self.fitted, self.mask = start, fitted, mask[:, k:]
        self.opening = np.concatenate([start[:, None, : y.shape[2]], y[:, :k]], axis=1), v[:, :k]
        self.inputs, self.readings = v[:, k:], y[:, k:]

    def judged(self, fit: Fit, free: bool = False) -> Fit:
        """With its errors. With `free`, it is selected by its free run alone."""
        states, disturbed = self.warmed_up(fit), self.setting.recipe.disturbance
        runs = [self.free_misses(fit, states[:, -1])]
        free_error = selection.score(runs[0], self.mask)
        if disturbed and self.warm_up and fit.net.frame.p and free_error > selection.GOOD_ENOUGH:
            runs.append(self.loaded_misses(fit, states[:, 0]))
        error = min(selection.balanced_score(misses, self.mask) for misses in runs)
        if disturbed and not free:
            fit = _with_stable_filter(fit)
            one, few = (
                selection.typical(e, self.mask) for e in self.short_misses(fit, states[:, 0])
            )
            if self.setting.wary:
                error = selection.warily(one, error)
            else:
                error = selection.over_horizons(one, few, error)
        factor = FRAGILE if self.setting.stable and self._escapes(fit) else 1
        return replace(fit, error=factor * error, free_error=factor * free_error)

    def warmed_up(self, fit: Fit) -> Array:
        """The states through the warm-up."""
        if not self.fitted:
            return self.start[:, None]
        return fit.through(history.from_readings(fit.net.frame, *self.opening, 0), *self.opening)

    def free_misses(self, fit: Fit, start: Array, load: Array | float = 0.0) -> Array:
        """From the state at the end of the warm-up."""
        states = recurrence.free_run(fit.net, start, self.inputs + load)
        return states[:, 1:, : fit.net.frame.n] - self.readings

    def loaded_misses(self, fit: Fit, start: Array) -> Array:
        """Of a free run that allows for a constant load, as a controller does.

        Else a drift would be best met by a spare state, which is no part of the plant.
        """
        return self.free_misses(fit, *fit.under_load(start, *self.opening))

    def short_misses(self, fit: Fit, start: Array) -> tuple[Array, Array]:
        """The filter's innovations, and the errors of forecasts a few samples beyond it."""
        net, k, (windows, steps, n) = fit.net, self.warm_up, self.readings.shape
        filtered = recurrence.run(net, with_no_disturbance(net, start), self.batch, filtered=True)
        horizon = max(round(np.sqrt(steps / 10)), 1)  # between one step and a tenth of the window
        origins = filtered.states[:, k:-1:horizon].flatten(0, 1)
        inputs, readings = (
            torch.nn.functional.pad(one[:, k:], (0, 0, 0, -steps % horizon)).reshape(
                len(origins), horizon, one.shape[2]
            )
            for one in (self.batch.inputs, self.batch.readings)
        )
        batch = Batch(inputs, readings, np.full(len(origins), horizon))
        ahead = recurrence.run(net, origins, batch, filtered=False).errors.reshape(windows, -1, n)
        return filtered.errors[:, k:].numpy(), ahead[:, :steps].numpy()

    def _escapes(self, fit: Fit) -> bool:
        """Whether a long run on the record's inputs would take it far from where it has been."""
        net, usual = fit.net, fit.visited[:, : fit.net.frame.m]
        if net.layout.integrating or net.layout.turns.any():
            return False
        if not net.layer.size:
            return bool(np.abs(net.poles).max() >= 1)
        if not isinstance(net.layer, Neurons):  # a user's module steps too slowly for this
            return False
        run = recurrence.free_run(net, usual[:1], self._long_drive)
        return not np.all(np.abs(run - usual.mean(axis=0)) < ESCAPED * np.ptp(usual, axis=0))

    @cached_property
    def _long_drive(self) -> Array:
        inputs = self.record.u[self.record.rows()]
        return np.resize(inputs, (1, int(np.clip(len(inputs), *LONG_RUN)), inputs.shape[1]))


def _with_stable_filter(fit: Fit) -> Fit:
    """A filter can be unstable too slowly to show in training. Its drift goes first, then all."""
    net, w = fit.net, torch.from_numpy(fit.visited[:SLOPES, fit.net.layout.read])
    options = net, replace(net, M=0 * net.M), replace(net, L=0 * net.L, M=0 * net.M)
    return replace(fit, net=next((one for one in options if one.filter_radius(w) < 1), net))
