"""A predictor's errors on held-out readings, from one sample ahead to a whole free run."""

from dataclasses import replace

import numpy as np
import torch

from koopilot.checks import Array
from koopilot.learning.selection import Errors
from koopilot.learning.two_stage import recurrence
from koopilot.learning.two_stage.fitted import WARM_UP, Fit
from koopilot.learning.two_stage.problem import Split
from koopilot.learning.two_stage.recurrence import Batch, with_no_disturbance
from koopilot.learning.windows import CEILING, GOOD_ENOUGH, STEPS, approaches
from koopilot.model import history

BLOCKS = 12  # of readings, in all the folds together: each is long enough to be nearly independent
# The weights and ceilings of horizons from one sample to a free run, in equal ratios.
OPEN_LOOP = np.array([[1, 1, 1, 1, 4], np.full(5, CEILING)])
# Under feedback the later inputs give the disturbance away, so a blend of the plant with the
# controller's inverse forecasts best. Only one sample ahead is unbiased. The bias of a free run is
# about the square of its error, so that counts only where it is 1% or less.
UNDER_FEEDBACK = np.array([[4, 1], [CEILING, 0.1]])


def warm_up(split: Split) -> int:
    """The rows with which a window opens. They do not count, and are the same for all candidates.

    From a noisy first sample, a model with too much damping would score better than the true one.
    """
    return min(WARM_UP if split.layout.frame.n == 1 else WARM_UP // 2, split.held_out.longest // 3)


def strays(fit: Fit) -> bool:
    """Whether one free run along the record's longest run predicts an output worse than its mean.

    Windows are too short to show a slow drift, or a second equilibrium that a network has made up.
    """
    samples = fit.split.structure.samples
    first, end = samples.spans[np.diff(samples.spans).argmax(), :, None]
    start, v, y, _ = samples.stretches(first, end, samples.longest)
    residuals = recurrence.free_run(fit.net, start, v)[0, 1:, : y.shape[2]] - y[0]
    return not np.all(np.mean(np.fmin(np.abs(residuals), CEILING) ** 2, axis=0) < 1)


class Validation:
    """Windows on the held-out rows.

    first: the state at each one's first reading.
    measured, estimated: that after its warm-up, as the readings give it and as the model fits it.
    """

    def __init__(self, fit: Fit) -> None:
        split, problem, frame = fit.split, fit.split.problem, fit.net.frame
        self.fit, k = fit, warm_up(split)
        steps = min(max(STEPS, 2 * problem.horizon), 2 * problem.predictable) + k
        windows, rows = approaches(split.structure.samples, split.held_out, steps)
        start, v, y, mask = windows
        self.batch = Batch.of(windows)._replace(lengths=mask.shape[1] - mask[:, ::-1, 0].argmax(1))
        self.warm_up, self.mask, self.rows = k, mask[:, k:], rows[:, k:]

        opening = np.concatenate([start[:, None, : frame.n], y[:, :k]], axis=1), v[:, :k]
        given = frame.delays and frame.delays == problem.record.frame.delays
        self.first = start if given else history.from_readings(frame, *opening, 0)
        self.measured = self.first
        for step in range(k):
            learned = np.pad(y[:, step], ((0, 0), (0, frame.hidden)))
            self.measured = frame.shift(self.measured, learned, v[:, step])
        self.estimated = self.measured
        if split.fits_starts:
            states = fit.through(self.first, *opening)
            self.first, self.estimated = states[:, 0], states[:, -1]
        self.free_residuals = self.free_run(self.estimated)

    def errors(self, forecasts: bool = True) -> Errors:
        problem, counted = self.fit.split.problem, self.mask[..., 0] > 0
        weights, ceilings = UNDER_FEEDBACK if problem.excitation.feedback else OPEN_LOOP
        horizons = np.round(self.mask.shape[1] ** np.linspace(0, 1, len(weights))).astype(int)
        kept = slice(0 if forecasts and problem.recipe.disturbance else -1, None)
        residuals = np.stack([*self.forecasts(horizons[kept][:-1]), self.free_residuals], axis=2)
        squares = np.fmin(np.abs(residuals[counted]), CEILING)[np.argsort(self.rows[counted])] ** 2
        blocks = np.array_split(squares, min(BLOCKS // self.fit.split.folds, len(squares)))
        means = np.array([block.mean(axis=0) for block in blocks])
        means[:, :-1] += GOOD_ENOUGH**2  # an oversampled log would else be judged on trifles
        return Errors(means, weights[kept], ceilings[kept])

    def free_run(self, start: Array) -> Array:
        """Its errors, from a state at the end of the warm-up."""
        v, y = (one[:, self.warm_up :].numpy() for one in self.batch[:2])
        return recurrence.free_run(self.fit.net, start, v)[:, 1:, : y.shape[2]] - y

    def innovations(self) -> Array:
        net = self.fit.net
        ran = recurrence.run(net, with_no_disturbance(net, self.first), self.batch, True)
        return ran.errors[:, self.warm_up :].numpy()

    def forecasts(self, horizons: np.ndarray) -> list[Array]:
        """The errors of forecasts from the filter's state, made anew every so many samples."""
        if not len(horizons):
            return []
        net, k, (windows, steps, _) = self.fit.net, self.warm_up, self.mask.shape
        # Gains that were tuned on clean data can ring. Then it is better to reset the outputs.
        start, reset = with_no_disturbance(net, self.first), torch.eye(*net.L.shape)
        filters = net, replace(net, L=reset, M=0 * net.M)
        runs = [recurrence.run(one, start, self.batch, filtered=True) for one in filters]
        better = np.argmin([run.errors[:, k:].nan_to_num(CEILING).abs().sum() for run in runs])
        net, states = filters[better], runs[better].states
        found = []
        for horizon in horizons.tolist():
            origins = states[:, k:-1:horizon].flatten(0, 1)
            inputs, readings = (
                torch.nn.functional.pad(one[:, k:], (0, 0, 0, -steps % horizon)).reshape(
                    len(origins), horizon, one.shape[2]
                )
                for one in self.batch[:2]
            )
            batch = Batch(inputs, readings, np.full(len(origins), horizon))
            errors = recurrence.run(net, origins, batch, filtered=False).errors
            found.append(errors.reshape(windows, -1, net.frame.n)[:, :steps].numpy())
        return found
