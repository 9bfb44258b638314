"""What is done on a link: recording a log, trying a controller, and running one for good."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import LinkError, SettingError
from koopilot.links import session
from koopilot.links.bridge import write_bridge
from koopilot.links.envelope import Envelope
from koopilot.links.pilots import Operator, Recording, Trial
from koopilot.links.serial_line import SerialLink
from koopilot.pipeline import guarded
from koopilot.pipeline.linked import Linked
from koopilot.pipeline.schema import Job
from koopilot.tasks import trial
from koopilot.tasks.closed_loop import NOT_THE_PLANT
from koopilot.tasks.task import Result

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
    low, high = _room(rig)[:, track]
    for key in ("first_set_point", "set_point"):
        r = job.task.get(key, source.control[key])
        if r is not None and not np.all(
            (low < (r := checks.vector(key, r, len(low)))) & (r < high)
        ):
            raise SettingError(f"{key} must lie between x_min and x_max.")


def check_reference(rows: Array, track: Any, rig: Envelope) -> None:
    low, high = _room(rig)[:, np.atleast_1d(track)]
    if not np.all((low < rows) & (rows < high)):
        raise SettingError("The reference must lie between x_min and x_max.")


def _room(rig: Envelope) -> Array:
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
    pilot = Operator(controller, r, _room(rig))
    file = source.new_logbook(Path(str(job.outputs)), job.tags["system"], "service.csv")
    changing = "" if r is None else "a new set point and Enter to change it, or "
    log.info("Type %sq and Enter to stop.", changing)
    guard = guarded.guard(source, file, source.resting_input)
    if failure := session.run(guard, rig, pilot, file).failure:
        raise LinkError(f"The controller was stopped, because {failure}.")


@dataclass
class Visit:
    """The logs that one job takes on a rig, the newest first."""

    job: Job
    source: Linked
    logs: list[Path] = field(default_factory=list)
    late: int = 0

    def record(self) -> None:
        job, source = self.job, self.source
        pilot = Recording(source.experiment(job.seed, job.force_controller))
        file = source.new_logbook(Path(str(job.outputs)), job.tags["system"], "experiment.csv")
        if failure := self._run(pilot, file):
            kept = f" What it recorded can be fitted with system={file.with_name('log.yaml')}."
            raise LinkError(
                f"The experiment was stopped, because {failure}.{kept if pilot.began else ''}"
            )

    def tried(self, result: Result) -> Result:
        """With a trial on the rig, if there is a controller that has passed so far."""
        if result.success and result.controller is not None:
            result = self._trial(result)
        metrics, notes = result.metrics | {"late_samples": self.late}, result.notes
        if self.late:
            notes += (f"{self.late} sample(s) were skipped, as the PC or the link was late.",)
        return replace(result, metrics=metrics, notes=notes)

    def _trial(self, result: Result) -> Result:
        controller, source = result.controller, self.source
        assert controller is not None
        first = self.job.task.get("first_set_point", source.control["first_set_point"])
        pilot = Trial(controller, trial.goals(controller, first, result.set_point))
        log.info("trial on the rig, for %d samples", len(pilot.goals))
        failure = self._run(pilot, self.logs[0].with_name(f"trial-{len(self.logs)}.csv"))
        found = trial.judged(controller, pilot.goals, pilot.x, pilot.u, failure)
        return replace(
            result,
            checks=result.checks + found.checks,
            metrics=result.metrics | found.metrics,
            series=found.series | result.series,
            notes=tuple(note for note in result.notes if note != NOT_THE_PLANT),
        )

    def _run(self, pilot: session.Pilot, file: Path) -> str:
        source, rig = self.source, self.source.envelope
        guard = guarded.guard(source, file, rig.safe_input if self.logs else source.resting_input)
        outcome = session.run(guard, rig, pilot, file)
        self.logs.insert(0, file)
        self.late += outcome.late
        return outcome.failure
