"""The sketch at the far end of a serial link, with the rig's limits and safe input built in."""

import math
import re
from pathlib import Path

import jinja2
import numpy as np

from koopilot.export.c import write_code
from koopilot.links.envelope import Envelope
from koopilot.links.serial_line import VERSION


def write_bridge(rig: Envelope, baud: int, folder: Path) -> None:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        keep_trailing_newline=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters["floats"] = lambda x: ", ".join(f"{np.float32(one):.8e}f" for one in x)
    templates.filters["comment"] = lambda text: re.sub(r"[^\w ()%°.-]", "_", text)
    watchdog = math.ceil(1000 * rig.watchdog)
    values = {"rig": rig, "baud": baud, "version": VERSION, "watchdog": watchdog}
    code, sketch = (
        templates.get_template(f"{name}.jinja").render(values)
        for name in ("bridge.h", "bridge.ino")
    )
    write_code(folder, {"bridge.h": code}, {"{}.ino": sketch}, "bridge")
