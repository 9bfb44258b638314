"""The text of the generated files."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from koopilot import checks
from koopilot.control import display, pid, qp, supervisor, target
from koopilot.control.controller import Controller
from koopilot.control.law import OUT_OF_REACH, Law
from koopilot.control.limits import AT_LIMIT
from koopilot.control.mpc import nonlinear
from koopilot.control.mpc.planning import Planning
from koopilot.control.mpc.problem import SOFT_PENALTY
from koopilot.control.observer import LOST, ExtendedKalman, Kalman
from koopilot.control.paper.servo import IntegratingServo
from koopilot.control.signals import MOST_SKIPPED
from koopilot.control.status import MEANINGS
from koopilot.control.trajectory.laws import LinearisedPlanning, TimeVaryingServo
from koopilot.control.trajectory.observer import MovingKalman
from koopilot.control.tuning.horizon import MOST_MOVES
from koopilot.errors import SettingError
from koopilot.export import tables
from koopilot.export.layout import layout
from koopilot.model.lifting import DERIVATIVES, DIFFERENCE_STEP
from koopilot.model.trust import OUTSIDE

C_BASES = (*DERIVATIVES, "monomials", "gaussians")
PYTHON_LIFTING = "A lifting written in Python cannot be exported. Use a built-in one."
PYTHON_RESIDUALS = "An NMPC with residuals of your own runs in Python only, and cannot be exported."
LAW_FILES = {
    nonlinear.NonlinearPlanning: "nmpc",
    Planning: "mpc",
    pid.Loops: "pid",
    TimeVaryingServo: "time_varying",
    Law: "feedback",
}
PRECISIONS = {
    "double": {
        "suffix": "",
        "bytes": 8,
        "difference_step": DIFFERENCE_STEP,
        "qp_tolerance": 1e-9,
        "dependent": 1e-13,
        "tolerance": 1e-6,
    },
    "float": {
        "suffix": "f",
        "bytes": 4,
        "difference_step": 1e-2,
        "qp_tolerance": 1e-5,
        "dependent": 1e-6,
        "tolerance": 1e-2,
    },
}
CONSTANTS = {
    "target": target,
    "nmpc": nonlinear,
    "pid": pid,
    "supervisor": supervisor,
    "flags": MEANINGS,
    "lost": LOST,
    "out_of_reach": OUT_OF_REACH,
    "at_limit": AT_LIMIT,
    "outside": OUTSIDE,
    "most_skipped": MOST_SKIPPED,
    "soft_penalty": SOFT_PENALTY,
    "trusted": qp.TRUSTED,
    "infinity": np.inf,
    "pi": np.pi,
}


def check_settings(name: str, precision: str) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise SettingError(f"name must be a C identifier, not {name!r}.")
    checks.choice("precision", precision, PRECISIONS)


class Source:
    """`twins` are the same controller at other speeds, among which the C can choose."""

    def __init__(
        self, controller: Controller, name: str, precision: str, twins: Sequence[Controller] = ()
    ) -> None:
        check_exportable(controller, name, precision)
        self.templates, sizes = _templates(precision), tables.sizes(controller)
        self.facts = _facts(controller, sizes) | PRECISIONS[precision] | CONSTANTS
        self.facts |= {"name": name, "NAME": name.upper(), "real": precision}
        self.facts |= {
            "version": version("koopilot"),
            "speeds": [one.speed for one in (controller, *twins)],
        }
        self.facts |= self._tables([tables.tables(one) for one in (controller, *twins)])
        self.facts |= layout(
            sizes, self.facts, sum(one.size for one in self.facts["tables"].values())
        )

    def render(self, template: str, **more: Any) -> str:
        return self.templates.get_template(f"{template}.jinja").render(self.facts | more)

    def _tables(self, versions: list[tables.Tables]) -> dict[str, Any]:
        """Only those that the code reads, since C warns of any other."""
        code = re.sub(r"/\*.*?\*/", "", self.render("controller.c", tables={}), flags=re.S)
        read = {
            name: table
            for name, table in versions[0].items()
            if re.search(rf"(?<![>.\w]){name}\b", code)
        }
        stacked = {name: np.array([one[name] for one in versions]) for name in read}
        varied = {
            name: all_
            for name, all_ in stacked.items()
            if not np.allclose(all_, read[name], 1e-12, 0)
        }
        return {"tables": read | varied, "by_speed": set(varied)}


def check_exportable(controller: Controller, name: str, precision: str) -> None:
    if not isinstance(controller, Controller):
        raise SettingError("Only an LQR, a servo, a PID, an MPC or an NMPC can be exported to C.")
    check_settings(name, precision)
    if controller.model.lifting.kind not in C_BASES:
        raise SettingError(PYTHON_LIFTING)
    if controller.spec.constraints:
        raise SettingError("Constraints written in Python cannot be exported. Use bounds.")
    if controller.spec.residuals:
        raise SettingError(PYTHON_RESIDUALS)


def _facts(controller: Controller, sizes: dict[str, int]) -> dict[str, Any]:
    law, spec, settings = controller.law, controller.spec, controller.settings
    frame, kalman = controller.model.frame, isinstance(controller.observer, Kalman)
    integrating, relinearises = (
        isinstance(law, IntegratingServo),
        isinstance(law, nonlinear.NonlinearPlanning),
    )
    closed_form, targeted = (
        not (settings.searches or law.model.lifting.size),
        law.steady is not None,
    )
    file = next(name for kind, name in LAW_FILES.items() if isinstance(law, kind))
    moving, time_varying = isinstance(controller.observer, MovingKalman), file == "time_varying"
    searches = (targeted or (kalman and not moving)) and not closed_form
    iterates = relinearises and not isinstance(law, LinearisedPlanning)
    tracking = len(spec.track) > 0 and spec.reference is None  # whether a step takes a set point
    iterations = {
        "TARGET": settings.budget.target * (targeted and not closed_form),
        "NMPC": settings.budget.nmpc * iterates,
        "QP": 10 + 4 * sizes["MOST_ACTIVE"] if sizes.get("ROWS") else 0,
    }
    limits = zip(
        frame.input_names[: frame.settable], spec.limits.low, spec.limits.high, strict=False
    )
    return {
        "law": law,
        "spec": spec,
        "settings": settings,
        "kind": spec.kind,
        "model": law.model,
        "steady": law.steady,
        "frame": frame,
        "sizes": sizes,
        "summary": controller.model.summary(),
        "design": display.design_rows(spec, settings),
        "law_file": f"{file}.c.jinja",
        "iterations": {name: count for name, count in iterations.items() if count},
        "integrating": integrating,
        "relinearises": relinearises,
        "kalman": kalman,
        "extended": isinstance(controller.observer, ExtendedKalman),
        "closed_form": closed_form,
        "drifts": tables.has_drift(controller),
        "several": tables.has_choice_of_inputs(controller),
        "tracking": tracking,
        "previews": tracking and spec.plans,
        "follows": spec.follows,
        "moving": moving,
        "iterates": iterates,
        "long_recursion": spec.follows or sizes.get("MOVES", 0) > MOST_MOVES,
        "searches": searches,
        "bounds_steps": targeted or searches or time_varying,
        "targeted": targeted,
        "paced": spec.limits.paced,
        "carries": integrating or spec.kind == "PID" or settings.error_gain > 0,
        "hard": isinstance(law, Planning) and sizes["BOUNDED"] > 0 and not spec.soft,
        "needs_qp": bool(sizes.get("ROWS"))
        or (frame.p > 1 and (targeted or searches or time_varying)),
        "elementwise": law.model.lifting.kind in DERIVATIVES,
        "signals": [
            ("x", frame.state_names),
            ("r", [f"set point of {frame.state_names[i]}" for i in spec.track if tracking]),
            ("u", [f"{name}, from {low:g} to {high:g}" for name, low, high in limits]),
            ("w", frame.input_names[frame.settable :]),
        ],
    }


@cache
def _templates(precision: str) -> jinja2.Environment:
    def number(value: float) -> str:
        """The shortest form that reads back exactly."""
        with np.errstate(over="ignore"):
            value = np.float32(value) if precision == "float" else np.float64(value)  # type: ignore[assignment]
        if np.isnan(value):
            return "NAN"
        if np.isinf(value):
            return f"{'-' * bool(value < 0)}(real_t)INFINITY"
        return f"{value if abs(value) > 1e-37 else 0.0!s}{PRECISIONS[precision]['suffix']}"

    def initialiser(values: np.ndarray) -> str:
        return (
            "{" + ", ".join(map(str if values.dtype.kind == "i" else number, values.ravel())) + "}"
        )

    def declared(values: np.ndarray, name: str) -> str:
        kind = "int" if values.dtype.kind == "i" else "real_t"
        shape = " * ".join(map(str, values.shape))
        line = f"static const {kind} {name}[{shape}] = {initialiser(values)};"
        return textwrap.fill(line, 100, subsequent_indent="    ", break_on_hyphens=False)

    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {
        "number": number,
        "initialiser": initialiser,
        "declared": declared,
        "comment": _comment,
    }
    return templates


def _comment(text: str) -> str:
    """Text that cannot end a C comment, begin one, splice a line or turn the text around."""
    shown = "".join(" " if unicodedata.category(c)[0] in "CZ" or c == "\\" else c for c in text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", shown)
