"""One job: config → trajectories → model → result → files and MLflow."""

import logging
import math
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
from typing import Any, NamedTuple

from koopilot.data.trajectories import Trajectories
from koopilot.errors import SettingError, StorageError
from koopilot.learning.baselines.direct import DirectLearner
from koopilot.learning.learner import Learner
from koopilot.model.model import Predictor
from koopilot.pipeline import by_trial, cache, firmware, folder, live, references, unheeded
from koopilot.pipeline.linked import Linked
from koopilot.pipeline.schema import Job, Settings, build, construct
from koopilot.pipeline.summary import summary
from koopilot.pipeline.sweep import Slot
from koopilot.pipeline.tracking import Store
from koopilot.pipeline.user_files import load_function
from koopilot.report.run import About
from koopilot.tasks import trial
from koopilot.tasks.closed_loop import ControlTask
from koopilot.tasks.diagrams import diagrams
from koopilot.tasks.task import Result, Scenario, Task
from koopilot.trials.trials import Trials

log = logging.getLogger(__name__)


class Done(NamedTuple):
    validation_error: float
    result: Result | None = None  # None if the store held the job already
    place: Path = Path()


def run_job(settings: Settings, sweep: Slot | None = None, overrides: Sequence[str] = ()) -> float:
    """Everything that can be refused is refused before training. Returns the validation error."""
    job: Job = construct("", Job, settings)
    with _terminal() as warnings, _disk_errors():
        log.info(job.name)
        run = Run(job, settings, sweep, overrides, warnings)
        if isinstance(run.source, Linked):
            done = _on_a_link(run, run.source)
        else:
            live.refuse_without_link(job)
            data, equilibrium, scenario = run.source.open(job.seed)
            learner = run.prepared(data, equilibrium)
            if job.trials:
                trials = by_trial.learn(job.trials, run.task, learner, data, scenario, job.seed)
                # The model is to hold along the reference, and not all over the box.
                done = run.on(trials.data, learner, replace(scenario, records={}), trials=trials)
            else:
                done = run.on(data, learner, scenario)
        if done.result is not None:
            firmware.write(job, done.result, done.place.name if sweep else "", run.seconds)
        return done.validation_error


def _on_a_link(run: "Run", source: Linked) -> Done:
    """Record, fit, design and try. If the trial belies the model, do the last three once more."""
    job = run.job
    if job.trials:
        raise SettingError("trials= does not run on a link. For a rig, drive koopilot.Trials.")
    if job.bridge is not None:
        live.bridge(job, source)
        return Done(math.nan)
    live.permit(job, source, run.sweep is not None)
    if job.controller is not None:
        live.operate(job, source)
        return Done(math.nan)
    learner, visit = run.prepared(source.blank(), source.equilibrium), live.Visit(job, source)
    visit.record()
    for last in (False, True):
        scenario = source.scenario(visit.logs)
        assert scenario.training is not None
        done = run.on(scenario.training, learner, scenario, visit)
        if last or done.result is None or not trial.disagrees(done.result):
            break
        log.info("fitting again, with the trial's log")
    return done


class Run:
    """The two halves of a job: what needs only the form of the data, and the rest."""

    def __init__(
        self,
        job: Job,
        settings: Settings,
        sweep: Slot | None,
        overrides: Sequence[str],
        warnings: list[str],
    ) -> None:
        self.job, self.settings, self.sweep = job, settings, sweep
        self.overrides, self.warnings = overrides, warnings
        self.task: Task = build("task.", job.task)
        self.source = build("system.", job.system)
        if isinstance(self.source, Linked):
            self.source = self.source.within(job.task)
        self.seconds: float | None = None  # in the data's unit of time

    def prepared(self, data: Trajectories, equilibrium: Any) -> Learner[Any]:
        job = self.job
        if isinstance(self.task, ControlTask) and self.task.reference is not None:
            rows = references.rows(self.task, data, self.source.seconds(data))
            if isinstance(self.source, Linked):
                live.check_reference(rows, self.task.track, self.source.envelope)
            self.task = replace(self.task, reference=rows)
        self.task.check(data)
        for notice in unheeded.notices(job, isinstance(self.source, Linked), self.overrides):
            log.warning(notice)
        learner = _learner(job, equilibrium)
        if self.task.needs_lifted_model and isinstance(learner, DirectLearner):
            raise SettingError(
                f"model={job.tags['model']} only predicts: it has no linear operator for "
                f"task={job.tags['task']}. Use task=predict, or a lifted model such as oblique."
            )
        firmware.check(job, self.task, learner)
        self.store = Store(Path(str(job.outputs)))
        self.experiment = self.store.experiment(str(job.study))
        return learner

    def on(
        self,
        data: Trajectories,
        learner: Learner[Any],
        scenario: Scenario,
        visit: live.Visit | None = None,
        trials: Trials | None = None,
    ) -> Done:
        job, store, sweep = self.job, self.store, self.sweep
        scenario = replace(scenario, time_unit=self.source.unit_of_time(data))
        self.seconds = self.source.seconds(data)
        cached = cache.model_path(learner, data, Path(str(job.outputs)))
        code = cache.code_version("systems", "tasks")
        fingerprint = cache.digest(
            [cached.stem, scenario.records, job.system, job.model, job.task, code]
            + [getattr(self.task, "reference", None)]
        )
        if (
            job.resume
            and job.export is None
            and (done := store.finished(self.experiment, fingerprint))
        ):
            log.info("already finished")
            if sweep:
                sweep.report(job, done.data.tags["success"] == "true")
            return Done(float(done.data.metrics["validation_error"]))

        place, logs = _place(job, sweep), visit.logs if visit else []
        about = _about(job, data, scenario, self.overrides, tuple(self.warnings), logs)
        tags = job.tags | {
            "sweep": sweep.name if sweep else "",
            "fingerprint": fingerprint,
            "folder": str(place.resolve()),
        }
        with (
            folder.staging(place) as draft,
            store.run(self.experiment, job.name, tags, self.settings) as run_id,
        ):
            store.describe(run_id, about, cache.digest(data))
            model, trained = (
                (trials.model, True) if trials else cache.fit_once(learner, data, cached)
            )
            result = self.task.run(model, scenario)
            ending = {
                "headline": next(iter(result.metrics)) if result.series else "",
                "trained": str(trained).lower(),
            }
            result = _with_training(visit.tried(result) if visit else result, model)
            if trials:
                result = by_trial.with_trials(result, trials)
                by_trial.save_models(trials, draft)
            extra = diagrams(model, result, scenario) if job.figures else {}
            folder.publish(
                draft, place, folder.write(draft, self.settings, model, result, about, extra)
            )
            store.finish(run_id, result, model, ending, draft)
        print(summary(job.name, model, result, place, store.shown), flush=True)
        if sweep:
            sweep.report(job, result.success)
        return Done(result.metrics["validation_error"], result, place)


def _about(
    job: Job,
    data: Trajectories,
    scenario: Scenario,
    overrides: Sequence[str],
    notes: tuple[str, ...],
    logs: list[Path],
) -> About:
    """The command names a user's file as they did, and leaves out how the job was launched."""
    words = [
        f"system={job.system['file']}" if word.startswith("system=file_") else word
        for word in overrides
        if not word.startswith(("launcher=", "sweeper="))
    ]
    origin = logs or job.system.get("path") or job.system["equations"]
    return About(
        name=job.name,
        caption="{system}, {model}, seed {seed}".format(**job.tags),
        command=shlex.join(["koopilot", *words]),
        system=job.tags["system"],
        origin=", ".join(map(str, origin)) if isinstance(origin, list) else str(origin),
        simulated=scenario.plant is not None,
        data=data,
        tests=scenario.records if scenario.held_out else {},
        time_unit=scenario.time_unit,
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
