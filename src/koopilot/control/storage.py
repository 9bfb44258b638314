"""The controller file: its model, its arguments and the chosen settings. Nothing can run."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from koopilot.control.gains import Gains
from koopilot.control.settings import Settings
from koopilot.errors import SettingError
from koopilot.files import PathLike
from koopilot.model import storage
from koopilot.model.model import Model

FORMAT = storage.Format("koopilot-controller", 3, "controller")


def write(
    path: PathLike,
    kind: str,
    model: Model,
    arguments: dict[str, Any],
    settings: Settings,
    failure: str,
) -> None:
    if arguments.get("constraints"):
        raise SettingError("Constraints written in Python cannot be saved, as files hold no code.")
    if arguments.get("residuals"):
        raise SettingError("Residuals written in Python cannot be saved, as files hold no code.")
    header, arrays = storage.flatten(model)
    header["model_version"] = storage.FORMAT.version
    header |= {"controller": kind, "arguments": arguments, "settings": settings.stored()}
    header["failure"] = failure
    storage.write_archive(path, FORMAT, header, arrays)


def plain(value: Any) -> Any:
    """An argument as strict JSON can hold it. An infinite bound is the same as none."""
    if isinstance(value, str) or callable(value):
        return value
    if isinstance(value, Gains | Mapping):
        items = (asdict(value) if isinstance(value, Gains) else value).items()
        return {name: plain(entry) for name, entry in items}
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and np.isfinite(value).all():
        return value.tolist()
    if np.ndim(value):
        return [plain(entry) for entry in np.asarray(value, object)]
    value = value.item() if hasattr(value, "item") else value
    return None if value in (np.inf, -np.inf) else value
