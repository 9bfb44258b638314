"""The MLflow store: opened safely by many jobs at once, and never the only copy of a result."""

import logging
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from koopilot.errors import StorageError
from koopilot.model.model import Training
from koopilot.pipeline import orphans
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


class Store:
    """MLFLOW_TRACKING_URI if it is set, else one SQLite file in the outputs folder."""

    def __init__(self, outputs: Path) -> None:
        self.outputs = outputs.resolve()
        self.uri = os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{self.outputs}/mlflow.db"
        self.shown = re.sub(r"//[^/@]*@", "//", self.uri)  # without any password
        self.database = Path(self.uri[10:]).resolve() if self.uri.startswith("sqlite:///") else None
        home = self.database.parent if self.database else self.outputs
        home.mkdir(parents=True, exist_ok=True)
        self.lock = FileLock(home / ".mlflow.lock")
        with self._reaching():
            if self.uri.startswith("http"):
                _ping(self.uri)
            from mlflow import MlflowClient

            with self.lock:
                if self.database and not self.database.exists():
                    _create(self.database)
                self.client = MlflowClient(self.uri)
        self.artifacts = None if self.uri.startswith("http") else (home / "artifacts").as_uri()

    def experiment(self, name: str) -> str:
        """The id of an experiment, created or restored if need be."""
        from mlflow.exceptions import MlflowException

        with self._reaching(), self.lock:
            if self.client.get_experiment_by_name(name) is None:
                try:
                    return self.client.create_experiment(name, self.artifacts)
                except MlflowException as error:  # another machine may have been quicker
                    if error.error_code != "RESOURCE_ALREADY_EXISTS":
                        raise
            found: Any = self.client.get_experiment_by_name(name)
            if found.lifecycle_stage == "deleted":
                self.client.restore_experiment(found.experiment_id)
            return found.experiment_id

    def finished(self, experiment: str, fingerprint: str) -> Any:
        """A finished run of exactly this job, or None."""
        query = f"tags.fingerprint = '{fingerprint}' and attributes.status = 'FINISHED'"
        with self._reaching():
            return next(iter(self.client.search_runs([experiment], query, max_results=1)), None)

    @contextmanager
    def run(
        self, experiment: str, name: str, tags: dict[str, str], settings: dict[str, Any]
    ) -> Iterator[str]:
        """An open run's id. It ends KILLED or FAILED if the block does; else call `finish`."""
        from mlflow.entities import Param

        with self._reaching():
            run_id = self.client.create_run(experiment, tags=tags, run_name=name).info.run_id
        with orphans.noted(run_id, self.outputs):
            try:
                params = [Param(*item) for item in _flat(settings)]
                with self._reaching():
                    self.client.log_batch(run_id, params=params)
                yield run_id
            except Exception as error:
                self.abandon(run_id, "FAILED", str(error)[:1000])
                raise
            except BaseException:
                self.abandon(run_id)
                raise

    def abandon(self, run_id: str, status: str = "KILLED", reason: str = "interrupted") -> None:
        with self._best_effort():
            if self.client.get_run(run_id).info.status == "RUNNING":
                self.client.set_tag(run_id, "reason", reason)
                self.client.set_terminated(run_id, status)

    def finish(
        self, run_id: str, result: Result, training: Training, tags: dict[str, str], files: Path
    ) -> None:
        from mlflow.entities import Metric, RunTag

        now, values = int(1000 * time.time()), result.metrics | {"success": float(result.success)}
        # MLflow would store infinity as 1.8e308, which wrecks its charts.
        metrics = [
            Metric(key, value if np.isfinite(value) else np.nan, now, 0)
            for key, value in values.items()
        ]
        for stage, losses in training.losses.items():
            steps = np.unique(
                np.linspace(0, len(losses) - 1, min(len(losses), CURVE_POINTS)).astype(int)
            )
            metrics += [Metric(f"{stage}_loss", losses[step], now, int(step)) for step in steps]
        tags = tags | {"success": str(result.success).lower(), "reason": result.reason}
        tags |= {"mlflow.note.content": "\n\n".join(result.notes)} if result.notes else {}
        with self._best_effort():
            self.client.log_batch(run_id, metrics, tags=[RunTag(*item) for item in tags.items()])
            self.client.log_artifacts(run_id, str(files))
            self.client.set_terminated(run_id)

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # MLflow passes on errors of requests, SQLAlchemy and the OS
            said = str(error).replace(self.uri, self.shown).split("(sqlite3.OperationalError)")[-1]
            cause = said.strip().split("\n")[0][:200]
            raise StorageError(
                f"Cannot reach or use the MLflow store at {self.shown} ({cause}). "
                "Check it, or unset MLFLOW_TRACKING_URI to log to a local file."
            ) from error

    @contextmanager
    def _best_effort(self) -> Iterator[None]:
        try:
            with self._reaching():
                yield
        except StorageError as error:
            log.warning("%s This run is not fully logged there; its local files are kept.", error)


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
    MlflowClient(f"sqlite:///{draft}").search_experiments()
    draft.replace(database)


def _flat(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield re.sub(r"[^\w.\- ]", "_", f"{prefix}{key}"), str(value)[:6000]
