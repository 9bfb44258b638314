"""One output's transfer function of a given form, fitted by prediction error."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.optimize

from koopilot.checks import Array
from koopilot.learning.linear.likelihood import Channel, Colour, Innovations, innovations

FASTEST = 5.0  # per sample; such a lag is over within one
# The longest dead time, as a share of a run that begins at rest or does not. In the second, what
# happens within the dead time is put down to unknown inputs, so that must be a small part.
LATEST = {True: 0.8, False: 0.2}
ACTS = 3.0  # standard errors: an input with a smaller numerator may well do nothing
DIFFERENCE_STEP = 1e-4
ITERATIONS = 20
CALM = np.array([0.3, 0.3, 0.0, 0.0])  # the disturbance that a search begins with
LOADED = np.array([5.0, 0.3, 1.0, 0.0])  # or this: a slow load, some seventy times the noise


class Form(NamedTuple):
    lags: int  # stable poles
    zeros: int = 0
    integrators: int = 0
    unstable: bool = False  # whether one more pole lies beyond 1
    at_rest: bool = True
    disturbed: bool = True  # by more than white noise on the sensor

    @property
    def poles(self) -> int:
        return self.lags + self.integrators + self.unstable


@dataclass(frozen=True, eq=False)
class Transfer:
    """
    shape: the logarithms of each pair of lags' frequency and damping, then of the rates of a
        single lag and of an unstable pole. Any values give poles of the form.
    dead_times: in samples, for each input.
    fixed: whether they are left as they are.
    disturbance: the sizes of the load and the drift, and the logarithms of their time constants
        in characteristic times.
    drawn: a posterior sample's numerators, in place of the likeliest.
    """

    channel: Channel
    form: Form
    shape: Array
    dead_times: Array
    disturbance: Array
    fixed: bool = False
    drawn: Array | None = None

    @classmethod
    def with_lags(
        cls, channel: Channel, form: Form, roots: np.ndarray, dead_times: Array, disturbance: Array
    ) -> "Transfer":
        """`roots` are in s: the form's lags, and its unstable pole last."""
        lags, shape = roots[: form.lags], []
        real = np.sort(-lags[lags.imag == 0].real)
        pairs = [(abs(s), -s.real / abs(s)) for s in lags[lags.imag > 0]]
        for a, b in zip(real[::2], real[1::2], strict=False):
            pairs.append((np.sqrt(a * b), (a + b) / 2 / np.sqrt(a * b)))
        shape = [*np.ravel(pairs), *real[len(real) - len(real) % 2 :], *roots[form.lags :].real]
        return cls(channel, form, np.log(np.maximum(shape, 1e-9)), dead_times, disturbance)

    @cached_property
    def roots(self) -> np.ndarray:
        """In s, per sample: the lags, then the unstable pole."""
        values, paired = np.exp(self.shape.clip(-25, 10)), self.form.lags // 2 * 2
        frequency, damping = values[:paired].reshape(-1, 2).T
        quick = -frequency * (damping + np.sqrt(damping**2 - 1 + 0j))
        single, rising = np.split(values[paired:], [self.form.lags - paired])
        slow = np.where(damping < 1, quick.conj(), frequency**2 / quick)
        roots = np.concatenate([quick, slow, -single, rising])
        return roots.real.clip(-FASTEST, 1) + 1j * roots.imag.clip(-np.pi, np.pi)

    @cached_property
    def denominator(self) -> Array:
        """F in δ, after its leading 1."""
        polynomial = np.ones(1)
        for root in np.expm1(self.roots):
            polynomial = np.convolve(polynomial, [1, -root])
        return np.concatenate([polynomial[1:].real, np.zeros(self.form.integrators)])

    @cached_property
    def unit(self) -> float:
        """A load that moves the output by about a standard deviation in the characteristic time."""
        rates = np.r_[np.abs(np.expm1(self.roots)), np.zeros(self.form.integrators)]
        return float(np.prod(np.hypot(rates, 1 / self.channel.characteristic_time)))

    @cached_property
    def colours(self) -> tuple[Colour, Colour]:
        sizes, times = np.split(self.disturbance * self.form.disturbed, 2)
        poles = np.exp(-np.exp(-times.clip(-12, 12)) / self.channel.characteristic_time)
        steps = np.sinh(sizes.clip(-12, 12)) / np.sqrt(self.channel.characteristic_time)
        return Colour(steps[0], poles[0]), Colour(steps[1], poles[1])

    @cached_property
    def innovations(self) -> Innovations:
        return innovations(
            self.channel,
            self.denominator,
            self.unit,
            self.dead_times,
            self.form.zeros + 1,
            self.colours,
            self.form.at_rest,
        )

    @property
    def numerators(self) -> Array:
        return self.innovations.numerators if self.drawn is None else self.drawn

    @property
    def significance(self) -> Array:
        """For each input, the largest term of its numerator in standard errors."""
        return self._in_standard_errors.max(axis=1)

    @property
    def _in_standard_errors(self) -> Array:
        errors = np.sqrt(self.innovations.covariance.diagonal()).reshape(self.numerators.shape)
        return np.abs(self.numerators / errors)

    @property
    def _stands_for_a_load(self) -> bool:
        """Whether a pole outlasts the runs, and a zero hides it from the inputs."""
        lasting = self.form.integrators or (np.abs(self.roots) * self.channel.longest < 1).any()
        if not (lasting and self.form.zeros and len(self.dead_times)):
            return False
        return bool((self._in_standard_errors[:, 0] < ACTS).all())

    @property
    def delays(self) -> Array:
        """The dead times of the continuous plant that these samples would have come from.

        A held input takes half a sample longer to pass each pole than B / F gives it.
        """
        return self.dead_times - (self.form.poles - 1 - self.form.zeros) / 2

    @property
    def ages(self) -> Array:
        """The whole samples in those. One that is all but whole counts."""
        return np.floor(self.delays + 0.2).clip(0)

    @property
    def size(self) -> int:
        """The parameters that it is charged for.

        The four of a disturbance are seldom all in use. An unstable pole is rare, and counts twice.
        """
        form, inputs = self.form, len(self.dead_times)
        plant = form.lags + 2 * form.unstable + inputs * (form.zeros + 1 + (not form.at_rest))
        return plant + int(np.count_nonzero(self.dead_times % 1)) + 2 * form.disturbed

    @cached_property
    def criterion(self) -> float:
        """Schwarz's: the deviance, and log N for each parameter. Lower is better."""
        form, channel = self.form, self.channel
        unseen = form.unstable and self.roots[-1].real * channel.longest < 1
        too_late = (self.dead_times > LATEST[form.at_rest] * channel.longest).any()
        if unseen or too_late or self._stands_for_a_load:
            return np.inf
        lengths = 2 * np.log1p(self.dead_times).sum()  # a long one is found by chance more easily
        # A first state can mimic the response to one step, and so must explain much more there.
        mimicry = 0 if form.at_rest else channel.count / (2 * channel.travel**2)
        deviance = np.nan_to_num(self.innovations.deviance, nan=np.inf)
        return float(deviance + self.size * np.log(channel.count) + lengths + mimicry)

    @property
    def parameters(self) -> Array:
        dead_times = self.dead_times[: 0 if self.fixed else None]
        return np.concatenate([self.shape, dead_times, self.disturbance[: 4 * self.form.disturbed]])

    def at(self, parameters: Array) -> "Transfer":
        lags, inputs = len(self.shape), 0 if self.fixed else len(self.dead_times)
        shape, dead_times, rest = np.split(np.nan_to_num(parameters), [lags, lags + inputs])
        return replace(
            self,
            shape=shape,
            dead_times=np.abs(dead_times) if inputs else self.dead_times,
            disturbance=rest if len(rest) else self.disturbance,
        )

    def errors(self) -> Array:
        return np.nan_to_num(self.innovations.errors, nan=1e6, posinf=1e6, neginf=1e6)

    def jacobian(self) -> Array:
        here, errors = self.parameters, self.errors()
        moved = [self.at(here + step).errors() for step in DIFFERENCE_STEP * np.eye(len(here))]
        return (np.array(moved).reshape(len(here), len(errors)) - errors).T / DIFFERENCE_STEP

    def fitted(self, iterations: int = ITERATIONS) -> "Transfer":
        start, last = self.parameters, self
        if not len(start):
            return self

        def at(step: Array) -> Transfer:
            nonlocal last
            last = last if np.array_equal(last.parameters, start + step) else self.at(start + step)
            return last

        found = scipy.optimize.least_squares(
            lambda step: at(step).errors(),
            np.zeros(len(start)),
            lambda step: at(step).jacobian(),
            x_scale=self.scales,
            ftol=0.1 / self.channel.count,  # a tenth of a unit of deviance
            xtol=None,
            gtol=None,
            max_nfev=iterations,
        )
        return at(found.x)

    @property
    def scales(self) -> Array:
        """A large step in each parameter."""
        timing = np.full(len(self.dead_times), max(self.channel.characteristic_time / 5, 1))
        return replace(
            self, shape=np.ones_like(self.shape), dead_times=timing, disturbance=np.full(4, 2.0)
        ).parameters
