"""The MLflow store: opened safely by many jobs at once, and never the only copy of a result."""

import getpass
import json
import logging
import os
import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

import koopilot
from koopilot.errors import StorageError
from koopilot.model.model import Predictor
from koopilot.pipeline import locations, orphans
from koopilot.report.run import About
from koopilot.tasks.task import Result

for _name, _value in {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",  # the defaults wait minutes for a dead server
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_LOGGING_LEVEL": "WARNING",
}.items():
    os.environ.setdefault(_name, _value)

log = logging.getLogger(__name__)
CURVE_POINTS = 100
KIND = "mlflow.experimentKind"  # without it the UI takes an experiment for one about chatbots


class Store:
    """MLFLOW_TRACKING_URI if it is set, else one SQLite file in the outputs folder."""

    def __init__(self, outputs: Path) -> None:
        self.outputs = outputs.resolve()
        self.uri = os.environ.get("MLFLOW_TRACKING_URI") or locations.sqlite_uri(
            self.outputs / "mlflow.db"
        )
        self.shown = locations.without_secrets(self.uri)
        self.database = locations.database(self.uri)
        home = self.database.parent if self.database else self.outputs
        home.mkdir(parents=True, exist_ok=True)
        self.lock = FileLock(home / ".mlflow.lock")
        with self.reaching():
            if self.uri.startswith("http"):
                _ping(self.uri)
            from mlflow import MlflowClient

            with self.lock:
                if self.database and not self.database.exists():
                    _create(self.database)
                self.client = MlflowClient(self.uri)
                if self.database:
                    locations.follow_move(self.database)
        self.artifacts = None if self.uri.startswith("http") else (home / "artifacts").as_uri()

    def experiment(self, name: str) -> str:
        """The id of an experiment, created if need be.

        A deleted one stays so, under another name.
        """
        from mlflow.exceptions import MlflowException

        client = self.client
        with self.reaching(), self.lock:
            found: Any = client.get_experiment_by_name(name)
            if found is not None and found.lifecycle_stage == "deleted":
                client.restore_experiment(found.experiment_id)
                client.rename_experiment(
                    found.experiment_id, f"{name} (deleted, {found.experiment_id})"
                )
                client.delete_experiment(found.experiment_id)
            elif found is not None:
                return found.experiment_id
            try:
                return client.create_experiment(
                    name, self.artifacts, {KIND: "custom_model_development"}
                )
            except MlflowException as error:  # another machine may have been quicker
                if error.error_code != "RESOURCE_ALREADY_EXISTS":
                    raise
            found = client.get_experiment_by_name(name)
            return found.experiment_id

    def finished(self, experiment: str, fingerprint: str) -> Any:
        """A finished run of exactly this job, or None."""
        query = f"tags.fingerprint = '{fingerprint}' and attributes.status = 'FINISHED'"
        with self.reaching():
            return next(iter(self.client.search_runs([experiment], query, max_results=1)), None)

    @contextmanager
    def run(
        self, experiment: str, name: str, tags: dict[str, str], settings: dict[str, Any]
    ) -> Iterator[str]:
        """An open run's id. It ends KILLED or FAILED if the block does; else call `finish`."""
        from mlflow.entities import Param

        with self.reaching():
            tags = tags | {"mlflow.user": _user()}
            run_id = self.client.create_run(experiment, tags=tags, run_name=name[:250]).info.run_id
        with orphans.noted(run_id, self.outputs):
            try:
                params = [Param(*item) for item in _flat(settings)]
                with self.reaching():
                    self.client.log_batch(run_id, params=params)
                yield run_id
            except Exception as error:
                self.abandon(run_id, "FAILED", str(error)[:1000])
                raise
            except BaseException:
                self.abandon(run_id)
                raise

    def describe(self, run_id: str, about: About, digest: str) -> None:
        """MLflow's own fields for a run's source and data set."""
        from mlflow.entities import Dataset, DatasetInput, InputTag, RunTag

        origin = (
            ("code", {"tags": {"equations": about.origin}})
            if about.simulated
            else ("local", {"uri": about.origin})
        )
        profile = json.dumps({"num_rows": sum(map(len, about.data.states))})
        dataset = Dataset(
            about.system, digest[:8], origin[0], json.dumps(origin[1]), profile=profile
        )
        source = {
            "mlflow.source.name": "koopilot",
            "mlflow.source.type": "LOCAL",
            "command": about.command[:5000],
            "koopilot.version": koopilot.__version__,
        } | _provenance()
        with self._best_effort():
            self.client.log_batch(run_id, tags=[RunTag(*item) for item in source.items()])
            self.client.log_inputs(
                run_id, [DatasetInput(dataset, [InputTag("mlflow.data.context", "training")])]
            )

    def abandon(self, run_id: str, status: str = "KILLED", reason: str = "interrupted") -> None:
        with self._best_effort():
            if self.client.get_run(run_id).info.status == "RUNNING":
                self.client.set_tag(run_id, "reason", reason)
                self.client.set_terminated(run_id, status)

    def finish(
        self,
        run_id: str,
        name: str,
        result: Result,
        model: Predictor,
        tags: dict[str, str],
        files: Path,
    ) -> None:
        from mlflow.entities import Metric, RunTag

        now, values = int(1000 * time.time()), result.metrics | {"success": float(result.success)}
        # MLflow would store infinity as 1.8e308, which wrecks its charts.
        points = [(key, value, 0) for key, value in values.items()]
        points += [(key, x, k) for key, xs in result.steps.items() for k, x in enumerate(xs, 1)]
        metrics = [Metric(key, x if np.isfinite(x) else np.nan, now, k) for key, x, k in points]
        for stage, losses in model.training.losses.items():
            steps = np.unique(
                np.linspace(0, len(losses) - 1, min(len(losses), CURVE_POINTS)).astype(int)
            )
            metrics += [Metric(f"{stage}_loss", losses[step], now, int(step)) for step in steps]
            # MLflow rounds a chart's axis to a few decimals, and puts a named group of them first.
            decades = np.log10(np.maximum(losses, 1e-300)).tolist()
            key = f"training/{stage}_log10_loss"
            metrics += [Metric(key, decades[step], now, int(step)) for step in steps]
        tags = tags | {"success": str(result.success).lower(), "reason": result.reason}
        outcome = f"{result.verdict}: " + "; ".join(filter(None, [result.reason, result.headline]))
        description = "\n\n".join([outcome, f"Model: {model.summary()}.", *result.notes])
        tags |= {
            "verdict": result.verdict,
            "result": result.headline,
            "mlflow.note.content": description[:5000],
        }
        with self._best_effort():
            self.client.log_batch(run_id, metrics, tags=[RunTag(*item) for item in tags.items()])
            self.client.log_artifacts(run_id, str(files))
            # MLflow's default table shows no tag, and ticks every run that has finished.
            self.client.update_run(run_id, name=f"{result.verdict} {name}"[:250])
            self.client.set_terminated(run_id)

    @contextmanager
    def reaching(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # MLflow passes on errors of requests, SQLAlchemy and the OS
            said = locations.scrubbed(str(error), self.uri).split("(sqlite3.OperationalError)")[-1]
            cause = said.strip().split("\n")[0][:200]
            raise StorageError(
                f"Cannot reach or use the MLflow store at {self.shown} ({cause}). "
                "Check it, or unset MLFLOW_TRACKING_URI to log to a local file."
            ) from error

    @contextmanager
    def _best_effort(self) -> Iterator[None]:
        try:
            with self.reaching():
                yield
        except StorageError as error:
            log.warning("%s This run is not fully logged there; its local files are kept.", error)


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"


def _provenance() -> dict[str, str]:
    """The commit of the project that the command is run in, and whether that has changed since."""
    try:
        commit, changes = (
            subprocess.run(["git", *words], capture_output=True, check=True, timeout=10).stdout
            for words in (["rev-parse", "HEAD"], ["--no-optional-locks", "status", "-suno"])
        )
    except (OSError, subprocess.SubprocessError):
        return {}
    dirty = str(bool(changes)).lower()
    return {"mlflow.source.git.commit": commit.decode().strip(), "mlflow.source.git.dirty": dirty}


def _ping(uri: str) -> None:
    """Any answer will do, even a refusal: MLflow's own client then handles credentials."""
    import requests

    try:
        requests.get(f"{uri.rstrip('/')}/health", timeout=3)
    except requests.exceptions.SSLError:
        pass  # the client may have been given its own certificates
    except requests.RequestException as error:
        raise ConnectionError("the server does not answer") from error


def _create(database: Path) -> None:
    """Build the schema aside, since a store killed halfway through its migrations never opens."""
    from mlflow import MlflowClient

    draft = database.with_name(f".{database.name}.part")
    for leftover in database.parent.glob(f"{draft.name}*"):
        leftover.unlink()
    store: Any = MlflowClient(locations.sqlite_uri(draft))._tracking_client.store
    store.search_experiments()
    store.engine.dispose()  # Windows renames no file that is open
    draft.replace(database)


def _flat(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield re.sub(r"[^\w.\- ]", "_", f"{prefix}{key}"), str(value)[:6000]
