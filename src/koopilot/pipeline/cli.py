"""The `koopilot` command. Nothing heavy is imported until a job starts."""

import atexit
import gc
import os
import shlex
import sys
from contextlib import suppress
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from koopilot import __version__
from koopilot.errors import KoopilotError, SettingError
from koopilot.pipeline import console, orphans
from koopilot.pipeline.repeat import with_stored_job
from koopilot.pipeline.shipped import CONF
from koopilot.pipeline.sweep import Slot, varied
from koopilot.pipeline.user_files import AsTyped, with_user_systems


def job(config: DictConfig) -> float:
    """Run one job. Returns the model's validation error, for Hydra's sweepers to minimise."""
    from koopilot.pipeline.job import run_job

    if OmegaConf.is_missing(config.system, "states") and "path" in config.system:
        from koopilot.pipeline.inspection import listing

        path = OmegaConf.to_container(config.system, resolve=True)["path"]  # type: ignore[call-overload, index]
        raise SettingError(f"Give a value for system.states. {listing(path)}")
    settings = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    assert isinstance(settings, dict)
    context = HydraConfig.get()
    overrides, slot = list(context.overrides.task), None
    if context.mode == RunMode.MULTIRUN:
        slot = Slot(folder := Path(context.sweep.dir), context.job.num, varied(folder, overrides))
    return run_job(settings, slot, overrides)


def main() -> None:
    # Searching the large imports for garbage, and again at exit, would be a fifth of a run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    orphans.interrupt_on_signals()
    verbose = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # let errors reach us, to be told in one line
    if "--version" in sys.argv[1:]:
        return print(f"koopilot {__version__}")
    console.take_any_text()
    sys.stdout, sys.stderr = AsTyped(sys.stdout), AsTyped(sys.stderr)
    try:
        sys.argv[1:] = with_user_systems(with_stored_job(sys.argv[1:], CONF), CONF)
        with orphans.marked_as_killed(_abandon):
            hydra.main(str(CONF.resolve()), "config", version_base="1.3")(job)()
    except (KoopilotError, HydraException, OmegaConfBaseException) as error:
        if verbose:
            raise
        sys.exit(f"error: {_one_line(error)}")
    except KeyboardInterrupt:
        with suppress(OSError):  # its terminal may be gone
            print("Interrupted.", file=sys.stderr)
        sys.exit(130)


def _abandon(outputs: Path, run_id: str) -> None:
    from koopilot.pipeline.tracking import Store

    Store(outputs).abandon(run_id)


def _quoting(word: str) -> str:
    """The override with each name in it quoted, as Hydra and the shell both need."""
    key, _, value = word.partition("=")
    listed = value.startswith("[") and value.endswith("]")
    names = ",".join(
        f'"{name.strip()}"' for name in (value[1:-1].split(",") if listed else [value])
    )
    return shlex.quote(f"{key}=[{names}]" if listed else f"{key}={names}")


def _one_line(error: Exception) -> str:
    from koopilot.checks import suggest

    message = str(error).split("Config search path")[0].strip()
    if "Could not find 'hydra/launcher/submitit" in message:
        return 'The Slurm launcher needs submitit: pip install ".[slurm]".'
    if "Could not find 'hydra/sweeper/optuna" in message:
        return 'The Optuna sweeper is an extra: pip install ".[optuna]".'
    if isinstance(error, OverrideParseException):
        word = error.override
        if "=" not in word:
            return f"Cannot read {word!r}. A setting is written key=value, with no spaces."
        return (
            f"Cannot read {word!r}. Quote a name with brackets, spaces or accents: {_quoting(word)}"
        )
    if options := getattr(error, "options", None):
        typed = str(getattr(error, "missing_cfg_file", "")).rpartition("/")[2]
        return f"{message.splitlines()[0]}. {suggest(typed, options)}"
    if message.startswith("Could not override"):
        return f"{message.splitlines()[0]} There is no such key: `--cfg job` lists them all."
    if message.startswith("Missing mandatory value"):
        return f"Give a value for {getattr(error, 'full_key', message)}."
    return message
