"""Where a nominal plan is off its reference, and which limit keeps it so."""

import numpy as np
from scipy.ndimage import label, maximum_filter1d

from koopilot.checks import Array
from koopilot.control.brief import Brief
from koopilot.control.design.settings import Nominal
from koopilot.control.limits import AT_LIMIT
from koopilot.control.reference import within_a_turn
from koopilot.data.table import bare, with_unit

OFF_COURSE = 0.02  # standard deviations of the data
JUMP = 0.1  # a reference whose step changes by so many from one sample to the next has jumped


def misses(brief: Brief, nominal: Nominal) -> Array:
    """Of the tracked outputs, at each of the plan's samples."""
    assert brief.reference is not None
    errors = nominal.rows[: nominal.length, brief.track] - brief.reference.at(0, nominal.length)
    return within_a_turn(brief.unitless.frame, brief.track, errors)


def transitions(brief: Brief, nominal: Nominal) -> np.ndarray:
    """The samples in which the plan catches up with a jump, or with the reference from the start.

    No machine follows a jump, so these are not held against it, provided that it does catch up.
    """
    assert brief.reference is not None
    steps = np.diff(brief.reference.at(0, nominal.length + 1), axis=0)
    steps = within_a_turn(brief.unitless.frame, brief.track, steps)
    jumps = np.abs(np.diff(steps, axis=0, prepend=np.inf)).max(axis=1) > JUMP
    jumps[len(brief.reference.rows) - 1] |= not brief.reference.repeats  # it stops dead there
    stretches = _stretches(brief, nominal, jumps)
    caught_up = np.setdiff1d(stretches[jumps], [0, stretches[-1]])
    return np.isin(stretches, caught_up)


def judged_samples(brief: Brief, nominal: Nominal) -> np.ndarray:
    """All of the reference and a reach time beyond it, but for its transitions."""
    assert brief.reference is not None
    steady = ~transitions(brief, nominal)
    return steady[: max(len(brief.reference.rows), int(steady.argmax())) + nominal.reach]


def shortfall(brief: Brief, nominal: Nominal) -> str:
    """The worst stretch in which the machine cannot follow, in words. Empty if there is none."""
    frame, sizes = brief.model.frame, np.abs(misses(brief, nominal))
    stretches = _stretches(brief, nominal)
    short = np.bincount(stretches)[stretches] <= 2 * nominal.reach  # a corner is rounded
    sizes[transitions(brief, nominal) | short] = 0
    worst, k = np.unravel_index(sizes.argmax(), sizes.shape)
    if sizes[worst, k] <= OFF_COURSE:
        return ""
    samples = np.flatnonzero(stretches == stretches[worst])
    off = samples[sizes[samples].max(axis=1) > OFF_COURSE] * frame.dt
    name, size = frame.state_names[brief.track[k]], sizes[worst, k] * frame.x_scale[brief.track[k]]
    until = "on" if samples[-1] + 1 == nominal.length else f"to {off[-1]:g}"
    obstacle = _obstacle(brief, nominal.rows[samples[0] : samples[-1] + 2])
    return (
        f"The machine cannot follow the reference from time {off[0]:g} {until}: {bare(name)} is up "
        f"to {with_unit(size, name)} off, {obstacle}."
    )


def _stretches(brief: Brief, nominal: Nominal, also: np.ndarray | bool = False) -> np.ndarray:
    """A number for each stretch off the reference, with half a reach time around it. Else 0."""
    off = (np.abs(misses(brief, nominal)).max(axis=1) > OFF_COURSE) | also
    return np.asarray(label(maximum_filter1d(off, nominal.reach + 1))[0])


def _obstacle(brief: Brief, rows: Array) -> str:
    """The limit that these rows of a plan are at for longest."""
    frame, limits = brief.model.frame, brief.limits
    y, v = rows[1:, : frame.n], rows[1:, frame.m :]
    bounds = (np.array(brief.states) - frame.x_eq) / frame.x_scale
    idle = [
        i for i, _ in enumerate(frame.input_names) if v[:, i].max() < limits.inputs[0][i] + AT_LIMIT
    ]
    shares = {(0.0, False): "though no limit is in the way"}
    for key, names, values, sides in (
        ("u", frame.input_names, v, limits.inputs),
        ("du", frame.input_names, np.diff(rows[:, frame.m :], axis=0), limits.changes),
        ("x", frame.state_names, y, bounds),
    ):
        for end, reached in (
            ("min", values < sides[0] + AT_LIMIT),
            ("max", values > sides[1] - AT_LIMIT),
        ):
            for i in np.flatnonzero(reached.any(axis=0)):
                counts = not (key == "u" and i in idle and brief.spare)
                shares[float(counts), reached[:, i].mean()] = (
                    f"with {bare(names[i])} at {key}_{end}"
                )
    return shares[max(shares)]
