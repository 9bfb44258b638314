"""A single output as a position and its speed, behind a drive that may be late.

A linear model takes friction for dead time, or for further poles and zeros. Its hidden state is
then not the speed that friction depends on.
"""

from dataclasses import replace

import numpy as np

from koopilot.learning.linear.process import Process
from koopilot.learning.linear.realisation import Realisation
from koopilot.learning.linear.transfer import Form, Transfer
from koopilot.learning.structure import Structure

# The smoother's slack for the position and for the speed: whatever the model misses is a force.
MASS_SLACK = (1e-3, 1.0)


def as_a_mass(process: Process) -> Structure:
    """The delay grows for as long as the drive then explains more of the acceleration."""
    best = process.transfers[0]
    integrators = min(best.form.integrators, 1)
    form = Form(lags=2 - integrators, integrators=integrators, at_rest=best.form.at_rest)
    roots = np.full(form.lags, -1 / best.channel.characteristic_time)
    # One sample late at the least, since a force moves the speed first and then the position.
    prompt = np.full_like(best.dead_times, process.lead + 1)
    mass = Transfer.with_lags(best.channel, form, roots, prompt, best.disturbance)
    mass = replace(mass, fixed=True).fitted()

    def smoothed(delay: int) -> Structure:
        late = replace(mass, dead_times=prompt + delay)
        return Realisation([late], process.record.rounded, process.lead, MASS_SLACK).structure

    delay, found = 0, smoothed(0)
    while _unexplained(later := smoothed(delay + 1)) < _unexplained(found):
        delay, found = delay + 1, later
    return found


def _unexplained(mass: Structure) -> float:
    """The share of the acceleration's variance that neither the drive nor any friction explains.

    Two samples at the same speed have the same friction, whatever its curve. So it drops out of the
    differences between samples that are sorted by speed (Yatchew's estimator).
    """
    samples, rows = mass.samples, mass.samples.rows()
    rows = rows[np.argsort(samples.x[rows, 1])]
    acceleration = np.diff(samples.x[rows + 1, 1] - samples.x[rows, 1])
    drive = np.diff(samples.u[rows], axis=0)
    left = acceleration - drive @ np.linalg.lstsq(drive, acceleration)[0]
    return float(left @ left / (acceleration @ acceleration + 1e-300))
