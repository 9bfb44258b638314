"""The `koopilot` command. Nothing heavy is imported until a job starts."""

import atexit
import gc
import os
import signal
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from koopilot.errors import KoopilotError
from koopilot.pipeline import orphans
from koopilot.pipeline.user_files import with_user_systems

_PACKAGED = Path(__file__).parents[1] / "conf"
CONF = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[3] / "conf"


def job(config: DictConfig) -> float:
    """Run one job. Returns the model's validation error, for Hydra's sweepers to minimise."""
    from koopilot.pipeline.job import run_job

    settings = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    assert isinstance(settings, dict)
    context = HydraConfig.get()
    if context.mode != RunMode.MULTIRUN:
        return run_job(settings)
    return run_job(settings, Path(context.sweep.dir).name, context.job.num)


def main() -> None:
    # Searching the large imports for garbage, and again at exit, would be a fifth of a run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    verbose = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # let errors reach us, to be told briefly
    try:
        sys.argv[1:] = with_user_systems(sys.argv[1:], CONF)
        with orphans.marked_as_killed():
            hydra.main(str(CONF.resolve()), "config", version_base="1.3")(job)()
    except (KoopilotError, HydraException, OmegaConfBaseException) as error:
        if verbose:
            raise
        sys.exit(f"error: {_brief(error)}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)


def _brief(error: Exception) -> str:
    from koopilot.checks import suggest

    message = str(error).split("Config search path")[0].strip()
    if "Could not find 'hydra/launcher/submitit" in message:
        return 'The Slurm launcher needs submitit: pip install ".[slurm]".'
    if options := getattr(error, "options", None):
        typed = str(getattr(error, "missing_cfg_file", "")).rpartition("/")[2]
        return f"{message.splitlines()[0]}. {suggest(typed, options)}"
    if message.startswith("Could not override"):
        return f"{message.splitlines()[0]} There is no such key: `--cfg job` lists them all."
    if message.startswith("Missing mandatory value"):
        return f"Give a value for {getattr(error, 'full_key', message)}."
    return message
