"""A saved controller, built again to give the same inputs as when it was saved."""

from typing import Any

from koopilot.control.compat.formats import stored_settings
from koopilot.control.controller import Controller
from koopilot.control.lqr import LQR
from koopilot.control.mpc.controllers import MPC, NMPC
from koopilot.control.pid import PID
from koopilot.control.servo import Servo
from koopilot.control.specification import specified
from koopilot.control.storage import FORMAT
from koopilot.errors import KoopilotError, ModelFileError
from koopilot.files import PathLike
from koopilot.model import storage
from koopilot.model.lifting import UserFunction
from koopilot.model.model import from_archive

KINDS: dict[str, type[Controller]] = {one.kind: one for one in (LQR, Servo, PID, MPC, NMPC)}


def load_controller(path: PathLike, lifting: UserFunction | None = None) -> Any:
    """Read a saved controller, with its memory cleared. `lifting` is as for `load`."""
    header, arrays = storage.read_archive(path, FORMAT)
    storage.refuse_newer(path, header.get("model_version", 2), storage.FORMAT)
    model = from_archive(path, header, arrays, lifting)
    if (kind := str(header.get("controller"))) not in KINDS:
        raise ModelFileError(f"{path} is damaged: it holds no known kind of controller.")
    try:
        asked = specified(kind, model, header["arguments"])
        settings = stored_settings(header, asked)
        controller = KINDS[kind].restored(asked, settings, header["arguments"])
        controller.failure = str(header.get("failure", ""))
        return controller
    except (ArithmeticError, AttributeError, LookupError, MemoryError, TypeError, ValueError,
            KoopilotError) as error:  # fmt: skip
        raise ModelFileError(f"{path} is damaged ({error}). Save it again.") from error
