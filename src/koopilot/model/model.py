"""Fitted models: immutable, in the plant's units, and independent of how they were trained."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array
from koopilot.data import angles
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DataError, ModelFileError
from koopilot.files import PathLike
from koopilot.model import history, storage, trust
from koopilot.model.characteristics import Characteristic
from koopilot.model.disturbance import Disturbance
from koopilot.model.frame import Frame
from koopilot.model.lifting import Lifting, UserFunction


class Ranking(NamedTuple):
    """One of the models that the learner compared.

    error: its RMSE on held-out data, in standard deviations, as a geometric mean over horizons.
    standard_error: of the logarithm of its ratio to the best one's, so about a share of that.
    """

    name: str
    weights: int
    error: float
    standard_error: float
    chosen: bool


@dataclass(frozen=True)
class Training:
    """How a model came about. Validation errors are free-run, in standard deviations."""

    validation_error: float | None = None
    linear_validation_error: float | None = None
    losses: dict[str, list[float]] = field(default_factory=dict)
    choices: dict[str, float] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
    candidates: tuple[Ranking, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Predictor(ABC):
    """Anything that predicts the next sample. `drift` is zero unless no equilibrium was found.

    spread: rows [steps ahead, the 90% quantile of each output's validation error there].
    linear: the best linear model of the same record, to compare with.
    """

    frame: Frame
    lifting: Lifting
    drift: Array
    training: Training
    spread: Array | None = field(default=None, kw_only=True)
    linear: "Model | None" = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for owner in (self, self.frame, self.lifting):
            for value in vars(owner).values():
                if isinstance(value, np.ndarray):
                    value.flags.writeable = False

    def __repr__(self) -> str:
        frame = self.frame
        structure = f"hidden={frame.hidden}" if frame.hidden else f"delays={frame.delays}"
        sizes = f"n={frame.n}, p={frame.p}, {structure}, features={self.lifting.size}"
        return f"{type(self).__name__}({sizes})"

    @property
    def equilibrium(self) -> tuple[Array, Array]:
        return self.frame.x_eq, self.frame.u_eq

    @abstractmethod
    def advance(self, s: Array, v: Array) -> Array:
        """The next state, for one state and input or for rows of them."""

    def roll(self, s: Array, v: Array) -> Array:
        """The states that follow s under inputs v (..., steps, p). Divergence gives inf or NaN."""
        states = np.empty((v.shape[-2], *s.shape))
        with np.errstate(all="ignore"):
            for k, row in enumerate(np.moveaxis(v, -2, 0)):
                states[k] = s = self.advance(s, row)
        return np.moveaxis(states, 0, -2)

    def state_after(self, y: Array, v: Array) -> Array:
        """The state at the last of the readings y (..., k + 1, n), with v (..., k, p) between.

        Before the first reading, the input is taken to have been the first row of v.
        """
        return history.from_readings(self.frame, y, v)

    def predict(self, x0: ArrayLike, inputs: ArrayLike | int) -> Array:
        """Run freely from x0, lifting anew at every step: len(inputs) + 1 rows, x0 first.

        x0 may be the first k measured rows, with `inputs` counted from the first of them. With d
        delays it must be more than d rows. Hidden states are estimated from as many as there are,
        and for delays that the learner chose the plant is taken to have rested before the first.
        With `feedthrough=True`, row k goes with inputs[k], so there are len(inputs) rows. For a
        plant without inputs, `inputs` may be the number of steps.
        """
        frame, d = self.frame, 0 if self.frame.delays_found else self.frame.delays
        if isinstance(inputs, int) and not frame.p:
            inputs = np.zeros((inputs, 0))
        x = checks.rows("x0", x0, frame.state_names)
        v = checks.rows("inputs", inputs, frame.input_names) - frame.u_eq
        if frame.feedthrough_found:  # the last row's own input is taken to be the one before it
            v = np.concatenate([v, v[-1:]])
        v, k = v[int(frame.feedthrough) :], len(x) - 1
        if not d <= k <= len(v):
            raise DataError(
                f"With delays={d}, x0 must be at least {d + 1} measured rows, and the inputs must "
                f"cover them. Got {len(x)} rows and {len(v)} inputs."
            )
        s = self.state_after(angles.unwrapped(x, frame.turns) - frame.x_eq, v[: max(k, 1)])
        with np.errstate(all="ignore"):
            return np.concatenate(
                [x, frame.wrapped(self.roll(s, v[k:])[:, : frame.n] + frame.x_eq)]
            )

    def band(self, x0: ArrayLike, inputs: ArrayLike | int) -> tuple[Array, Array]:
        """The edges of a band about `predict` that held 90% of the validation data."""
        return trust.band(self, x0, inputs)

    def assess(self, test: Trajectories, warmup: int = 10) -> "trust.Assessment":
        """How far to trust the model, judged on a record that it has not seen."""
        return trust.assess(self, test, warmup)

    def summary(self) -> str:
        """One line on what was chosen."""
        return trust.summary(self)

    def save(self, path: PathLike) -> None:
        storage.write(path, self)


@dataclass(frozen=True, eq=False, repr=False)
class Model(Predictor):
    """The lifted linear model z+ = A z + B (u - u_eq), with z = [x - x_eq, g(x)].

    If the features see the input, z holds them at u_eq, and the predictor at the input applied.

    noise: each sensor's standard deviation; zero on clean data, and None if it was never measured.
    second, further: other models that explain the record as well; see `posterior_samples`.
    misfit: each output's RMS error in training, which weighs readings when a state is estimated.
    disturbance: the filter that predicted the record best, if one was learned.
    characteristics: for each output and input, the gain, settling time and dead time.
    networks: the trained PyTorch modules, `.features` and `.test_functions`. They are not saved.
    """

    A: Array
    B: Array
    noise: Array | None = None
    second: "Model | None" = None
    misfit: Array | None = None
    further: tuple["Model", ...] = ()
    disturbance: Disturbance | None = None
    characteristics: tuple[Characteristic, ...] = ()
    networks: Any = None

    @property
    def posterior_samples(self) -> tuple["Model", ...]:
        """The equally plausible models on which the pre-flight check also tries a design."""
        return self.further if self.second is None else (self.second, *self.further)

    rivals = posterior_samples  # its name in earlier releases

    @property
    def sees_input(self) -> bool:
        return len(self.lifting.W) > self.frame.m

    def lift(self, x: ArrayLike) -> Array:
        """z for one state or for rows of states.

        With d delays a state is [x_k, ..., x_{k-d}, u_{k-1}, ..., u_{k-d}]. With hidden states or
        dead times it is [x_k, the hidden states, the inputs on their way].
        """
        state = np.atleast_1d(checks.numbers("x", checks.by_name(x, self.frame.state_names)))
        if state.shape[-1] != self.frame.m:
            raise DataError(
                f"A state of this model ({self.summary()}) has {self.frame.m} entries, "
                f"but x has shape {state.shape}."
            )
        return self.embed(state - self.frame.stack(*self.equilibrium))

    def embed(self, s: Array) -> Array:
        return np.concatenate([s, self.features(s)], axis=-1)

    def advance(self, s: Array, v: Array) -> Array:
        return self.transition(np.concatenate([s, v], axis=-1))

    def jacobian(self, s: Array, v: Array) -> Array:
        """[∂s+/∂s, ∂s+/∂v] of the predictor, (..., m, m + p)."""
        return self.transition.jacobian(np.concatenate([s, v], axis=-1), self._scale)

    def state_after(self, y: Array, v: Array) -> Array:
        if self.frame.hidden:
            return history.by_fitting(self, y, v)
        return super().state_after(y, v)

    @cached_property
    def features(self) -> Lifting:
        """g as a function of s alone."""
        return self.lifting.leading(self.frame.m)

    @cached_property
    def transition(self) -> Lifting:
        """The whole predictor, [s, v] -> s+: the first rows of A and B on [s, g(s, v)] and v."""
        frame, m, g = self.frame, self.frame.m, self.lifting
        g = g.reading(np.arange(len(g.W)), m + frame.p).mixed(self.A[:m, m:].T)
        drift = np.pad(self.drift, (0, m - len(self.drift)))
        return g.plus(np.c_[self.A[:m, :m], self.B[:m]].T, drift)

    @cached_property
    def linearisation(self) -> tuple[Array, Array]:
        """The predictor's (A, B) at the equilibrium."""
        jacobian = self.jacobian(np.zeros(self.frame.m), np.zeros(self.frame.p))
        return jacobian[:, : self.frame.m], jacobian[:, self.frame.m :]

    @property
    def tangent(self) -> tuple[Array, Array]:
        """`linearisation`, by its name in earlier releases."""
        return self.linearisation

    @cached_property
    def z_scale(self) -> Array:
        """A typical size for each entry of z, so that designs do not depend on units."""
        spread = np.sqrt(np.mean(self.features(self.frame.starts) ** 2, axis=0))
        return np.r_[self.frame.s_scale, np.where(spread > 0, spread, 1)]

    @cached_property
    def unitless(self) -> "Model":
        """The same model with z and the input in standard deviations. Controllers work on it."""
        frame, z_scale = self.frame, self.z_scale
        g = self.lifting.scaled(self._scale[: len(self.lifting.W)])
        return Model(
            frame.unitless(),
            g.mixed(np.diag(1 / z_scale[frame.m :])),
            self.drift / z_scale[: len(self.drift)],
            self.training,
            self.A * z_scale / z_scale[:, None],
            self.B * frame.u_scale / z_scale[:, None],
            noise=None if self.noise is None else self.noise / frame.x_scale,
            misfit=None if self.misfit is None else self.misfit / frame.x_scale,
            disturbance=self.disturbance and self.disturbance.scaled(1 / frame.s_scale),
        )

    @cached_property
    def _scale(self) -> Array:
        return np.r_[self.frame.s_scale, self.frame.u_scale]


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearModel(Predictor):
    """x+ = x + g([s, v]). It has no lifted linear form, so it only predicts."""

    def advance(self, s: Array, v: Array) -> Array:
        change = self.lifting(np.concatenate([s, v], axis=-1)) + self.drift
        return self.frame.shift(s, s[..., : self.frame.n] + change, v)


def load(path: PathLike, lifting: UserFunction | None = None) -> Any:
    """Read a saved model.

    Files hold no code, so a `lifting` of your own must be passed again: the function that `EDMD`
    was given, the `features` of the recipe, or the step or the encoder of `make_model`. If that
    is a module, its class will do, and one of PyTorch's own layers needs nothing.
    """
    header, arrays = storage.read_archive(path, storage.FORMAT)
    return from_archive(path, header, arrays, lifting)


def from_archive(
    path: PathLike, header: dict[str, Any], arrays: storage.Arrays, lifting: UserFunction | None
) -> Any:
    try:
        return _from_parts(storage.fields_of(path, header, arrays, lifting))
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise ModelFileError(f"{path} is damaged: its parts do not fit ({error}).") from error


def _from_parts(parts: dict[str, Any]) -> Predictor:
    training = parts["training"]
    candidates = tuple(Ranking(*row) for row in training.get("candidates", ()))
    parts["training"] = Training(
        **training | {"notices": tuple(training["notices"]), "candidates": candidates}
    )
    parts |= {name: _from_parts(parts[name]) for name in storage.NESTED if name in parts}
    if "further" in parts:
        parts["further"] = tuple(map(_from_parts, parts["further"]))
    model = (Model if "A" in parts else NonlinearModel)(**parts)
    model.advance(model.frame.starts[0], model.frame.u_eq * 0)
    return model
