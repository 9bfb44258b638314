"""Each model is trained once for its data, settings, seed and code."""

import hashlib
import inspect
import json
import logging
import time
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

import koopilot
from koopilot.data.trajectories import Trajectories
from koopilot.errors import ModelFileError
from koopilot.learning.learner import Learner
from koopilot.learning.recipe import Recipe
from koopilot.model.model import Predictor, load

log = logging.getLogger(__name__)
TRAINING_CODE = ("data", "model", "control", "learning")


def model_path(learner: Learner[Any], data: Trajectories, outputs: Path) -> Path:
    key = digest([code_version(*TRAINING_CODE), type(learner).__name__, vars(learner), data])
    return outputs / "cache" / f"{key[:24]}.npz"


def fit_once(learner: Learner[Any], data: Trajectories, path: Path) -> tuple[Predictor, bool]:
    """The model, and whether it was trained now. A second job waits for the first one's."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if path.exists():
            try:
                model = load(path, learner.own_lifting)
            except ModelFileError:
                log.warning("The cached model %s is damaged, so it is trained again.", path)
            else:
                log.info("reusing the cached model")
                for notice in model.training.notices:
                    log.warning(notice)
                return model, False
        log.info("training on %s", data)
        began = time.perf_counter()
        learner.fit(data).save(path)
        log.info("trained in %.1f s", time.perf_counter() - began)
        return load(path, learner.own_lifting), True  # as every later job will see it


def digest(value: object) -> str:
    return hashlib.sha256(
        json.dumps(_keyed(value), sort_keys=True, default=_describe).encode()
    ).hexdigest()


@cache
def code_version(*packages: str) -> str:
    root = Path(koopilot.__file__).parent
    sources = [file for package in packages for file in sorted((root / package).rglob("*.py"))]
    return digest([koopilot.__version__, *(file.read_text("utf-8") for file in sources)])


def _keyed(value: Any) -> Any:
    """With every key as text, so that they can be sorted."""
    if isinstance(value, dict):
        return {str(key): _keyed(entry) for key, entry in value.items()}
    return list(map(_keyed, value)) if isinstance(value, list) else value


def _describe(value: Any) -> object:
    if isinstance(value, Trajectories):
        arrays = value.states + value.inputs + (value.excitation or [])
        content = hashlib.sha256()
        for array in arrays:
            content.update(array.tobytes())
        names = value.state_names + value.input_names
        return [value.dt, names, value.disturbances, list(map(len, arrays)), content.hexdigest()]
    if isinstance(value, np.ndarray):
        return value.tolist()
    if inspect.isfunction(value):
        return [value.__name__, Path(value.__code__.co_filename).read_bytes().hex()]
    if inspect.isclass(value):
        return [value.__name__, *filter(inspect.isfunction, vars(value).values())]
    if isinstance(value, Recipe):
        return vars(value)
    return repr(value)
