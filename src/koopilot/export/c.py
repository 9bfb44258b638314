"""Taking a model or a controller elsewhere: python-control, or C99."""

import re
from pathlib import Path

import jinja2
import numpy as np

from koopilot.control.lqr import LQR
from koopilot.control.servo import Servo
from koopilot.errors import SettingError
from koopilot.files import PathLike, write_atomically

C_BASES = ("sin", "tanh", "swish", "monomials", "gaussians")


def export_c(controller: LQR | Servo, folder: PathLike, name: str = "controller") -> list[Path]:
    """Write `name`.c and `name`.h: C99 with no allocation, needing only libm."""
    if not isinstance(controller, LQR | Servo):
        raise SettingError("Only an LQR or a servo can be exported to C.")
    if controller.filter or controller.steady is not None:
        raise SettingError("A controller with a filter or a target cannot be exported to C.")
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
