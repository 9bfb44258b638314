"""What may be done on a link, and what is done there with no model to fit."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import LinkError, SettingError
from koopilot.links import session
from koopilot.links.bridge import write_bridge
from koopilot.links.envelope import Envelope
from koopilot.links.pilots import Operator
from koopilot.links.serial_line import SerialLink
from koopilot.pipeline import guarded
from koopilot.pipeline.linked import Linked
from koopilot.pipeline.places import log_folder
from koopilot.pipeline.schema import Job

log = logging.getLogger(__name__)


def refuse_without_link(job: Job) -> None:
    for key in ("live", "controller", "bridge"):
        if getattr(job, key):
            raise SettingError(f"{key}= needs a system that names a `link`, such as system=demo.")


def permit(job: Job, source: Linked, in_sweep: bool) -> None:
    """The only way to a link that moves something."""
    if source.adapter.real and in_sweep:
        raise SettingError(
            "A sweep does not run on a live rig. Record once, and sweep on that log."
        )
    if source.adapter.real and not job.live:
        raise SettingError("This system names a link to a rig. Nothing is moved without live=true.")
    rig = source.envelope
    for j in np.flatnonzero(rig.safe_input != rig.safe_input.clip(*rig.limits)):
        outside = (
            "The safe input of %s, %g, lies outside its limits of %g to %g. It is sent as it is."
        )
        log.warning(outside, rig.input_names[j], rig.safe_input[j], *rig.limits[:, j])
    track = checks.positions(
        "track", job.task.get("track", source.control["track"]), len(source.states)
    )
    low, high = room(rig)[:, track]
    for key in ("first_set_point", "set_point"):
        r = job.task.get(key, source.control[key])
        if r is not None and not np.all(
            (low < (r := checks.vector(key, r, len(low)))) & (r < high)
        ):
            raise SettingError(f"{key} must lie between x_min and x_max.")


def check_reference(rows: Array, track: Any, rig: Envelope) -> None:
    low, high = room(rig)[:, np.atleast_1d(track)]
    if not np.all((low < rows) & (rows < high)):
        raise SettingError("The reference must lie between x_min and x_max.")


def room(rig: Envelope) -> Array:
    """Within both the bounds and the trip limits."""
    return np.array(
        [np.maximum(rig.bounds[0], rig.trips[0]), np.minimum(rig.bounds[1], rig.trips[1])]
    )


def bridge(job: Job, source: Linked) -> None:
    if not isinstance(link := source.adapter, SerialLink):
        raise SettingError("bridge= writes the far end of a serial link, and this link is none.")
    write_bridge(source.envelope, link.baud, Path(str(job.bridge)))
    print(
        f"The bridge is in {job.bridge}. Fill in the sketch's first two functions, and upload it."
    )


def operate(job: Job, source: Linked) -> None:
    """A stored controller, until it is stopped."""
    controller, rig = source.stored(str(job.controller), job.force_controller), source.envelope
    frame, track, r = controller.model.frame, controller.track, None
    if (reference := controller.spec.reference) is not None:
        check_reference(frame.x_eq[track] + frame.x_scale[track] * reference.rows, track, rig)
    elif len(track):
        if (given := job.task.get("set_point", source.control["set_point"])) is None:
            raise SettingError("Give control.set_point for the controller to start with.")
        r = checks.vector("set_point", given, len(track))
    pilot = Operator(controller, r, room(rig))
    source.describe_log(file := log_folder(job) / "service.csv")
    changing = "" if r is None else "a new set point and Enter to change it, or "
    log.info("Type %sq and Enter to stop.", changing)
    guard = guarded.guard(source, file, source.resting_input)
    if failure := session.run(guard, rig, pilot, file).failure:
        raise LinkError(f"The controller was stopped, because {failure}.")
