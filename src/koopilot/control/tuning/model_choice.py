"""Whether to control by a network's Jacobians, or by the linear model of the same log.

Friction, backlash and dead bands hide a small input, or delay it. A network learns that, and its
Jacobian at rest then says little of a real move. Gains that suit it are unstable once the plant
moves. So each is asked to foretell the network's own response to a step.
"""

from dataclasses import replace

import numpy as np

from koopilot.control import operating
from koopilot.control.specification import Specification
from koopilot.control.steered import steered
from koopilot.control.target import Target
from koopilot.model.model import Model

NEARER = 0.15  # of the response. A valve that merely saturates gives the linear model up to that
NOTICE = (
    "The model answers a small input at rest unlike a large one, as with friction, backlash or a "
    "dead band. So the controller uses the linear model of the same log, which describes the plant "
    "in motion."
)


def better_model(spec: Specification) -> Model | None:
    """The linear model, if the design should be made on it. The network joins its samples."""
    model, linear = spec.unitless, spec.model.linear
    if linear is None or not model.lifting.size or spec.Q is not None or spec.follows:
        return None
    rests = [rest for rest, _ in operating.steady_states(spec)]
    leads = [np.median([_lead(linear, model, rest) for rest in rests])]
    # The lifted operator, which the linear laws use everywhere, is the Jacobian at the equilibrium.
    if spec.kind not in ("NMPC", "PID"):
        leads.append(_lead(linear, model, operating.equilibrium(model)))
    if not any(lead > NEARER for lead in leads):
        return None
    return replace(linear, second=replace(spec.model, linear=None, second=None, further=()))


def _lead(linear: Model, network: Model, rest: Target) -> float:
    """How much nearer than the Jacobian it comes to the network's step, as a share of that."""
    step = operating.large_response(network, rest)
    own, other = (
        np.linalg.norm(operating.small_response(one, at, len(step)) - step)
        for one, at in ((network, rest), (steered(linear), operating.equilibrium(linear)))
    )
    return float((own - other) / (np.linalg.norm(step) + 1e-300))
