"""SINDy with control, through PySINDy. A baseline that only predicts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import SettingError
from koopilot.learning.baselines import dictionaries
from koopilot.learning.baselines.direct import DirectLearner
from koopilot.model.lifting import Lifting

MOST_TERMS = 260


@dataclass(frozen=True, kw_only=True)
class SINDy(DirectLearner):
    """Thresholded least squares on monomials of state and input, in standardised units.

    Validation chooses among the odd degrees up to `degree` whose library is small enough.
    """

    degree: int = 9
    threshold: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("degree", self.degree, 1)
        checks.positive("threshold", self.threshold, or_zero=True)

    def _regress(self, points: Array, change: Array) -> Iterator[Lifting]:
        try:
            from pysindy import STLSQ
        except ImportError:
            raise SettingError('model=sindy needs PySINDy: pip install ".[sindy]".') from None

        size = points.shape[1]
        for degree in range(1, self.degree + 1, 2):
            if degree > 1 and math.comb(size + degree, degree) > MOST_TERMS:
                return
            monomials = dictionaries.polynomial(size, degree)
            library = np.hstack([np.ones((len(points), 1)), points, monomials(points)])
            coefficients = STLSQ(threshold=self.threshold).fit(library, change).coef_
            c, L, V = np.vsplit(np.asarray(coefficients).T, [1, 1 + size])
            yield replace(monomials, V=V, L=L, c=c[0])
