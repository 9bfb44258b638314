"""What each of a run's main metrics is measured in, in words for a table's heading."""

import re
from collections.abc import Iterable

from koopilot.data.table import unit_of
from koopilot.model.frame import Frame

SHARE = "as a share of each output's scale"


def units(metrics: Iterable[str], frame: Frame, time_unit: str) -> dict[str, str]:
    time, inputs = time_unit or "units of time", {unit_of(name) for name in frame.input_names}
    input = inputs.pop() if len(inputs) == 1 and all(inputs) else "input"
    known = {
        "settling_time": time,
        "effort": f"({input})² × {time}",
        "step_time": "s",
        "cost": "weighted squares",
        "relative_error": "as a share of the true run's size",
        "validation_error": "standard deviations",
        **dict.fromkeys(("final_error", "tracking_error"), SHARE),
    }
    for name in (metrics := list(metrics)):
        if found := re.fullmatch(r"(?:final_error|rms_error|rmse)_x(\d)", name):
            known[name] = frame.state_names[int(found[1]) - 1]
    return {name: known[name] for name in metrics if name in known}
