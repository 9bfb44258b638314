"""`export=FOLDER`: a job's controller as C, if it has passed its pre-flight check."""

from pathlib import Path
from typing import Any

from koopilot.errors import DesignError, SettingError
from koopilot.learning.learner import Learner
from koopilot.pipeline.schema import Job
from koopilot.tasks.closed_loop import ControlTask
from koopilot.tasks.task import Result, Task


def check(job: Job, task: Task, learner: Learner[Any]) -> None:
    """Before training."""
    if job.export is None:
        return
    from koopilot.export.source import PYTHON_LIFTING, check_settings

    check_settings(job.export_name, job.precision)
    if not isinstance(task, ControlTask):
        raise SettingError(
            f"task={job.tags['task']} has no controller to export. Use lqr, servo, mpc or nmpc."
        )
    if learner.own_lifting:
        raise SettingError(PYTHON_LIFTING)
    if Path(str(job.export)).is_file():
        raise SettingError(f"export={job.export} is a file. Name a folder.")


def write(job: Job, result: Result, subfolder: str) -> None:
    """In a sweep each job has a `subfolder`, and one that is refused does not stop the others."""
    if job.export is None:
        return
    from koopilot.export.c import export_c

    refusal = f"Nothing was exported: {result.reason}"
    if result.controller is not None:
        if not result.complaint or job.force_export:
            folder = Path(str(job.export), subfolder)
            export_c(result.controller, folder, job.export_name, job.precision)
            print(f"  {'firmware':<24} {folder}: `make` there runs its self-test", flush=True)
            return
        refusal = (
            f"Nothing was exported, since the pre-flight check fails: {result.complaint}. "
            "Change the design, or insist with force_export=true."
        )
    if not subfolder:
        raise DesignError(refusal)
    print(f"  {refusal}", flush=True)
