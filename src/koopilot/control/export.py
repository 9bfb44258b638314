"""Taking a model or a controller elsewhere: python-control, or C99."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
import numpy as np

from koopilot.control.lqr import LQR
from koopilot.control.servo import Servo
from koopilot.errors import SettingError
from koopilot.files import PathLike, write_atomically
from koopilot.model.model import Model

if TYPE_CHECKING:
    from control import StateSpace

C_BASES = ("sin", "tanh", "swish", "monomials", "gaussians")


def to_statespace(model: Model) -> "StateSpace":
    """The lifted model, from u - u_eq to x - x_eq, with the data's sample time."""
    import control

    if not isinstance(model, Model):
        raise SettingError("Only a lifted linear model has a state-space form.")
    return control.ss(model.A, model.B, np.eye(model.frame.n, len(model.A)), 0, model.frame.dt)


def export_c(controller: LQR | Servo, folder: PathLike, name: str = "controller") -> list[Path]:
    """Write `name`.c and `name`.h: C99 with no allocation, needing only libm."""
    if not isinstance(controller, LQR | Servo):
        raise SettingError("Only an LQR or a servo can be exported to C.")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise SettingError(f"name must be a C identifier, not {name!r}.")
    lifting = controller.model.lifting
    if lifting.kind not in C_BASES:
        raise SettingError("A lifting written in Python cannot be exported. Use a built-in one.")
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["c"] = _initialiser
    paths = [Path(folder) / f"{name}.{suffix}" for suffix in "ch"]
    for path in paths:
        source = templates.get_template(f"controller{path.suffix}.jinja").render(
            name=name,
            law=controller,
            frame=controller.model.frame,
            g=lifting,
            servo=isinstance(controller, Servo),
        )
        write_atomically(path, source)
    return paths


def _initialiser(array: np.ndarray) -> str:
    """Python's shortest repr of a float reads back exactly in C."""
    if array.ndim > 1:
        return "{\n    " + ",\n    ".join(map(_initialiser, array)) + "\n}"
    return "{" + ", ".join(map(repr, array.tolist())).replace("inf", "INFINITY") + "}"
