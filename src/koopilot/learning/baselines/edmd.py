"""Extended dynamic mode decomposition: a fixed lifting and one projection."""

from dataclasses import dataclass, replace

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.data.samples import Samples
from koopilot.errors import DataError
from koopilot.learning.assembly import assemble, at_equilibrium
from koopilot.learning.baselines import dictionaries
from koopilot.learning.evidence import validated
from koopilot.learning.learner import Learner
from koopilot.learning.preparation import Record
from koopilot.learning.projection import solve
from koopilot.model.frame import Frame
from koopilot.model.lifting import Lifting, UserFunction
from koopilot.model.model import Model

CHUNK = 2048  # pairs lifted at a time, so that memory does not grow with the record


@dataclass(frozen=True, kw_only=True)
class EDMD(Learner[Model]):
    """
    lifting: "polynomial" up to `degree` (1 is the linear model), `features` functions of kind
        "rbf" or "fourier" with a `width` in standard deviations, or a function of rows of states.
    ridge: a penalty on the features' coefficients, relative to each feature's mean square.
    instruments: test against an earlier sample's lifted state, which removes the bias that sensor
        noise gives least squares.
    """

    degree: int = 3
    lifting: str | UserFunction = "polynomial"
    features: int = 50
    width: float = 2.0
    ridge: float = 0.0
    instruments: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("degree", self.degree, 1)
        if not callable(self.lifting):
            checks.choice("lifting", self.lifting, ("polynomial", *dictionaries.RANDOM))
        checks.whole("features", self.features, 1)
        dictionaries.limit_features(self.features)
        checks.positive("width", self.width)
        checks.positive("ridge", self.ridge, or_zero=True)
        checks.flag("instruments", self.instruments)

    @property
    def own_lifting(self) -> UserFunction | None:
        return self.lifting if callable(self.lifting) else None

    def _fit(self, record: Record) -> Model:
        """Fit all the samples, and validate the same fit made without one fold."""
        samples, scaled, frame = record.samples, record.scaled, record.frame
        lifting = self._lifting(scaled, frame).about(np.zeros(frame.m))
        unknowns = frame.m + lifting.size + frame.p
        usable = len(samples.rows(self._lag))
        if usable <= (0 if self.ridge else unknowns):
            raise DataError(
                f"Too little data: {usable} usable steps for {unknowns} coefficients per state. "
                "Record more, use a smaller lifting, or set ridge."
            )
        training, held_out = (self._moments(part, lifting) for part in scaled.split(0))
        tried = validated(self._model(training, lifting, frame), samples.split(0)[1])
        model = self._model(training + held_out, lifting, frame)
        model = replace(model, training=tried.training, spread=tried.spread)
        return at_equilibrium(model) if self.equilibrium is None else model

    @property
    def _lag(self) -> int:
        """The nearest earlier state that shares no sample with the present one."""
        return (self.delays + 1) * self.instruments

    def _lifting(self, scaled: Samples, frame: Frame) -> Lifting:
        if callable(self.lifting):
            return dictionaries.custom(self.lifting, frame)
        if self.lifting == "polynomial":
            return dictionaries.polynomial(frame.m, self.degree)
        rng = np.random.default_rng(self.seed)
        states = scaled.states(scaled.draw(self.features, rng))
        return dictionaries.RANDOM[self.lifting](states, self.features, self.width, rng)

    def _moments(self, scaled: Samples, lifting: Lifting) -> Array:
        """Σ [ψ; z+] φ', with ψ = [s, g, v] and a constant if the equilibrium is unknown."""
        m, n = len(lifting.W), scaled.x.shape[1]
        size, constant = m + lifting.size, self.equilibrium is None
        width = size + scaled.u.shape[1] + constant
        measured = np.r_[: n * (self.delays + 1), m:size]  # what sensor noise enters
        every, total = scaled.rows(self._lag), np.zeros((width + size, width))

        def lifted(rows: np.ndarray) -> list[Array]:
            s = scaled.states(rows)
            return [s, lifting.basis(s) + lifting.c]

        for first in range(0, len(every), CHUNK):
            rows = every[first : first + CHUNK]
            inputs = [scaled.u[rows], np.ones((len(rows), int(constant)))]
            both = np.hstack(lifted(rows) + inputs + lifted(rows + 1))
            tests = both[:, :width].copy()
            if self.instruments:
                tests[:, measured] = np.hstack(lifted(rows - self._lag))[:, measured]
            total += both.T @ tests
        if not np.isfinite(total).all():
            raise DataError("The lifting gives NaN or infinity on some of the data.")
        return total

    def _model(self, moments: Array, lifting: Lifting, frame: Frame) -> Model:
        gram, cross = np.vsplit(moments, [moments.shape[1]])
        penalised = np.zeros(len(gram))
        penalised[frame.m : frame.m + lifting.size] = self.ridge
        model = assemble(frame, lifting, solve(gram, cross, np.diag(penalised * gram.diagonal())))
        if lifting.function is None:
            return model
        return replace(model, lifting=replace(model.lifting, W=np.eye(frame.m)))
