"""The text of the generated files."""

import re
import textwrap
import unicodedata
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from koopilot import checks
from koopilot.control import qp, target
from koopilot.control.controller import OUT_OF_REACH, Controller
from koopilot.control.mpc import nonlinear
from koopilot.control.mpc.planner import Planner
from koopilot.control.mpc.problem import SOFT_PENALTY
from koopilot.control.observers import LOST, Kalman
from koopilot.errors import SettingError
from koopilot.export import tables
from koopilot.model.lifting import NUDGE, SLOPES

C_BASES = (*SLOPES, "monomials", "gaussians")
PYTHON_LIFTING = "A lifting written in Python cannot be exported. Use a built-in one."
PRECISIONS = {
    "double": {
        "suffix": "",
        "bytes": 8,
        "nudge": NUDGE,
        "qp_tolerance": 1e-9,
        "dependent": 1e-13,
        "tolerance": 1e-6,
    },
    "float": {
        "suffix": "f",
        "bytes": 4,
        "nudge": 1e-2,
        "qp_tolerance": 1e-5,
        "dependent": 1e-6,
        "tolerance": 1e-2,
    },
}
Field = tuple[str, str, int]  # of a C struct: type, name, and length, or 0 for a scalar


def check_settings(name: str, precision: str) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise SettingError(f"name must be a C identifier, not {name!r}.")
    checks.choice("precision", precision, PRECISIONS)


class Source:
    def __init__(self, law: Controller, name: str, precision: str) -> None:
        if not isinstance(law, Controller):
            raise SettingError("Only an LQR, a servo, an MPC or an NMPC can be exported to C.")
        check_settings(name, precision)
        if law.model.lifting.kind not in C_BASES:
            raise SettingError(PYTHON_LIFTING)
        if getattr(law, "constraints", None):
            raise SettingError("Constraints written in Python cannot be exported. Use bounds.")
        self.law, self.sizes = law, tables.sizes(law)
        self.facts = _facts(law, self.sizes) | PRECISIONS[precision] | _constants()
        self.facts |= {"name": name, "NAME": name.upper(), "real": precision}
        self.facts |= self._layout(precision)
        self.templates = _templates(precision)

    def render(self, template: str, **more: Any) -> str:
        return self.templates.get_template(f"{template}.jinja").render(self.facts | more)

    def controller(self) -> str:
        """With only the tables that its code reads, since C warns of any other."""
        code = re.sub(r"/\*.*?\*/", "", self.render("controller.c", tables={}), flags=re.S)
        read = {
            name: table
            for name, table in tables.tables(self.law).items()
            if re.search(rf"(?<![>.\w]){name}\b", code)
        }
        return self.render("controller.c", tables=read)

    def _layout(self, real: str) -> dict[str, Any]:
        remembered, scratch = _fields(self.sizes, self.facts, real)
        each = {"int": 4, real: self.facts["bytes"]}
        total = sum(each[kind] * max(count, 1) for kind, _, count in 2 * remembered + scratch)
        size = self.sizes
        locals_ = (
            2 * size["TERMS"] + 2 * size["ARGUMENTS"] + 8 * size["LIFTED"] + 10 * size["WIDTH"]
        )
        locals_ += 2 * size.get("CORRECTIONS", 0) + 4 * size["P"] ** 2
        return {
            "remembered": list(map(_declaration, remembered)),
            "scratch": list(map(_declaration, scratch)),
            "memory_bytes": total + -total % 16,
            "stack_bytes": int(np.ceil((locals_ * each[real] + 600) / 100)) * 100,
        }


def _facts(law: Controller, sizes: dict[str, int]) -> dict[str, Any]:
    frame, planner = law.model.frame, isinstance(law, Planner)
    integrating = law.kind == "Servo" and law.steady is None
    published, kalman = getattr(law, "as_published", False), isinstance(law.observer, Kalman)
    limits = zip(frame.input_names[: frame.settable], law.u_min, law.u_max, strict=False)
    return {
        "law": law,
        "kind": law.kind,
        "model": law.unitless,
        "frame": frame,
        "sizes": sizes,
        "design": getattr(law, "design", None),
        "summary": law.model.summary(),
        "law_file": f"{law.kind.lower() if planner else 'feedback'}.c.jinja",
        "planner": planner,
        "published": published,
        "integrating": integrating,
        "kalman": kalman,
        "tracking": len(law.track) > 0,
        "targeted": law.steady is not None,
        "carries": integrating
        or (law.kind == "MPC" and published and getattr(law, "offset_gain", 0) > 0),
        "hard": isinstance(law, Planner) and sizes["BOUNDED"] > 0 and not law.design.soft,
        "needs_qp": bool(sizes.get("ROWS")) or (frame.p > 1 and (kalman or law.steady is not None)),
        "elementwise": law.model.lifting.kind in SLOPES,
        "signals": [
            ("x", frame.state_names),
            ("r", [f"set point of {frame.state_names[i]}" for i in law.track]),
            ("u", [f"{name}, from {low:g} to {high:g}" for name, low, high in limits]),
            ("w", frame.input_names[frame.settable :]),
        ],
    }


def _constants() -> dict[str, Any]:
    return {
        "version": version("koopilot"),
        "target": target,
        "nmpc": nonlinear,
        "lost": LOST,
        "out_of_reach": OUT_OF_REACH,
        "soft_penalty": SOFT_PENALTY,
        "trusted": qp.TRUSTED,
        "infinity": np.inf,
    }


def _fields(
    size: dict[str, int], facts: dict[str, Any], real: str
) -> tuple[list[Field], list[Field]]:
    """What is remembered between steps, and the room to work in."""
    n, p, m, width, watched, steps = (
        size[key] for key in ("N", "P", "M", "WIDTH", "WATCHED", "STEPS")
    )
    kept = {"s": m, "load": p, "drift": m, "u": p, "v": p, "violation": 0}
    flags = dict.fromkeys(("started", "interrupted", "aimed", "carried", "planned"), 0)
    room = {"applied": p, "preview": steps * watched}
    counts = {"told": 0, "measured": 0, "missing": n}
    if size["P"] > size["SETTABLE"]:
        room["disturbances"] = p - size["SETTABLE"]
    if facts["carries"]:
        kept["carry"] = watched if facts["integrating"] else 2 * size["LIFTED"]
    if facts["targeted"]:
        kept |= {"target": width, "set_point": watched, "heading": p, "radius": 0}
        flags |= {"found": 0, "out_of_reach": 0}
    if facts["targeted"] or facts["kalman"]:
        room |= {"jacobian": m * width, "triangle": width * (width + 1)}
    if facts["kalman"]:
        kept["covariance"] = (m + n) ** 2
        room |= {"transition": m * (m + n), "product": m * (m + n)}
    if rows := size.get("ROWS"):
        active = size["MOST_ACTIVE"] + 1
        room |= {
            "low": rows,
            "high": rows,
            "factor": active * (active + 1) // 2,
            "push": active,
            "change": active,
        }
        counts |= {"size": 0, "active": active}
    if facts["kind"] == "NMPC":
        kept["plan"], moved = steps * width, size["CORRECTIONS"]
        room |= dict.fromkeys(("proposal", "run", "best"), steps * width)
        room |= dict.fromkeys(("cost", "ahead"), width * (width + 1))
        room |= {"jacobian": m * width, "dynamics": steps * size["ORDER"] * (width + 1)}
        room |= {"gains": moved * (width + 1), "spreads": moved * p} | (
            {"rows": rows * moved} if rows else {}
        )

    def fields(reals: dict[str, int], ints: dict[str, int]) -> list[Field]:
        return [(real, *item) for item in reals.items()] + [("int", *item) for item in ints.items()]

    return fields(kept, flags), fields(room, counts)


def _declaration(field: Field) -> str:
    kind, name, length = field
    return f"{kind} {name}[{length}]" if length else f"{kind} {name}"


@cache
def _templates(precision: str) -> jinja2.Environment:
    def number(value: float) -> str:
        """The shortest form that reads back exactly."""
        with np.errstate(over="ignore"):
            value = np.float32(value) if precision == "float" else np.float64(value)  # type: ignore[assignment]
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
