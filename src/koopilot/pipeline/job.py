"""One job: config → trajectories → model → result → files and MLflow."""

import logging
import re
import signal
import sys
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from koopilot.errors import SettingError, StorageError
from koopilot.learning.baselines.direct import DirectLearner
from koopilot.learning.learner import Learner
from koopilot.model.model import Predictor
from koopilot.pipeline import cache, folder
from koopilot.pipeline.schema import Job, Settings, build, construct
from koopilot.pipeline.tracking import Store
from koopilot.pipeline.user_files import load_function
from koopilot.tasks.task import Result, Task

log = logging.getLogger(__name__)
KEY_FIGURES = r"\w*_error|rmse(_\D+)?|cost|settl\w+|overshoot|state_violation|preflight_passed"


def run_job(settings: Settings, sweep: str = "", number: int = 0) -> float:
    """Everything that can be refused is refused before training. Returns the validation error."""
    job: Job = construct("", Job, settings)
    with _terminal(), _disk_errors():
        log.info(job.name)
        task: Task = build("task.", job.task)
        data, equilibrium, scenario = build("system.", job.system).open(job.seed)
        task.check(data)
        learner = _learner(job, equilibrium)
        if task.needs_lifted_model and isinstance(learner, DirectLearner):
            raise SettingError(
                f"model={job.tags['model']} only predicts: it has no linear operator for "
                f"task={job.tags['task']}. Use task=predict, or a lifted model such as oblique."
            )
        outputs = Path(str(job.outputs))
        cached = cache.model_path(learner, data, outputs)
        fingerprint = cache.digest(
            [cached.stem, job.system, job.model, job.task, cache.code_version("tasks")]
        )
        store = Store(outputs)
        experiment = store.experiment(str(job.study))
        if job.resume and (done := store.finished(experiment, fingerprint)):
            log.info("already finished")
            return float(done.data.metrics["validation_error"])

        place = _place(job, sweep, number)
        tags = job.tags | {
            "sweep": sweep,
            "fingerprint": fingerprint,
            "folder": str(place.resolve()),
        }
        with (
            folder.staging(place) as draft,
            store.run(experiment, job.name, tags, settings) as run_id,
        ):
            model, trained = cache.fit_once(learner, data, cached)
            result = task.run(model, scenario)
            ending = {
                "headline": next(iter(result.metrics)) if result.series else "",
                "trained": str(trained).lower(),
            }
            result = _with_training(result, model)
            title = "{system}, {model}, seed {seed}".format(**job.tags)
            folder.publish(draft, place, folder.write(draft, settings, model, result, title))
            store.finish(run_id, result, model.training, ending, draft)
        print(_summary(job, result, place, store), flush=True)
        return result.metrics["validation_error"]


def _learner(job: Job, equilibrium: Any) -> Learner[Any]:
    given = {"equilibrium": equilibrium, "seed": job.seed}
    if ":" in str(job.model.get("lifting")):
        given["lifting"] = load_function(job.model["lifting"])
    return build("model.", job.model, **given)


def _place(job: Job, sweep: str, number: int) -> Path:
    name = re.sub(r"[^\w.-]", "_", job.name)
    if job.output_dir is None:
        moment = f"{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}"
        return Path(str(job.outputs), "runs", f"{name}-{moment}")
    return Path(str(job.output_dir), f"{number}-{name}" if sweep else "")


def _with_training(result: Result, model: Predictor) -> Result:
    training = model.training
    facts = {
        "validation_error": training.validation_error,
        "linear_validation_error": training.linear_validation_error,
        "delays": model.frame.delays,
        **training.choices,
    }
    metrics = result.metrics | {name: value for name, value in facts.items() if value is not None}
    return replace(result, metrics=metrics, notes=result.notes + training.notices)


def _summary(job: Job, result: Result, place: Path, store: Store) -> str:
    verdict = f"PASS  {job.name}" if result.success else f"FAIL  {job.name}: {result.reason}"
    rows = {
        name: f"{value:.4g}"
        for name, value in result.metrics.items()
        if re.fullmatch(KEY_FIGURES, name)
    }
    if "preflight_passed" in rows:
        rows["preflight_passed"] = "yes" if result.metrics["preflight_passed"] else "no"
    rows |= {"files": str(place), "MLflow": store.shown}
    lines = [f"  {name:<24} {value}" for name, value in rows.items()]
    return "\n".join([verdict, *lines, *(f"  Note: {note}" for note in result.notes)])


@contextmanager
def _terminal() -> Iterator[None]:
    """Progress goes to standard error, and SIGTERM acts as Ctrl-C does."""
    logger, handler = logging.getLogger("koopilot"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("  · %(message)s"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    in_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_main else None
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = True
        if before is not None:
            signal.signal(signal.SIGTERM, before)


@contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"Cannot write {error.filename or 'the results'}: {error.strerror}. "
            "Free some space or choose another folder."
        ) from error
