"""What is done on a link: recording a log, trying a controller, and running one for good."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from koopilot import checks
from koopilot.errors import LinkError, SettingError
from koopilot.links import session
from koopilot.links.bridge import write_bridge
from koopilot.links.pilots import Operator, Recording, Trial
from koopilot.links.serial_line import SerialLink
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
    low, high = source.envelope.bounds[
        :, checks.positions("track", source.control["track"], len(source.states))
    ]
    for key in ("first_set_point", "set_point"):
        r = job.task.get(key, source.control[key])
        if r is not None and not np.all(
            (low < (r := checks.vector(key, r, len(low)))) & (r < high)
        ):
            raise SettingError(f"{key} must lie between x_min and x_max.")


def bridge(job: Job, source: Linked) -> None:
    if not isinstance(link := source.adapter, SerialLink):
        raise SettingError("bridge= writes the far end of a serial link, and this link is none.")
    write_bridge(source.envelope, link.baud, Path(str(job.bridge)))
    print(
        f"The bridge is in {job.bridge}. Fill in the sketch's first two functions, and upload it."
    )


def operate(job: Job, source: Linked) -> None:
    """A stored controller, until it is stopped."""
    controller, rig = source.stored(str(job.controller)), source.envelope
    r = controller.model.frame.x_eq
    if len(controller.track):
        if (given := job.task.get("set_point", source.control["set_point"])) is None:
            raise SettingError("Give control.set_point for the controller to start with.")
        r = checks.vector("set_point", given, len(controller.track))
    pilot = Operator(controller, r, rig.limits, rig.bounds)
    file = source.new_logbook(Path(str(job.outputs)), job.tags["system"], "service.csv")
    log.info("Type a new set point and Enter to change it, or q to stop.")
    if failure := session.run(source.adapter, rig, pilot, file).failure:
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
        pilot = Recording(source.experiment(job.seed))
        file = source.new_logbook(Path(str(job.outputs)), job.tags["system"], "experiment.csv")
        if failure := self._run(pilot, file):
            raise LinkError(
                f"The experiment was stopped, because {failure}. What it recorded can be fitted "
                f"with system={file.with_name('log.yaml')}."
            )

    def tried(self, result: Result) -> Result:
        """With a trial on the rig, if there is a controller that has passed so far."""
        if result.success and result.set_point is not None:
            result = self._trial(result)
        metrics, notes = result.metrics | {"late_samples": self.late}, result.notes
        if self.late:
            notes += (f"{self.late} sample(s) were skipped, as the PC or the link was late.",)
        return replace(result, metrics=metrics, notes=notes)

    def _trial(self, result: Result) -> Result:
        controller, source = result.controller, self.source
        assert controller is not None and result.set_point is not None
        first = self.job.task.get("first_set_point", source.control["first_set_point"])
        set_points = trial.set_points(controller, first, result.set_point)
        pilot = Trial(controller, set_points, trial.dwell(controller), source.envelope.limits)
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
        outcome = session.run(self.source.adapter, self.source.envelope, pilot, file)
        self.logs.insert(0, file)
        self.late += outcome.late
        return outcome.failure
