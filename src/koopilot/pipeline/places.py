"""Where a job's results and logs go."""

import re
import uuid
from datetime import datetime
from pathlib import Path

from koopilot.pipeline.schema import Job
from koopilot.pipeline.sweep import Slot


def run_folder(job: Job, sweep: Slot | None) -> Path:
    if job.output_dir is None:
        return Path(str(job.outputs), "runs", _new(job.name))
    return Path(str(job.output_dir), f"{sweep.number}-{_plain(job.name)}" if sweep else "")


def log_folder(job: Job) -> Path:
    return Path(str(job.outputs), "logs", _new(job.tags["system"]))


def study_folder(job: Job, fingerprint: str) -> Path:
    """For the logs of trials. With `resume`, it is that of the last study with this fingerprint."""
    home, name = Path(str(job.outputs), "logs"), f"{job.tags['system']}-{fingerprint[:8]}"
    earlier = home.glob(f"{_plain(name)}-*") if job.resume else ()
    return max(earlier, key=lambda folder: folder.stat().st_mtime, default=home / _new(name))


def _new(name: str) -> str:
    return f"{_plain(name)}-{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}"


def _plain(name: str) -> str:
    return re.sub(r"[^\w.-]", "_", name)
