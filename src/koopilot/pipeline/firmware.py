"""`export=FOLDER`: a job's controller as C, if the run and its pre-flight check have passed."""

from pathlib import Path
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.errors import DesignError, SettingError
from koopilot.learning.learner import Learner
from koopilot.pipeline.schema import Job
from koopilot.tasks.closed_loop import ControlTask
from koopilot.tasks.task import Result, Task

NO_TIME_UNIT = "The sketch waits for you to fill in the unit of time. system.time_unit names it."


def check(job: Job, task: Task, learner: Learner[Any]) -> None:
    """Before training."""
    if job.export is None:
        return
    from koopilot.export.source import PYTHON_LIFTING, PYTHON_RESIDUALS, check_settings

    check_settings(job.export_name, job.precision)
    for speed in np.atleast_1d(job.export_speeds).tolist():
        checks.positive("Each of export_speeds", speed)
    if not isinstance(task, ControlTask):
        raise SettingError(
            f"task={job.tags['task']} has no controller to export. Use pid, servo, mpc or the like."
        )
    if learner.own_lifting:
        raise SettingError(PYTHON_LIFTING)
    if getattr(task, "residuals", None):
        raise SettingError(PYTHON_RESIDUALS)
    if task.controller:
        raise SettingError("A controller of your own runs in Python only, and cannot be exported.")
    if Path(str(job.export)).is_file():
        raise SettingError(f"export={job.export} is a file. Name a folder.")


def write(job: Job, result: Result, subfolder: str, seconds: float | None) -> None:
    """In a sweep each job has a `subfolder`, and one that is refused does not stop the others."""
    if job.export is None:
        return
    from koopilot.export.c import export_c

    law, objection = result.controller, result.reason or result.complaint
    if law is not None and (job.force_export or not objection):
        folder, speeds = Path(str(job.export), subfolder), job.export_speeds
        goal = result.set_point if len(law.track) and law.spec.reference is None else None
        export_c(
            law,
            folder,
            job.export_name,
            job.precision,
            speeds=speeds,
            set_point=goal,
            seconds=seconds,
        )
        print(f"  {'firmware':<26} {folder}: `make` there runs its self-test", flush=True)
        if seconds is None:
            print(f"  Note: {NO_TIME_UNIT}", flush=True)
        return
    refusal = f"Nothing was exported: {objection}" + " Or insist with force_export=true." * bool(
        law
    )
    if not subfolder:
        raise DesignError(refusal)
    print(f"  {refusal}", flush=True)
