"""A user's own method: a model from what it has learned, and its learner in the pipeline."""

import random
import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DataError, SettingError
from koopilot.learning import evidence
from koopilot.learning.assembly import annotated, at_equilibrium, with_input_in_b
from koopilot.learning.damping import best_damped
from koopilot.learning.learner import Learner
from koopilot.learning.preparation import Record, prepare
from koopilot.model import modules
from koopilot.model.frame import Frame
from koopilot.model.lifting import Lifting
from koopilot.model.model import Model, Predictor, Training
from koopilot.model.own import OwnCode


def make_model(
    data: Trajectories,
    *,
    step: Any = None,
    encoder: Any = None,
    A: ArrayLike | None = None,
    B: ArrayLike | None = None,
    c: ArrayLike = 0.0,
    equilibrium: Any = None,
    angles: Any = (),
) -> Model:
    """A model that predicts, is saved and is controlled like any other. All is in the data's units.

    step: x+ = step(x, u). Or else:
    encoder, A, B: z+ = A z + B u + c, with z = [x, encoder(x)].
    data: gives the names, the scales and the noise. The validation error is measured on it.
    equilibrium: (x_eq, u_eq), near which the model's own is sought. By default the data's mean.

    Each is a function or a PyTorch module, of rows or of one vector.
    """
    if not isinstance(data, Trajectories):
        raise DataError("make_model takes koopilot.Trajectories(states, inputs, dt).")
    parts = [one is not None for one in (step, encoder, A, B)]
    if parts not in ([True, False, False, False], [False, True, True, data.p > 0 or parts[3]]):
        raise SettingError("Give either step, or encoder with A and B.")
    periodic = checks.positions("angles", angles, data.n).tolist() if np.size(angles) else []
    record = prepare(data, 0, False, equilibrium, impute=False, periodic=periodic)
    frame, samples = record.frame, record.samples
    with np.errstate(all="ignore"):
        model = _lifted(frame, encoder, A, B, c) if step is None else _stepped(frame, step)
        model = replace(evidence.validated(model, samples), noise=evidence.noise_of(model, samples))
        model = at_equilibrium(annotated(model, choices={"held_out": 0.0}))
        model = model if step is None else best_damped(with_input_in_b(model))
    return replace(model, linear=evidence.linear_model(record))


def _lifted(frame: Frame, encoder: Any, A: Any, B: Any, c: Any) -> Model:
    g = _basis("encoder", encoder, frame.x_eq, frame.x_eq + frame.starts, None)
    size = frame.n + g.size
    A = _matrix("A", A, (size, size))
    B = _matrix("B", np.zeros((size, 0)) if B is None else B, (size, frame.p))
    z = np.r_[frame.x_eq, g(np.zeros(frame.n))]
    drift = (A @ z + B @ frame.u_eq + checks.vector("c", _detached(c), size) - z)[: frame.n]
    return Model(frame, g.about(np.zeros(frame.n)), drift, Training(), A, B)


def _stepped(frame: Frame, step: Any) -> Model:
    """Its features are the step itself."""
    n, origin = frame.n, np.r_[frame.x_eq, frame.u_eq]
    g = _basis("step", step, origin, origin + np.pad(frame.starts, ((0, 0), (0, frame.p))), n)
    if g.size != n:
        raise SettingError(f"step must give the {n} next states, and gives {g.size} numbers.")
    drift, A = g(0 * origin) - frame.x_eq, np.eye(2 * n, k=n)
    return Model(frame, g.about(0 * origin), drift, Training(), A, np.zeros((2 * n, frame.p)))


def _basis(name: str, code: Any, origin: Array, rows: Array, states: int | None) -> Lifting:
    """The code is tried on these rows together, and failing that on each alone."""
    tables: tuple[Array, ...] = ()
    if modules.is_module(code):
        tables = modules.weights(code := modules.in_double(code))
    causes = []
    for own in (OwnCode(code, states, by_rows) for by_rows in (True, False)):
        try:
            values = own(rows)
            if values.ndim != 2 or len(values) != len(rows):
                raise ValueError(f"{len(rows)} rows give the shape {values.shape}")
            if not np.allclose(values[-1:], own(rows[-1:])):
                raise ValueError("it gives NaN, or a row's result depends on the other rows")
        except Exception as error:
            causes.append(f"{type(error).__name__}: {error}")
        else:
            return Lifting.plain("own", np.eye(len(origin)), origin, tables, own)
    raise SettingError(f"{name} fails on the training states, with {causes[0]}.")


def _detached(value: Any) -> Any:
    return value.detach().cpu() if hasattr(value, "detach") else value


def _matrix(name: str, given: Any, shape: tuple[int, int]) -> Array:
    matrix = checks.numbers(name, _detached(given), SettingError).copy()
    if matrix.shape != shape or not np.isfinite(matrix).all():
        raise SettingError(
            f"{name} must be finite and have the shape {shape}, for z = [x, encoder(x)]. "
            f"Its shape is {matrix.shape}."
        )
    return matrix


@dataclass(frozen=True, kw_only=True)
class OwnLearner(Learner[Any]):
    """`kind(**arguments).fit(data)`, with the global random generators seeded.

    shared: those of every learner's own arguments that it takes too.
    """

    kind: Any
    arguments: dict[str, Any] = field(default_factory=dict)
    shared: tuple[str, ...] = ()

    def _learn(self, data: Trajectories) -> Predictor:
        random.seed(self.seed)
        np.random.seed(self.seed)
        if "torch" in sys.modules:
            sys.modules["torch"].manual_seed(self.seed)
        shared = {name: getattr(self, name) for name in self.shared}
        model = self.kind(**self.arguments, **shared).fit(data)
        if not isinstance(model, Predictor):
            raise SettingError(
                f"{self.kind.__name__}.fit must return a model, and not {type(model).__name__}. "
                "koopilot.make_model makes one from a step function, or an encoder with A and B."
            )
        return model

    def _fit(self, record: Record) -> Predictor:
        raise NotImplementedError("it is given the data as they are")
