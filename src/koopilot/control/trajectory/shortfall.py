"""Where a nominal plan is off its reference, and which limit keeps it so."""

import numpy as np
from scipy.ndimage import label, maximum_filter1d

from koopilot.checks import Array
from koopilot.control.limits import AT_LIMIT
from koopilot.control.reference import within_a_turn
from koopilot.control.settings import Nominal
from koopilot.control.specification import Specification
from koopilot.data.table import bare, with_unit

OFF_COURSE = 0.02  # standard deviations of the data
JUMP = 0.1  # by which one step of a reference stands out from those beside it
CORNER = 0.2  # of a reference's largest step: a change of step that no smooth path has


def tracking_errors(spec: Specification, nominal: Nominal) -> Array:
    """Of the tracked outputs, at each of the plan's samples."""
    assert spec.reference is not None
    errors = nominal.rows[: nominal.length, spec.track] - spec.reference.at(0, nominal.length)
    return within_a_turn(spec.unitless.frame, spec.track, errors)


def transitions(spec: Specification, nominal: Nominal) -> np.ndarray:
    """The samples in which the plan catches up with a jump, a flying start or a dead stop.

    No machine follows those, so they are not held against it. But it must catch up before the
    reference's next corner, or it is the ramp that is too steep.
    """
    reference = spec.reference
    assert reference is not None
    rows = np.vstack([nominal.rows[0, spec.track], reference.at(0, nominal.length + 1)])
    steps = within_a_turn(spec.unitless.frame, spec.track, np.diff(rows, axis=0))
    sizes = np.abs(steps).max(axis=1)
    jumps = sizes > JUMP + 2 * np.maximum(np.r_[0, sizes[:-1]], np.r_[sizes[1:], 0])
    jumps[0] = sizes[0] > OFF_COURSE
    steps[jumps] = 0
    corners = np.abs(np.diff(steps, axis=0)).max(axis=1) > CORNER * np.abs(steps).max()
    jumps = jumps[:-1]
    corners &= ~maximum_filter1d(jumps, 3)
    ends = np.isin(
        np.arange(nominal.length), [0] if reference.repeats else [0, len(reference.rows) - 1]
    )
    stretches = _stretches(spec, nominal, jumps)
    excused = np.zeros(stretches.max() + 1, bool)
    excused[stretches[jumps | (corners & ends)]] = True
    excused[stretches[corners & ~ends]] = False
    excused &= np.bincount(stretches, corners) < 2
    excused[[0, stretches[-1]]] = False
    return excused[stretches]


def judged_samples(spec: Specification, nominal: Nominal) -> np.ndarray:
    """All of the reference and a reach time beyond it, but for its transitions.

    After a first transition, as a swing-up is, they go on for long enough to show a balance.
    """
    assert spec.reference is not None
    steady = ~transitions(spec, nominal)
    return steady[
        : max(len(spec.reference.rows), int(steady.argmax()) + 3 * nominal.reach) + nominal.reach
    ]


def shortfall(spec: Specification, nominal: Nominal) -> str:
    """The worst stretch in which the machine cannot follow, in words. Empty if there is none."""
    frame, sizes = spec.model.frame, np.abs(tracking_errors(spec, nominal))
    stretches = _stretches(spec, nominal)
    short = np.bincount(stretches)[stretches] <= 2 * nominal.reach
    rounding = short & (sizes.max(axis=1) < JUMP)  # of a corner
    sizes[transitions(spec, nominal) | rounding] = 0
    worst, k = np.unravel_index(sizes.argmax(), sizes.shape)
    if sizes[worst, k] <= OFF_COURSE:
        return ""
    samples = np.flatnonzero(stretches == stretches[worst])
    off = samples[sizes[samples].max(axis=1) > OFF_COURSE] * frame.dt
    name, size = frame.state_names[spec.track[k]], sizes[worst, k] * frame.x_scale[spec.track[k]]
    until = "on" if samples[-1] + 1 == nominal.length else f"to {off[-1]:g}"
    obstacle = _obstacle(spec, nominal.rows[samples[0] : samples[-1] + 2])
    return (
        f"The machine cannot follow the reference from time {off[0]:g} {until}: {bare(name)} is up "
        f"to {with_unit(size, name)} off, {obstacle}."
    )


def _stretches(
    spec: Specification, nominal: Nominal, also: np.ndarray | bool = False
) -> np.ndarray:
    """A number for each stretch off the reference, with half a reach time around it. Else 0."""
    off = (np.abs(tracking_errors(spec, nominal)).max(axis=1) > OFF_COURSE) | also
    return np.asarray(label(maximum_filter1d(off, nominal.reach + 1))[0])


def _obstacle(spec: Specification, rows: Array) -> str:
    """The limit that these rows of a plan are at for longest."""
    frame, limits = spec.model.frame, spec.limits
    y, v = rows[1:, : frame.n], rows[1:, frame.m :]
    idle = [
        i for i, _ in enumerate(frame.input_names) if v[:, i].max() < limits.inputs[0][i] + AT_LIMIT
    ]
    shares = {(0.0, False): "though no limit is in the way"}
    for key, names, values, sides in (
        ("u", frame.input_names, v, limits.inputs),
        ("du", frame.input_names, np.diff(rows[:, frame.m :], axis=0), limits.changes),
        ("x", frame.state_names, y, spec.unitless_states),
    ):
        for end, reached in (
            ("min", values < sides[0] + AT_LIMIT),
            ("max", values > sides[1] - AT_LIMIT),
        ):
            for i in np.flatnonzero(reached.any(axis=0)):
                counts = not (key == "u" and i in idle and spec.spare)
                shares[float(counts), reached[:, i].mean()] = (
                    f"with {bare(names[i])} at {key}_{end}"
                )
    return shares[max(shares)]
