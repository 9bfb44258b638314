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
from koopilot.errors import KoopilotError
from koopilot.files import write_atomically
from koopilot.learning.learner import Learner
from koopilot.learning.recipe import Recipe
from koopilot.model.model import Predictor, load
from koopilot.pipeline import own_code as sources
from koopilot.pipeline.user_files import load_function

log = logging.getLogger(__name__)
TRAINING_CODE = ("data", "model", "control", "learning")
NOT_STORED = (
    "This model cannot be built again from its file and your source, so it is not cached, and "
    "MLflow cannot load it. Keep its weights in a PyTorch module, and not in a closure."
)


def model_path(learner: Learner[Any], data: Trajectories, outputs: Path, own: str = "") -> Path:
    """`own` stands for the user's code that the learner runs."""
    key = digest([code_version(*TRAINING_CODE), own, type(learner).__name__, vars(learner), data])
    return outputs / "cache" / f"{key[:24]}.npz"


def fit_once(learner: Learner[Any], data: Trajectories, path: Path) -> tuple[Predictor, bool]:
    """The model, and whether it was trained now. A second job waits for the first one's."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if path.exists():
            try:
                model = _loaded(path, learner)
            except KoopilotError:
                log.warning("The cached model %s is damaged, so it is trained again.", path)
            else:
                log.info("reusing the cached model")
                for notice in model.training.notices:
                    log.warning(notice)
                return model, False
        log.info("training on %s", data)
        began = time.perf_counter()
        model = learner.fit(data)
        log.info("trained in %.1f s", time.perf_counter() - began)
        if code := sources.name_of(sources.needed_by(model)):
            write_atomically(path.with_suffix(".code"), code)
        model.save(path)
        try:
            return _loaded(path, learner), True  # as every later job will see it
        except KoopilotError:
            if model.lifting.function is None:
                raise
        path.unlink()
        log.warning(NOT_STORED)
        return model, True


def _loaded(path: Path, learner: Learner[Any]) -> Predictor:
    code, named = learner.own_lifting, path.with_suffix(".code")
    if code is None and named.exists():
        code = load_function(named.read_text("utf-8"))
    return load(path, code)


def digest(value: object) -> str:
    return hashlib.sha256(
        json.dumps(_keyed(value), sort_keys=True, default=_describe).encode()
    ).hexdigest()


@cache
def code_version(*packages: str) -> str:
    root = Path(koopilot.__file__).parent
    sources = [file for package in packages for file in sorted((root / package).rglob("*.py"))]
    return digest([koopilot.__version__, *(file.read_text("utf-8") for file in sources)])


def own_code(*blocks: dict[str, Any]) -> str:
    """A digest of all the user's source that these blocks of settings lead to."""
    return digest([file.read_bytes().hex() for file in sources.files(list(blocks))])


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
        file = Path(value.__code__.co_filename)  # a dataclass's own methods have none
        return [value.__name__, file.read_bytes().hex() if file.is_file() else ""]
    if inspect.isclass(value):
        return [value.__name__, *filter(inspect.isfunction, vars(value).values())]
    if isinstance(value, Recipe):
        return vars(value)
    return repr(value)
