"""One job's runs on a rig: an experiment or trials to learn from, and its controller's trial."""

import logging
import sys
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.control.plain_pid import without_kick
from koopilot.errors import LinkError
from koopilot.links import session
from koopilot.links.guard import Guard, Reading
from koopilot.links.pilots import Controlling, Learning, Recording, Returning, Trial
from koopilot.links.remote import RemoteGuard
from koopilot.pipeline import guarded, live
from koopilot.pipeline.linked import Linked
from koopilot.pipeline.schema import Job
from koopilot.tasks import trial
from koopilot.tasks.closed_loop import NOT_THE_PLANT
from koopilot.tasks.task import Result, Task
from koopilot.trials.laws import Exploring

log = logging.getLogger(__name__)
GO_ON = "Put the machine at its start. Then press Enter for %s, or q and Enter to stop."
RESUME = "The trials so far are kept: add resume=true to go on from them."


class Visit:
    """If the system is `under` a controller, that has the rig between the runs, until `close`.

    logs: those that a model can be fitted to, the newest first.
    """

    def __init__(self, job: Job, source: Linked, task: Task, folder: Path) -> None:
        self.job, self.source, self.task, self.folder = job, source, task, folder
        self.under = source.holder(job.force_controller)
        self.holder = without_kick(self.under)
        self.logs, self.late, self.moved = list[Path](), 0, False
        self.guard: Guard | RemoteGuard | None = None
        self.returning: Returning | None = None

    def close(self) -> None:
        if self.guard is not None and self.guard.holding:
            session.release(self.guard)

    def record(self) -> None:
        pilot = Recording(self.source.experiment(self.job.seed, self.under, self._asked_for()))
        self.source.describe_log(file := self.folder / "experiment.csv")
        self._return()
        failure = self._run(pilot, file)
        self.logs.insert(0, file)
        if failure:
            kept = f" What it recorded can be fitted with system={file.with_name('log.yaml')}."
            raise LinkError(
                f"The experiment was stopped, because {failure}.{kept if pilot.began else ''}"
            )

    @property
    def arguments_of_trials(self) -> dict[str, Any]:
        rig = self.source.envelope
        given = dict(zip(("u_min", "u_max"), rig.limits, strict=True))
        given |= dict(zip(("x_min", "x_max"), live.room(rig), strict=True))
        holding = None if self.holder is None else _AtHome(self)
        return given | {"rest": self.source.resting_input, "controller": holding}

    def learn(self, law: Exploring, steps: int, file: Path) -> None:
        """One of the trials to learn from. It ends where the rig leaves its bounds."""
        self._to_the_start(name := file.stem.replace("learning-", "trial "))
        pilot = Learning(law, steps, live.room(self.source.envelope), name, self.under is not None)
        if failure := self._run(pilot, file):
            raise LinkError(f"The trial was stopped, because {failure}. {RESUME}")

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
        goals = trial.goals(controller, first, result.set_point)
        self._to_the_start("the last trial") if self.job.trials else self._return()
        log.info("trial on the rig, for %d samples", len(goals))
        pilot, file = Trial(controller, goals, self.under is not None), self._new("trial")
        failure = self._run(pilot, file)
        self.logs.insert(0, file)
        found = trial.judged(controller, goals, pilot.x, pilot.u, failure)
        return replace(
            result,
            checks=result.checks + found.checks,
            metrics=result.metrics | found.metrics,
            series=found.series | result.series,
            notes=tuple(note for note in result.notes if note != NOT_THE_PLANT),
        )

    def _to_the_start(self, what: str) -> None:
        """A simulation is made afresh. Any other rig needs a controller, or the user."""
        if self.under is None and not self.source.adapter.simulated:
            log.info(GO_ON, what)
            if (answer := sys.stdin.readline()) == "" or answer.strip():
                raise LinkError(f"Nobody confirmed that the machine is at its start. {RESUME}")
        self._return()

    def _return(self) -> None:
        if self.holder is None:
            return
        home = self.returning.set_point if self.returning else self._start()
        self.returning = Returning(self.holder, home, self.source.envelope.bounds)
        if failure := self._run(self.returning, self._new("return")):
            raise LinkError(f"The rig was not brought to its start, because {failure}.")

    def _run(self, pilot: session.Pilot, file: Path) -> str:
        source, rig, hold = self.source, self.source.envelope, None
        if self.guard is None or not self.guard.holding:
            before = rig.safe_input if self.moved else source.resting_input
            self.guard, self.moved = guarded.guard(source, file, before), True
        if (returning := self.returning) is not None:
            hold = session.Hold(lambda: returning.set_point, file.with_stem(f"{file.stem}-held"))
        outcome = session.run(self.guard, rig, pilot, file, hold)
        self.late += outcome.late
        return outcome.failure

    def _new(self, name: str) -> Path:
        files = (self.folder / f"{name}-{number}.csv" for number in count(1))
        return next(file for file in files if not file.exists())

    def _start(self) -> Array | None:
        """The holder's set point at the reference's start. None is wherever the rig is."""
        start, track = getattr(self.task, "start", None), self.holder.track
        if getattr(self.task, "reference", None) is None or not len(track):
            return None
        rows = self._asked_for()[:1]
        if start is not None:
            rows[0] = checks.vector("task.start", start, rows.shape[1])
        return rows[0, track] if np.isfinite(rows[0, track]).all() else None

    def _asked_for(self) -> Array:
        """Rows of outputs: the reference, or else the set points. NaN is an output left free."""
        control, n = self.source.control, len(self.source.envelope.state_names)
        track = np.atleast_1d(self.job.task.get("track", control["track"]))
        if (wanted := getattr(self.task, "reference", None)) is None:
            given = (self.job.task.get(k, control[k]) for k in ("first_set_point", "set_point"))
            wanted = [checks.vector("set_point", r, len(track)) for r in given if r is not None]
        rows = np.full((len(wanted), n), np.nan)
        rows[:, track] = np.reshape(wanted, (-1, len(track)))
        return rows


class _AtHome:
    """The holder as a law for `Trials`, which gives it the reading alone."""

    def __init__(self, visit: Visit) -> None:
        self.visit = visit
        self.reset()

    def reset(self) -> None:
        self.pilot: Controlling | None = None

    def step(self, x: Array) -> Array:
        returning = self.visit.returning
        assert returning is not None and returning.asked is not None
        self.pilot = self.pilot or Controlling(returning.controller, returning.set_point, True)
        applied = returning.asked if self.pilot.asked is None else self.pilot.asked
        return self.pilot.step(Reading(x, 0, applied, returning.disturbances))
