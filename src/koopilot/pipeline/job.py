"""One job: config → trajectories → model → result → files and MLflow."""

import json
import logging
import math
import shlex
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

from koopilot.data.trajectories import Trajectories
from koopilot.errors import SettingError, StorageError
from koopilot.learning.baselines.direct import DirectLearner
from koopilot.learning.learner import Learner
from koopilot.model.model import Predictor
from koopilot.pipeline import (
    cache,
    firmware,
    folder,
    live,
    methods,
    orphans,
    own_code,
    places,
    pyfunc,
    references,
    suspicions,
    unheeded,
)
from koopilot.pipeline.by_trial import Simulation, Study
from koopilot.pipeline.linked import Linked
from koopilot.pipeline.schema import Job, Settings, build, construct
from koopilot.pipeline.summary import summary
from koopilot.pipeline.sweep import Slot
from koopilot.pipeline.tracking import Store
from koopilot.pipeline.user_files import as_typed
from koopilot.pipeline.visit import Visit
from koopilot.report.run import About
from koopilot.tasks import trial
from koopilot.tasks.closed_loop import ControlTask
from koopilot.tasks.diagrams import diagrams
from koopilot.tasks.learning_curve import with_trials
from koopilot.tasks.task import Result, Scenario
from koopilot.tasks.units import units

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
                done = _by_simulated_trials(run, learner, data, scenario)
            else:
                done = run.on(data, learner, scenario)
        if done.result is not None:
            firmware.write(job, done.result, done.place.name if sweep else "", run.seconds)
        return done.validation_error


def _by_simulated_trials(
    run: "Run", learner: Learner[Any], form: Trajectories, scenario: Scenario
) -> Done:
    if (rig := scenario.rig) is None:
        raise SettingError("trials= needs a simulated system or a link, and this one is a log.")
    study = Study(run.task, learner, form, run.study_folder(), rest=rig.plant.u_eq)
    study.learn(run.job.trials or 0, Simulation(rig, run.task, study, learner))
    # The model is to hold along the reference, and not all over the box.
    return run.on(study.trials.data, learner, replace(scenario, records={}), study=study)


def _on_a_link(run: "Run", source: Linked) -> Done:
    """Gather data, fit, design and try. A trial that belies the model is more data.

    The data come from `trials`, or else from an experiment. That leaves one more round.
    """
    job = run.job
    if job.bridge is not None:
        live.bridge(job, source)
        return Done(math.nan)
    live.permit(job, source, run.sweep is not None)
    if job.controller is not None:
        live.operate(job, source)
        return Done(math.nan)
    learner, study = run.prepared(form := source.blank(), source.equilibrium), None
    logs = run.study_folder() if job.trials else places.log_folder(job)
    with closing(Visit(job, source, run.task, logs)) as visit:
        if job.trials:
            study = Study(run.task, learner, form, logs, **visit.arguments_of_trials)
        else:
            visit.record()
        while True:
            if study:
                study.learn(job.trials or 0, visit.learn)
                data, scenario = study.trials.data, Scenario(study.trials.model.frame.x_scale)
                left = len(study.trials.history) < (job.trials or 0)
            else:
                scenario, left = source.scenario(visit.logs), len(visit.logs) < 2
                data = cast(Trajectories, scenario.training)
            done = run.on(data, learner, scenario, visit, study)
            if not (left and done.result and trial.disagrees(done.result)):
                return done
            log.info("fitting again, with the trial's log")
            if study:
                study.tell(visit.logs[0])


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
        self.task = methods.task(job.task)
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
        for notice in suspicions.notices(data, self.task) if "path" in job.system else ():
            log.warning(notice)
        learner = methods.learner(job.model, equilibrium, job.seed)
        if self.task.needs_lifted_model and isinstance(learner, DirectLearner):
            raise SettingError(
                f"model={job.tags['model']} only predicts: it has no linear operator for "
                f"task={job.tags['task']}. Use task=predict, or a lifted model such as oblique."
            )
        if isinstance(self.source, Linked) and getattr(self.task, "controller", None):
            raise SettingError(
                "task.controller is judged on simulated plants and logs, not on a link."
            )
        firmware.check(job, self.task, learner)
        self.store = Store(Path(str(job.outputs)))
        self.experiment = self.store.experiment(str(job.study))
        return learner

    def study_folder(self) -> Path:
        """A rig's trials are worth taking over whatever has become of the code."""
        job, reference = self.job, getattr(self.task, "reference", None)
        code = "" if isinstance(self.source, Linked) else cache.own_code(job.system)
        settings = [job.system, job.model, job.task, job.seed, reference, code]
        return places.study_folder(job, cache.digest(settings))

    def on(
        self,
        data: Trajectories,
        learner: Learner[Any],
        scenario: Scenario,
        visit: Visit | None = None,
        study: Study | None = None,
    ) -> Done:
        job, store, sweep = self.job, self.store, self.sweep
        scenario = replace(scenario, time_unit=self.source.unit_of_time(data))
        self.seconds = self.source.seconds(data)
        cached = cache.model_path(learner, data, Path(str(job.outputs)), cache.own_code(job.model))
        code = (
            cache.code_version("systems", "tasks", "trials"),
            cache.own_code(job.system, job.task),
        )
        fingerprint = cache.digest(
            [cached.stem, scenario.records, job.system, job.model, job.task, code, job.trials]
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

        place, logs = places.run_folder(job, sweep), visit.logs if visit else []
        logs = [study.folder] if visit and study else logs
        about = _about(job, data, scenario, self.overrides, tuple(self.warnings), logs)
        tags = job.tags | {
            "sweep": sweep.name if sweep else "",
            "fingerprint": fingerprint,
            "folder": str(place.resolve()),
        }
        name = _title(job, sweep, self.overrides)
        with (
            folder.staging(place) as draft,
            store.run(self.experiment, name, tags, self.settings) as run_id,
        ):
            store.describe(run_id, about, cache.digest(data))
            task = study.task if study else self.task
            model, trained = (
                (study.trials.model, True) if study else cache.fit_once(learner, data, cached)
            )
            result = task.run(model, scenario)
            ending = {
                "headline": next(iter(result.metrics)) if result.series else "",
                "trained": str(trained).lower(),
                "units": json.dumps(units(result.metrics, model.frame, scenario.time_unit)),
            }
            result = _with_training(visit.tried(result) if visit else result, model)
            result = methods.measured(result, model, task.metrics)
            if study:
                result = with_trials(result, study.trials)
                study.save_models(draft)
            extra = diagrams(model, result, scenario) if job.figures else {}
            folder.publish(
                draft, place, folder.write(draft, self.settings, model, result, about, extra)
            )
            needed = own_code.name_of(learner.own_lifting or own_code.needed_by(model))
            sources = own_code.files(job.model)
            pyfunc.write(draft / "model", draft / "model.npz", needed, sources, run_id)
            store.finish(run_id, name, result, model, ending, draft)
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
    words = [as_typed(word) for word in overrides if not word.startswith(("launcher=", "sweeper="))]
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


def _title(job: Job, sweep: Slot | None, overrides: Sequence[str]) -> str:
    """For MLflow's narrow column: what a sweep varies, or the user has set, before the rest."""
    words = [word.lstrip("+").partition("=") for word in (sweep.varied if sweep else overrides)]
    keys = [key for key, _, _ in words] if sweep else []
    parts = job.tags | {"seed": f"seed{job.seed}"}
    first = [parts.pop(key) for key in ("system", "model", "task") if key in keys]
    first += [
        f"{key.rpartition('.')[2]}={value}"
        for key, _, value in words
        if key.startswith(("system.", "model.", "task.")) or key in ("trials", "ablation")
    ]
    first += [parts.pop("seed")] if "seed" in keys else []
    return " · ".join(filter(None, [" ".join(first), "-".join(parts.values())]))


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
    """Progress goes to standard error, and SIGTERM and SIGHUP act as Ctrl-C does.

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
    before = orphans.interrupt_on_signals()
    try:
        yield warnings
    finally:
        logger.removeHandler(handler)
        logger.propagate = True
        for number, handling in before.items():
            signal.signal(number, handling)


@contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"Cannot write {error.filename or 'the results'}: {error.strerror}. "
            "Free some space or choose another folder."
        ) from error
