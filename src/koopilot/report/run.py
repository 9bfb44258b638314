"""One run as a page to send to a colleague."""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopilot.control import display
from koopilot.control.controller import Controller
from koopilot.control.pid import PID
from koopilot.data.table import unit_of
from koopilot.data.trajectories import Trajectories
from koopilot.model.model import Predictor
from koopilot.report.captions import caption
from koopilot.report.pages import render
from koopilot.tasks.task import Result

LOOP_PICTURES = (
    "trial",
    "path",
    "tracking_error",
    "response",
    "basin",
    "sensitivity",
    "learning",
    "trials",
)
OTHER_FORMS = "Ti", "Td", "Proportional band"


@dataclass(frozen=True, kw_only=True)
class About:
    name: str
    caption: str  # of its figures
    command: str  # that repeats it
    system: str
    origin: str  # the log or the equations
    simulated: bool
    data: Trajectories
    tests: dict[str, Trajectories]
    notes: tuple[str, ...]  # from reading the data
    time_unit: str


def page(about: About, model: Predictor, result: Result, pictures: dict[str, bytes]) -> str:
    frame, noise = model.frame, getattr(model, "noise", None)
    roles = ["output"] * frame.n + ["input"] * frame.settable + ["disturbance"] * frame.disturbances
    signals = zip(
        frame.state_names + frame.input_names,
        roles,
        *np.c_[frame.x_range, frame.u_range],
        np.r_[frame.x_eq, frame.u_eq],
        np.r_[np.full(frame.n, np.nan) if noise is None else noise, np.full(frame.p, np.nan)],
        strict=True,
    )
    suffixes = [f"_{name}" for name in about.tests] if len(about.tests) > 1 else [""]
    fits = [
        (
            f"{name} {suffix[1:]}",
            *(
                result.metrics[f"{kind}{suffix}_x{i + 1}"]
                for kind in ("fit", "linear_fit", "mean_fit", "rmse")
            ),
        )
        for suffix in suffixes
        for i, name in enumerate(frame.state_names)
        if f"fit{suffix}_x1" in result.metrics
    ]
    law = result.controller
    return render(
        "run.html.jinja",
        about=about,
        model=model,
        result=result,
        metrics=result.metrics,
        samples=sum(map(len, about.data.states)),
        signals=list(signals),
        fits=fits,
        coverages=[result.metrics[f"coverage{suffix}"] for suffix in suffixes if fits],
        input_unit=unit_of(frame.input_names[0]) if frame.settable == 1 else "",
        error_unit=unit_of(frame.state_names[law.watched[0]]) if law and len(law.track) else "",
        tracked=[
            (name, result.metrics[f"rms_error_x{i}"])
            for i, name in enumerate(frame.state_names, 1)
            if f"rms_error_x{i}" in result.metrics
        ],
        limits=_limits(result.controller),
        design=display.design_rows(law.spec, law.settings) if isinstance(law, Controller) else [],
        is_pid=(is_pid := isinstance(law, PID)),
        gains=_gains(result, law if is_pid else result.baseline, about.time_unit),
        caption=caption,
        time=about.time_unit or "units of time",
        loop_pictures=[name for name in pictures if name in LOOP_PICTURES],
        model_pictures=[
            name
            for name in sorted(pictures, key=lambda name: name != "log")
            if name not in (*LOOP_PICTURES, "beside_pid", "losses")
        ],
        pictures={name: base64.b64encode(png).decode() for name, png in pictures.items()},
    )


def _gains(result: Result, pid: Any, time_unit: str) -> list[dict[str, Any]]:
    """For each loop, the rows to type in, and any schedule as columns of its parallel form."""
    if pid is None:
        return []
    found = []
    for one, loop in zip(result.gains_of(pid), pid.schedule, strict=True):
        rows, every = (display.gain_rows(pid.spec, x, time_unit or "time") for x in ((one,), loop))
        columns = [row for row in every if row[0] not in OTHER_FORMS] if len(loop) > 1 else []
        found.append({"gains": one, "rows": rows, "schedule": columns})
    return found


def _limits(law: Any) -> list[tuple[str, float, float]]:
    if law is None:
        return []
    frame = law.model.frame
    inputs = frame.input_names[: frame.settable]
    found = list(zip(inputs, law.u_min, law.u_max, strict=False))
    if law.spec.plans:
        changes = [f"{name}, change in a sample" for name in inputs]
        found += zip(changes, law.du_min, law.du_max, strict=False)
        found += zip(frame.state_names, law.x_min, law.x_max, strict=True)
    return [row for row in found if np.isfinite(row[1:]).any()]
