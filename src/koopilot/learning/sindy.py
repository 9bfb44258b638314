"""SINDy with control, through PySINDy. A baseline that only predicts."""

from dataclasses import dataclass, replace

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import SettingError
from koopilot.learning import dictionaries
from koopilot.learning.direct import DirectLearner
from koopilot.model.lifting import Lifting


@dataclass(frozen=True, kw_only=True)
class SINDy(DirectLearner):
    """Thresholded least squares on monomials of state and input, in standardised units."""

    degree: int = 3
    threshold: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("degree", self.degree, 1)
        checks.positive("threshold", self.threshold, or_zero=True)

    def _regress(self, points: Array, change: Array) -> Lifting:
        try:
            from pysindy import STLSQ
        except ImportError:
            raise SettingError('model=sindy needs PySINDy: pip install ".[sindy]".') from None

        monomials = dictionaries.polynomial(points.shape[1], self.degree)
        library = np.hstack([np.ones((len(points), 1)), points, monomials(points)])
        coefficients = STLSQ(threshold=self.threshold).fit(library, change).coef_
        c, L, V = np.vsplit(np.asarray(coefficients).T, [1, 1 + points.shape[1]])
        return replace(monomials, V=V, L=L, c=c[0])
