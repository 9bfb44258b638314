"""Telling a fault from an ordinary load, by what the Kalman filter makes of the readings.

A reading is an outlier if its innovation is far above those before it. The controller trips on

- out of range: a run of outliers outside the data, which began with a leap wider than its range;
- frozen: a reading that does not change at all, although the input has moved a long way;
- silent: a tracked sensor that stays missing;
- no answer: an input at its limit, against a load larger than any that a sound plant would show.

No model predicts a measured disturbance, so only such a leap marks one of those as an outlier.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.control.limits import AT_LIMIT
from koopilot.control.observer import Estimate, Kalman
from koopilot.control.settings import Settings
from koopilot.control.signals import Seen
from koopilot.control.specification import Specification
from koopilot.control.status import usual_range
from koopilot.model.frame import Frame

# The gate, in the data's standard deviations: the larger of these two, with what follows added.
LEAST_GATE, NOISE_GATE = 0.25, 8.0  # the second in standard deviations of the sensor's noise
RECENT_GATE, FORGETTING = 3.0, 0.9  # times the largest recent innovation, which fades so
FIRST_INNOVATION = 0.3  # assumed, since the plant may not be at rest when the loop starts
OUTLIER_RUN = 3  # outliers in a row; the next one is believed
# Loads, as shares of an input's range. A dead actuator shows as all of the input that it was given.
ORDINARY_LOAD, GAIN_ERROR = 0.2, 0.45  # the second is a share of the largest input
FROZEN_LOAD = 0.35  # more than stiction or a dead band hides
# Less will do with an input at full power, or with a sensor whose noise never lets it rest.
PLAINLY_FROZEN = 0.1


class Fault(IntEnum):
    OUT_OF_RANGE = 1
    FROZEN = 2
    SILENT = 3
    NO_ANSWER = 4

    def told(self, frame: Frame, culprit: int) -> str:
        """Of this sensor, or for the last kind, of this input."""
        if self is Fault.NO_ANSWER:
            return f"the plant does not answer to {frame.input_names[culprit]}"
        words = (
            "reads a value out of range",
            "does not change, although the input does",
            "is missing",
        )
        return f"{frame.state_names[culprit]} {words[self - 1]}"


class Sensor(NamedTuple):
    reading: float = np.nan  # the last one that counted
    recent: float = FIRST_INNOVATION
    outlier_run: int = 0  # samples in a row
    silent: int = 0
    pull: float = 0.0  # the load that has been made up for it since it last changed
    frozen: int = 0  # samples for which that has been too much
    finest: float = np.inf  # its smallest change so far
    leapt: bool = False  # at the first of the outliers. A real upset builds up


class Watch(NamedTuple):
    sensors: tuple[Sensor, ...]
    shortfall: float = 0.0  # the sum over time of a load's excess, in ranges
    tripped: str = ""  # the reason
    load: list[float] | None = None  # as estimated a sample earlier
    outliers: tuple[int, ...] = ()  # samples in a row, for each measured disturbance

    @property
    def rejected(self) -> bool:
        return any(sensor.outlier_run for sensor in self.sensors) or any(self.outliers)

    @property
    def mismatch(self) -> bool:
        return self.shortfall > 0 or any(sensor.frozen for sensor in self.sensors)


class Screening(NamedTuple):
    watch: Watch
    seen: Seen  # the sensors that count
    jumped: bool  # whether the plant is no longer where the filter has it


class Supervisor:
    """It works on plain floats, since on so few numbers Python is quicker than NumPy."""

    def __init__(self, spec: Specification, settings: Settings, observer: Kalman) -> None:
        frame, p = spec.unitless.frame, spec.model.frame.settable
        self.settings, self.frame = settings.supervision, frame
        self.paired = [j for split in settings.splits for j in split[:2]]
        self.gates = np.maximum(LEAST_GATE, NOISE_GATE * np.sqrt(observer.variances)).tolist()
        noise = spec.unitless.noise
        self.noises = (np.zeros(frame.n) if noise is None else noise).tolist()
        self.lows, self.highs = usual_range(frame).tolist()
        self.tracked = np.isin(range(frame.n), spec.watched).tolist()
        spans = self.settings.spans[:p]
        self.pulls = (np.linalg.norm(observer.gain[frame.m :], axis=0) / spans.mean()).tolist()
        self.lead = observer.lag  # by which the load's estimate is extrapolated
        self.spans = spans.tolist()
        # Where an input has no limit, the end of its data stands in for one.
        limits = np.array(spec.limits.inputs)
        self.low, self.high = np.where(np.isfinite(limits), limits, frame.u_range).tolist()
        self.off = np.clip(spec.limits.unitless(np.zeros(frame.p)), *limits).tolist()

    def first_watch(self) -> Watch:
        return Watch((Sensor(),) * self.frame.n, outliers=(0,) * self.frame.disturbances)

    def screen_disturbances(self, watch: Watch, known: Array, load: Array) -> tuple[Watch, Array]:
        """The measured disturbances, with the last value from the `load` in place of an outlier."""
        low, high = self.frame.u_range[:, self.frame.settable :]
        last, counts = load[self.frame.settable :], np.array(watch.outliers)
        leaps = (np.abs(known - last) > high - low) & ((known < low) | (known > high))
        left_out = leaps & (counts < OUTLIER_RUN) & self.settings.screens
        outliers = tuple(np.where(left_out, counts + 1, 0).tolist())
        return watch._replace(outliers=outliers), np.where(left_out, last, known)

    def screen(
        self, watch: Watch, y: Array, seen: Seen, before: Estimate, expected: Estimate, v: Array
    ) -> Screening:
        """Judge the readings y, which the filter `expected` from `before` under the input v."""
        n, load = len(y), before.load.tolist()
        shortfall, actuator_fault, full = self._answer(watch, v.tolist(), load)
        sensors, jumped, fault = [], False, actuator_fault
        signals = y.tolist(), expected.state[:n].tolist(), before.state[:n].tolist()
        for i, (sensor, reading, prediction, last) in enumerate(
            zip(watch.sensors, *signals, strict=True)
        ):
            innovation, trouble = reading - prediction, None
            gate = self.gates[i] + RECENT_GATE * sensor.recent + abs(prediction - last)
            if seen is not None and not seen[i]:
                sensor = sensor._replace(silent=sensor.silent + 1, outlier_run=0)
                if self.tracked[i] and sensor.silent > self.settings.silence:
                    trouble = Fault.SILENT
            elif abs(innovation) <= gate:
                sensor = self._followed(i, sensor, reading, innovation, full)
                if sensor.frozen > self.settings.patience:
                    trouble = Fault.FROZEN
            elif sensor.outlier_run < OUTLIER_RUN:
                # With no reading confirmed yet this is False, as the first may be the outlier.
                leaps = abs(reading - sensor.reading) > self.highs[i] - self.lows[i]
                sensor = sensor._replace(
                    outlier_run=sensor.outlier_run + 1,
                    leapt=sensor.leapt if sensor.outlier_run else leaps,
                )
            else:
                low, high = self.lows[i], self.highs[i]
                if sensor.leapt and abs(innovation) > high - low and not low <= reading <= high:
                    trouble = Fault.OUT_OF_RANGE
                sensor, jumped = Sensor(reading), True
            fault = trouble.told(self.frame, i) if trouble else fault
            sensors.append(sensor)
        watch = Watch(tuple(sensors), shortfall, watch.tripped or fault, load, watch.outliers)
        if not self.settings.screens:
            return Screening(watch, seen, False)
        if any(sensor.outlier_run for sensor in sensors):
            seen = np.array([not (sensor.outlier_run or sensor.silent) for sensor in sensors])
        return Screening(watch, seen, jumped)

    def _followed(
        self, i: int, sensor: Sensor, reading: float, innovation: float, full: bool
    ) -> Sensor:
        recent = max(abs(innovation), FORGETTING * sensor.recent)
        if reading != sensor.reading:
            return Sensor(reading, recent, finest=min(sensor.finest, abs(reading - sensor.reading)))
        pull = sensor.pull + self.pulls[i] * innovation
        restless = sensor.finest < self.noises[i] and self.lows[i] < reading < self.highs[i]
        excessive = abs(pull) > (PLAINLY_FROZEN if full or restless else FROZEN_LOAD)
        return Sensor(reading, recent, 0, 0, pull, (sensor.frozen + 1) * excessive, sensor.finest)

    def _answer(self, watch: Watch, v: list[float], load: list[float]) -> tuple[float, str, bool]:
        """The new shortfall, any fault that it shows, and whether an input is at full power."""
        worst, culprit, full = -np.inf, 0, False
        for j, (span, earlier) in enumerate(zip(self.spans, watch.load or load, strict=False)):
            low, high, off = self.low[j], self.high[j], self.off[j]
            side = (v[j] >= high - AT_LIMIT) - (v[j] <= low + AT_LIMIT)
            side *= side > 0 or j not in self.paired  # where one is off, the other takes over
            full |= side * (v[j] - off) > AT_LIMIT
            coming = load[j] + self.lead * (load[j] - earlier)
            largest = max(high - off, off - low, abs(v[j] - off))
            excess = (-side * coming - GAIN_ERROR * largest) / span - ORDINARY_LOAD
            if excess > worst:
                worst, culprit = excess, j
        shortfall = max(watch.shortfall + worst, 0.0)
        actuator_fault = shortfall > self.settings.shortfall
        return shortfall, Fault.NO_ANSWER.told(self.frame, culprit) if actuator_fault else "", full
