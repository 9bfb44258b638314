"""How long a supervisor waits for a plant, from the plant's own pace."""

import numpy as np

from koopilot.control.settings import Supervision
from koopilot.control.specification import Specification
from koopilot.control.tuning import horizon

# A plant may be late by its loop's delay margin, and its filter takes a few samples to agree.
LEAST_PATIENCE, PATIENCE_SHARE = 4, 0.5  # in samples; of the dead time
KNOCK = 0.4  # standard deviations by which an output may be knocked aside: more than the gate


def supervision(spec: Specification, screens: bool) -> Supervision:
    model, track = spec.unitless, spec.watched
    (A, B), spans = model.linearisation, spec.spans
    patience = LEAST_PATIENCE + PATIENCE_SHARE * horizon.longest_dead_time(model, track)
    settling = horizon.horizon(A, B, track, horizon.usual_loop(A, B, track))
    # The steepest that a whole range of input moves an output is the height of the pulse response.
    pulse, steepest = B * spans, 1e-9
    for _ in range(settling):
        pulse, steepest = A @ pulse, max(steepest, np.abs(pulse[track]).max())
    return Supervision(screens, spans, patience, float(max(patience, KNOCK / steepest)), settling)
