"""The rig.yaml that `koopilot-inspect` writes for a log, with each guess marked."""

import json
from typing import Any

import numpy as np

from koopilot.checks import Array
from koopilot.data.survey import Channel, Survey


def rig_file(found: Survey, path: str, reading: dict[str, Any]) -> str:
    lines = [_line("path", path, "counted from this file's folder")]
    lines += [_line(key, value) for key, value in reading.items() if value is not None]
    if clock := found.keys("time"):
        lines.append(_line("time", clock[0], "GUESS"))
    else:
        lines.append(_line("dt", 1.0, "GUESS: no clock was found, so give the sample time"))
    if found.resample:
        uneven = "GUESS: the columns are not logged at the same even times"
        lines.append(_line("resample", found.resample, uneven))
    for key, role, meaning in (
        ("states", "state", "what the sensors measure"),
        ("inputs", "input", "what a controller may set"),
    ):
        unsure = any(one.guess.sureness == "unsure" for one in found.channels if one.role == role)
        lines.append(_line(key, found.keys(role), f"GUESS{', and unsure' * unsure}: {meaning}"))
    if others := found.keys("disturbance"):
        lines.append("# " + _line("disturbances", others, "if the controller can read them too"))
    if found.keys("input") and found.keys("state"):
        lines += ["control:", *(f"  {line}" for line in _control(found))]
    return "\n".join(lines) + "\n"


def _control(found: Survey) -> list[str]:
    states = [i for i, one in enumerate(found.channels) if one.role == "state"]
    inputs = [_known(one) for one in found.channels if one.role == "input"]
    tracked = found.tracked[: len(inputs)]
    first, second = np.transpose([_set_points(found, i) for i in tracked])
    covered = "GUESS: what the log covers; give the actuators' own limits"
    return [
        _line("track", [states.index(i) for i in tracked], "GUESS: by their place in `states`"),
        _line("set_point", _rounded(second), "GUESS: within the log; give your own"),
        _line("first_set_point", _rounded(first), "MPC's run steps from this to set_point"),
        _line("u_min", _rounded([u.min() for u in inputs]), covered),
        _line("u_max", _rounded([u.max() for u in inputs]), covered),
        _line("du_min", None, "on an input's change in a sample. MPC and NMPC keep these four"),
        _line("du_max", None),
        _line("x_min", None, "on each of the states"),
        _line("x_max", None),
        _line("speed", 1.0, "below 1 is gentler and has wider margins, above 1 quicker"),
        _line("safe_input", None, "what to apply once a sensor or an actuator has failed"),
        _present_pid(found, len(inputs) == 1),
    ]


def _set_points(found: Survey, state: int) -> Array:
    """The last one that was logged, or else about the mean and clear of the range's ends."""
    y, logged = _known(found.channels[state]), found.set_point_of(state)
    low, high = y.min() + np.ptp(y) * np.array([0.2, 0.8])
    gap = min(y.std(), high - low)
    pair = np.clip(y.mean(), low + gap / 2, high - gap / 2) + gap * np.array([-0.5, 0.5])
    if logged is None:
        return pair
    last = _known(found.channels[logged])[-1]
    return np.array([pair[np.abs(pair - last).argmax()], last])


def _present_pid(found: Survey, alone: bool) -> str:
    loop = found.feedback()
    if loop is None or np.isnan(loop[2].kp) or not (alone and found.dt):
        return _line("present_pid", None, "to compare with, as in {kp: 2, ki: 0.1, kd: 5}")
    gains = np.array(loop[2])
    gains *= np.sign(gains) == np.sign(gains[0])  # a term that is absent may come out either way
    kp, ki, kd = _rounded(gains * [1, 1 / found.dt, found.dt])
    return _line("present_pid", {"kp": kp, "ki": ki, "kd": kd}, "GUESS: fitted to the log")


def _known(channel: Channel) -> Array:
    assert channel.values is not None
    return channel.values[np.isfinite(channel.values)]


def _rounded(values: Any) -> list[float]:
    return [float(f"{value:.4g}") + 0 for value in values]


def _line(key: str, value: Any, comment: str = "") -> str:
    """JSON is YAML. OmegaConf would read ${...} as an instruction, so that is escaped."""
    text = json.dumps(value, ensure_ascii=False).replace("${", "\\\\${")
    return f"{key}: {text}" + f"  # {comment}" * bool(comment)
