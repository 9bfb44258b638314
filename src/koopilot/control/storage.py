"""The controller file: its model, and the arguments that it was designed with. Nothing can run.

The design is deterministic, so loading repeats it. The format version pins what an argument that
was left out means: a change to such a default needs a new version, and a migration.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from koopilot.errors import KoopilotError, ModelFileError, SettingError
from koopilot.files import PathLike
from koopilot.model import storage
from koopilot.model.lifting import UserFunction
from koopilot.model.model import from_archive

if TYPE_CHECKING:
    from koopilot.control.controller import Controller

FORMAT = storage.Format("koopilot-controller", 1, "controller")
KINDS = {"LQR": "lqr", "Servo": "servo", "MPC": "mpc.linear", "NMPC": "mpc.nonlinear"}


def write(path: PathLike, controller: "Controller") -> None:
    if controller.arguments.get("constraints"):
        raise SettingError("Constraints written in Python cannot be saved, as files hold no code.")
    header, arrays = storage.flatten(controller.model)
    header["model_version"] = storage.FORMAT.version
    header |= {"controller": controller.kind, "arguments": controller.arguments}
    storage.write_archive(path, FORMAT, header, arrays)


def load_controller(path: PathLike, lifting: UserFunction | None = None) -> Any:
    """Read a saved controller, with its memory cleared. `lifting` is as for `load`."""
    header, arrays = storage.read_archive(path, FORMAT)
    storage.refuse_newer(path, header.get("model_version", 2), storage.FORMAT)
    model = from_archive(path, header, arrays, lifting)
    if (kind := str(header.get("controller"))) not in KINDS:
        raise ModelFileError(f"{path} is damaged: it holds no known kind of controller.")
    try:
        design = getattr(import_module(f"koopilot.control.{KINDS[kind]}"), kind)
        return design(model, **header["arguments"])
    except (KeyError, TypeError, KoopilotError) as error:
        raise ModelFileError(f"{path} is damaged ({error}). Save it again.") from error


def plain(value: Any) -> Any:
    """An argument as strict JSON can hold it. An infinite bound is the same as none."""
    if isinstance(value, str) or callable(value):
        return value
    if np.ndim(value):
        return [plain(entry) for entry in np.asarray(value, object)]
    value = value.item() if hasattr(value, "item") else value
    return None if value in (np.inf, -np.inf) else value
