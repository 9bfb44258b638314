"""The first log of each kind in the random population."""

import sys

import pytest
from support import ROOT

import koopilot as kp

sys.path.insert(0, str(ROOT / "scripts"))
import log_population

QUICK = (3,)  # a machine whose whole state is measured


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.long] * (k not in QUICK)) for k in range(5)]
)
def test_the_default_is_not_behind_plain_arx(seed):
    log = log_population.log(seed)
    model = kp.Oblique(seed=seed, **log.options).fit(log.data)
    assert log.error(model.predict) < 1.1 * log.error(log_population.arx(log))
