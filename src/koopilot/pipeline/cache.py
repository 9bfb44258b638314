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
from koopilot.model.model import Predictor, load

log = logging.getLogger(__name__)
TRAINING_CODE = ("data", "model", "control", "learning")


def model_path(learner: Learner[Any], data: Trajectories, outputs: Path) -> Path:
    names = [type(learner).__name__, data.dt, data.state_names, data.input_names, data.disturbances]
    key = digest(
        [code_version(*TRAINING_CODE), names, vars(learner), [len(x) for x in data.states]]
    )
    arrays = hashlib.sha256(key.encode())
    for array in data.states + data.inputs + (data.excitation or []):
        arrays.update(array.tobytes())
    return outputs / "cache" / f"{arrays.hexdigest()[:24]}.npz"


def fit_once(learner: Learner[Any], data: Trajectories, path: Path) -> tuple[Predictor, bool]:
    """The model, and whether it was trained now. A second job waits for the first one's."""
    function = lifting if callable(lifting := getattr(learner, "lifting", None)) else None
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if path.exists():
            try:
                model = load(path, function)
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
        return load(path, function), True  # as every later job will see it


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=_describe).encode()).hexdigest()


@cache
def code_version(*packages: str) -> str:
    root = Path(koopilot.__file__).parent
    sources = [file for package in packages for file in sorted((root / package).rglob("*.py"))]
    return digest([koopilot.__version__, *(file.read_text("utf-8") for file in sources)])


def _describe(value: Any) -> object:
    if isinstance(value, np.ndarray):
        return value.tolist()
    if inspect.isfunction(value):
        return [value.__name__, Path(value.__code__.co_filename).read_bytes().hex()]
    return repr(value)
