"""A controller as a folder of C99 that is ready to hand over."""

import copy
import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.control.controller import Controller
from koopilot.errors import KoopilotError, SettingError, StorageError
from koopilot.export.source import Source, check_exportable
from koopilot.files import PathLike, write_atomically

log = logging.getLogger(__name__)
SAMPLES, MOST_SAMPLES = 60, 600  # in the self-test, with set points and along a reference
UNLIMITED = (
    "WARNING: THE FIRMWARE HAS NO LIMITS on %s, and may ask for any value. Give u_min and u_max, "
    "and export again."
)
OURS = re.compile(
    rb"\A/\*[^\n]*(enerated by|loop that) Koopilot"
)  # how every release's files begin


def export_c(
    controller: Controller,
    folder: PathLike,
    name: str = "controller",
    precision: str = "double",
    *,
    speeds: Sequence[float] = (),
    set_point: ArrayLike | None = None,
    seconds: float | None = None,
) -> list[Path]:
    """Write `name`.c and `name`.h, which are returned: C99 with no allocation, needing only libm.

    Beside them go a self-test, a Makefile and an Arduino sketch. The last two are for you to edit,
    so one that is there already is left alone. `precision` is "double" or "float".

    speeds: others than the controller's own, among which the C can choose as it runs.
    set_point: the sketch's. Without one it holds the plant where it finds it.
    seconds: those in the log's unit of time. Without them the sketch waits for you to fill them in.
    """
    check_exportable(controller, name, precision)
    count, folder = len(controller.track), Path(folder)
    if set_point is not None and controller.spec.reference is not None:
        raise SettingError("This controller has a reference, so the sketch takes no set_point.")
    goal = (
        np.full(count, np.nan)
        if set_point is None
        else checks.vector("set_point", set_point, count)
    )
    if seconds is not None:
        checks.positive("seconds", seconds)
    others = dict.fromkeys(np.atleast_1d(speeds).tolist())
    twins = [controller.at_speed(speed) for speed in others if speed != controller.speed]
    source = Source(controller, name, precision, twins)
    vectors = _vectors(controller)
    files = {
        f"{name}.c": source.render("controller.c"),
        f"{name}.h": source.render("controller.h"),
        f"{name}_selftest.c": source.render("selftest.c", vectors=vectors),
    }
    starters = {
        file: source.render(template, set_point=goal, seconds=seconds)
        for file, template in (("Makefile", "Makefile"), ("{}.ino", "sketch.ino"))
    }
    write_code(folder, files, starters, name)
    if name.lower() == "arm":
        log.warning(
            "CMSIS-DSP has an arm_status too. If your project uses that, choose another name."
        )
    if unlimited := controller.spec.limits.lacking:
        log.warning(UNLIMITED, ", ".join(unlimited))
    return [folder / f"{name}.{suffix}" for suffix in "ch"]


def write_code(
    folder: Path, generated: dict[str, str], starters: dict[str, str], name: str
) -> None:
    """Generated files replace only our own. Starters are for the user to edit, and replace nothing.

    The Arduino IDE wants a sketch named after its folder, so that name fills a starter's "{}".
    """
    for file in generated:
        _refuse_foreign(folder / file)
    own, files = folder.resolve().name, dict(generated)
    for form, text in starters.items():
        file = form.format(own if re.fullmatch(r"[\w.-]+", own, re.A) else name)
        if not (folder / file).exists():
            files[file] = text
        elif (folder / file).read_bytes() != text.encode():
            log.warning("%s is left as it was. Delete it to get a new one.", folder / file)
    for file, text in files.items():
        write_atomically(folder / file, text)


def _refuse_foreign(path: Path) -> None:
    if path.is_file() and not OURS.search(path.read_bytes()[:300]):
        raise StorageError(
            f"{path} was not written by Koopilot, so nothing was exported. Move it, or choose "
            "another folder or name."
        )


def _vectors(controller: Controller) -> dict[str, np.ndarray]:
    """A noisy closed loop on the predictor, until it goes astray.

    It follows the controller's reference, or else two set points.
    """
    law, model, frame = copy.copy(controller), controller.model, controller.model.frame
    law.reset()
    law.quiet, rng = True, np.random.default_rng(0)
    rows: list[tuple[np.ndarray, ...]] = []
    w, noise = frame.u_eq[frame.settable :], 0 if model.noise is None else model.noise
    s, u, nominal = frame.starts[0] / 4, None, law.settings.nominal
    track = law.track if law.spec.reference is None else law.track[:0]
    if nominal is not None:
        s = nominal.rows[0, : frame.m] * frame.s_scale
    for k in range(SAMPLES if nominal is None else min(nominal.length, MOST_SAMPLES)):
        x = frame.x_eq + s[: frame.n] + noise * rng.normal(size=frame.n)
        r = (frame.x_eq + frame.x_scale * (0.5 if 2 * k < SAMPLES else -0.5))[track]
        try:
            u = law.step(x, *[r] * bool(len(r)), applied=u, disturbances=w)  # type: ignore[attr-defined]
        except KoopilotError:
            if not rows:
                raise
            break
        rows.append((x, r, u))
        s = model.advance(s, np.r_[u, w] - frame.u_eq)
        if not np.abs(s[: frame.n] / frame.x_scale).max() < 10:
            break
    vectors = dict(
        zip(
            ("measurements", "set_points", "inputs"),
            map(np.array, zip(*rows, strict=True)),
            strict=True,
        )
    )
    vectors |= {
        "ranges": np.ptp(law.spec.input_range, axis=0)[: frame.settable],
        "disturbances": w,
    }
    return {name: values for name, values in vectors.items() if values.size}
