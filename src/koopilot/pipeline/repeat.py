"""`koopilot --repeat FOLDER`: the job of a run's config.yaml, with any further overrides."""

from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from koopilot.errors import SettingError

NAME, GROUPS = "repeated", ("system", "model", "task")
# A repeat writes a new folder, and neither replaces firmware nor moves a rig unless it is told to.
AFRESH = {"output_dir": None, "resume": False, "export": None, "live": False}


def with_stored_job(arguments: list[str], conf: Path) -> list[str]:
    """The same arguments for Hydra. `--config-dir FOLDER` repeats a run too."""
    words = [x for one in arguments for x in (one.split("=", 1) if one.startswith("--") else [one])]
    folder = _taken(words, "--repeat")
    if folder is None:
        folder = _taken(words, "--config-dir", "-cd")
        if folder is None or not _is_a_run(Path(folder)):
            return arguments
        _taken(words, "--config-name", "-cn")
    for word in words:
        if word.partition("=")[0] in (*GROUPS, "experiment", "ablation"):
            raise SettingError(f"A repeated run keeps its system, model and task, so not {word}.")
    usual: Any = OmegaConf.to_container(OmegaConf.load(conf / "config.yaml"))
    usual["defaults"] = ["_self_", {"launcher": None}, {"sweeper": None}]
    ConfigStore.instance().store(NAME, usual | _literal(_stored(Path(folder))) | AFRESH)
    return ["--config-name", NAME, *words]


def _taken(words: list[str], *flags: str) -> str | None:
    """The value of the flag, which is then removed."""
    for k, word in enumerate(words):
        if word in flags:
            if k + 1 == len(words):
                raise SettingError(f"Give a folder after {word}.")
            words.pop(k)
            return words.pop(k)
    return None


def _is_a_run(folder: Path) -> bool:
    return (folder / "config.yaml").is_file() and (folder / "metrics.json").is_file()


def _stored(folder: Path) -> dict[str, Any]:
    file = folder if folder.is_file() else folder / "config.yaml"
    try:
        job: Any = OmegaConf.to_container(OmegaConf.load(file))
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        raise SettingError(f"{folder} is not a run's folder: {error}") from error
    if not isinstance(job, dict) or not all(isinstance(job.get(key), dict) for key in GROUPS):
        raise SettingError(f"{file} is not the config of a run.")
    return job


def _literal(value: Any) -> Any:
    """The settings were resolved, so a "${" in them is text."""
    if isinstance(value, dict):
        return {key: _literal(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_literal, value))
    return value.replace("${", r"\${") if isinstance(value, str) else value
