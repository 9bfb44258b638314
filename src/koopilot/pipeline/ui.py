"""The `koopilot-ui` command: MLflow's own UI on loopback, opened at the runs and their verdicts."""

import argparse
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from koopilot.errors import KoopilotError, SettingError, StorageError

if TYPE_CHECKING:
    from koopilot.pipeline.tracking import Store

HOST = "127.0.0.1"


def main() -> None:
    parser = argparse.ArgumentParser(description="Browse the logged runs in MLflow's UI.")
    parser.add_argument("--study", help="the experiment to link to; default the latest")
    parser.add_argument("--outputs", type=Path, default=Path("outputs"), help="where the store is")
    parser.add_argument("--port", type=int, default=5000)
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    from koopilot.pipeline.tracking import Store

    try:
        if (
            not os.environ.get("MLFLOW_TRACKING_URI")
            and not (options.outputs / "mlflow.db").exists()
        ):
            raise SettingError(
                f"There are no runs in {options.outputs}. Run a job first, or give --outputs."
            )
        store = Store(options.outputs)
        route = runs_route(store, options.study)
        if store.uri.startswith("http"):
            print(f"The runs are at {store.shown.rstrip('/')}{route}")
        else:
            _serve(store, options.port, route)
    except KoopilotError as error:
        sys.exit(f"error: {error}")


def runs_route(store: "Store", study: str | None) -> str:
    """The path to an experiment's runs."""
    from koopilot.checks import choice
    from koopilot.pipeline.tracking import KIND

    with store.reaching():
        experiments = {
            found.name: found.experiment_id for found in store.client.search_experiments()
        }
        latest = store.client.search_runs(list(experiments.values()), max_results=1)
    if study is not None:
        choice("--study", study, experiments)
    elif not latest:
        return "/"
    experiment = latest[0].info.experiment_id if study is None else experiments[study]
    with store.reaching():
        store.client.set_experiment_tag(experiment, KIND, "custom_model_development")
    return f"/#/experiments/{experiment}/runs?workflowType=machine_learning"


def _serve(store: "Store", port: int, route: str) -> None:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except (OSError, OverflowError):
            raise SettingError(f"Port {port} is not free. Choose another with --port.") from None
    # The short PATH keeps MLflow from looking for Docker.
    settings = {
        "PATH": str(Path(sys.executable).parent),
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    command = [
        sys.executable,
        "-m",
        "mlflow",
        "server",
        "--host",
        HOST,
        "--port",
        str(port),
        "--workers",
        "1",
        "--app-name",
        "koopilot",
    ]
    with (store.outputs / "ui.log").open("wb") as output:
        server = subprocess.Popen(
            command,
            env=os.environ | settings | {"MLFLOW_BACKEND_STORE_URI": store.uri},
            cwd=None if os.environ.get("MLFLOW_TRACKING_URI") else store.outputs,
            stdout=output,
            stderr=output,
        )
    try:
        while server.poll() is None and not _answers(port):
            time.sleep(0.2)
        if server.poll() is None:
            print(f"The runs are at http://{HOST}:{port}{route}\nPress Ctrl-C to stop.", flush=True)
        server.wait()
        raise StorageError(f"MLflow's server has stopped. See {store.outputs / 'ui.log'}.")
    except KeyboardInterrupt:
        _stop(server)


def _answers(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _stop(server: subprocess.Popen[bytes]) -> None:
    import psutil

    with suppress(psutil.Error):
        family = [*psutil.Process(server.pid).children(recursive=True), psutil.Process(server.pid)]
        for process in family:
            with suppress(psutil.Error):
                process.terminate()
        psutil.wait_procs(family, 10)
