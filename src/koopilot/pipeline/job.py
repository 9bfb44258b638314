"""One job: config → trajectories → model → result → files and MLflow."""

import logging
import re
import shlex
import signal
import sys
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from koopilot.data.trajectories import Trajectories
from koopilot.errors import SettingError, StorageError
from koopilot.learning.baselines.direct import DirectLearner
from koopilot.learning.learner import Learner
from koopilot.model.characteristics import Characteristic
from koopilot.model.model import Predictor
from koopilot.pipeline import cache, firmware, folder
from koopilot.pipeline.schema import Job, Settings, build, construct
from koopilot.pipeline.sweep import Slot
from koopilot.pipeline.tracking import Store
from koopilot.pipeline.user_files import load_function
from koopilot.report.run import About
from koopilot.tasks.task import Result, Scenario, Task

log = logging.getLogger(__name__)
KEY_FIGURES = (
    r"(?!\w*(step|load)_error)\w*_error|(rmse|fit|linear_fit|coverage)(_(?!.*x\d+$)\w+)?|cost|settl\w+|overshoot"
    r"|state_violation|preflight_(passed|gain_margin|delay_margin|peak_sensitivity|chatter)"
)


def run_job(settings: Settings, sweep: Slot | None = None, overrides: Sequence[str] = ()) -> float:
    """Everything that can be refused is refused before training. Returns the validation error."""
    job: Job = construct("", Job, settings)
    with _terminal() as warnings, _disk_errors():
        log.info(job.name)
        task: Task = build("task.", job.task)
        source = build("system.", job.system)
        data, equilibrium, scenario = source.open(job.seed)
        task.check(data)
        learner, data_notes = _learner(job, equilibrium), tuple(warnings)
        if task.needs_lifted_model and isinstance(learner, DirectLearner):
            raise SettingError(
                f"model={job.tags['model']} only predicts: it has no linear operator for "
                f"task={job.tags['task']}. Use task=predict, or a lifted model such as oblique."
            )
        firmware.check(job, task, learner)
        outputs = Path(str(job.outputs))
        cached = cache.model_path(learner, data, outputs)
        code = cache.code_version("systems", "tasks")
        fingerprint = cache.digest(
            [cached.stem, scenario.records, job.system, job.model, job.task, code]
        )
        store = Store(outputs)
        experiment = store.experiment(str(job.study))
        if job.resume and job.export is None and (done := store.finished(experiment, fingerprint)):
            log.info("already finished")
            if sweep:
                sweep.report(job, done.data.tags["success"] == "true")
            return float(done.data.metrics["validation_error"])

        place, about = _place(job, sweep), _about(job, data, scenario, overrides, data_notes)
        tags = job.tags | {
            "sweep": sweep.name if sweep else "",
            "fingerprint": fingerprint,
            "folder": str(place.resolve()),
        }
        with (
            folder.staging(place) as draft,
            store.run(experiment, job.name, tags, settings) as run_id,
        ):
            store.describe(run_id, about, cache.digest(data))
            model, trained = cache.fit_once(learner, data, cached)
            result = task.run(model, scenario)
            ending = {
                "headline": next(iter(result.metrics)) if result.series else "",
                "trained": str(trained).lower(),
            }
            result = _with_training(result, model)
            folder.publish(draft, place, folder.write(draft, settings, model, result, about))
            store.finish(run_id, result, model, ending, draft)
        print(_summary(job, model, result, place, store), flush=True)
        if sweep:
            sweep.report(job, result.success)
        firmware.write(job, result, place.name if sweep else "", source.seconds(data))
        return result.metrics["validation_error"]


def _about(
    job: Job,
    data: Trajectories,
    scenario: Scenario,
    overrides: Sequence[str],
    notes: tuple[str, ...],
) -> About:
    """The command names a user's file as they did, and leaves out how the job was launched."""
    words = [
        f"system={job.system['file']}" if word.startswith("system=file_") else word
        for word in overrides
        if not word.startswith(("launcher=", "sweeper="))
    ]
    origin = job.system.get("path") or job.system["equations"]
    return About(
        name=job.name,
        caption="{system}, {model}, seed {seed}".format(**job.tags),
        command=shlex.join(["koopilot", *words]),
        system=job.tags["system"],
        origin=", ".join(map(str, origin)) if isinstance(origin, list) else str(origin),
        simulated=scenario.plant is not None,
        data=data,
        tests=scenario.records,
        notes=notes,
    )


def _learner(job: Job, equilibrium: Any) -> Learner[Any]:
    given = {"equilibrium": equilibrium, "seed": job.seed}
    if ":" in str(job.model.get("lifting")):
        given["lifting"] = load_function(job.model["lifting"])
    block = job.model
    if isinstance(recipe := block.get("recipe"), dict):
        named = [key for key in ("features", "test_functions") if ":" in str(recipe.get(key))]
        block = block | {"recipe": recipe | {key: load_function(recipe[key]) for key in named}}
    return build("model.", block, **given)


def _place(job: Job, sweep: Slot | None) -> Path:
    name = re.sub(r"[^\w.-]", "_", job.name)
    if job.output_dir is None:
        moment = f"{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}"
        return Path(str(job.outputs), "runs", f"{name}-{moment}")
    return Path(str(job.output_dir), f"{sweep.number}-{name}" if sweep else "")


def _with_training(result: Result, model: Predictor) -> Result:
    training = model.training
    facts = {
        "validation_error": training.validation_error,
        "linear_validation_error": training.linear_validation_error,
        "delays": model.frame.delays,
        "order": model.frame.order,
        "dead_time": max(model.frame.dead_times, default=0),
        **training.choices,
        **_characteristics(model),
    }
    metrics = result.metrics | {name: value for name, value in facts.items() if value is not None}
    return replace(result, metrics=metrics, notes=result.notes + training.notices)


def _characteristics(model: Predictor) -> dict[str, float]:
    """With one input and one output `plant_gain`, and with more `plant_gain_x2_u1`."""
    found, facts = getattr(model, "characteristics", ()), {}
    for k, one in enumerate(found):
        output, i = divmod(k, model.frame.p)
        pair = f"_x{output + 1}_u{i + 1}" * (len(found) > 1)
        for name in ("gain", "settling_time", "dead_time"):
            for end, value in zip(("", "_low", "_high"), getattr(one, name), strict=True):
                facts[f"plant_{name}{pair}{end}"] = value
    return facts


def _summary(job: Job, model: Predictor, result: Result, place: Path, store: Store) -> str:
    verdict = f"PASS  {job.name}" if result.success else f"FAIL  {job.name}: {result.reason}"
    rows = {
        name: f"{value:.4g}"
        for name, value in result.metrics.items()
        if re.fullmatch(KEY_FIGURES, name)
    }
    if "preflight_passed" in rows:
        rows["preflight_passed"] = "yes" if result.metrics["preflight_passed"] else "no"
    rows["model"] = model.summary()
    found: Sequence[Characteristic] = getattr(model, "characteristics", ())
    if len(found) == 1:  # more are left to the report
        rows["plant"] = str(found[0])
    for gains in getattr(result.controller, "gains", ()):
        rows[f"gains, {gains.output}"] = (
            f"Kp {gains.kp:.4g}, Ki {gains.ki:.4g}, Kd {gains.kd:.4g}; the report has the rest"
        )
    rows |= {
        "report": str(place / "report.html"),
        "files": str(place),
        "MLflow": store.shown,
    }
    lines = [f"  {name:<24} {value}" for name, value in rows.items()]
    return "\n".join([verdict, *lines, *(f"  Note: {note}" for note in result.notes)])


@contextmanager
def _terminal() -> Iterator[list[str]]:
    """Progress goes to standard error, and SIGTERM acts as Ctrl-C does.

    Gives the warnings so far.
    """
    logger = logging.getLogger("koopilot")
    handler = logging.StreamHandler(sys.stderr)
    warnings = list[str]()

    def noted(record: logging.LogRecord) -> bool:
        warnings.extend([record.getMessage()] * (record.levelno >= logging.WARNING))
        return True

    handler.setFormatter(logging.Formatter("  · %(message)s"))
    handler.addFilter(noted)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    in_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_main else None
    try:
        yield warnings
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
