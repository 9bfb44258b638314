"""Whether to control by a network's Jacobians, or by the linear model of the same log.

Friction and dead bands hide a small input. A network learns that, and its Jacobian at rest is then
far too small, or has the wrong sign. Gains that suit it are unstable once the plant moves.
"""

from dataclasses import replace

import numpy as np

from koopilot.control import operating
from koopilot.control.specification import Specification
from koopilot.control.steered import steered
from koopilot.model.model import Model

NOTICE = (
    "The model hardly answers a small input at rest, as with friction or a dead band. So the "
    "controller uses the linear model of the same log, which describes the plant in motion."
)


def better_model(spec: Specification) -> Model | None:
    """The linear model, if the design should be made on it. The network joins its samples."""
    model, linear = spec.unitless, spec.model.linear
    if linear is None or not model.lifting.size or spec.Q is not None or spec.follows:
        return None
    rests = [rest for rest, _ in operating.steady_states(spec)]
    hidden = [rest for rest in rests if operating.hides_small_inputs(model, rest)]
    origin = operating.equilibrium(model)
    # The lifted operator, which the linear laws use everywhere, is the Jacobian at the equilibrium.
    if spec.kind not in ("NMPC", "PID") and operating.hides_small_inputs(model, origin):
        hidden = [origin]
    elif 2 * len(hidden) <= len(rests):
        return None
    seen = operating.large_response(model, hidden[0])
    own, other = (
        np.linalg.norm(operating.small_response(one, rest, len(seen)) - seen)
        for one, rest in ((model, hidden[0]), (steered(linear), operating.equilibrium(linear)))
    )
    return (
        replace(linear, second=replace(spec.model, linear=None, second=None, further=()))
        if other < own
        else None
    )
