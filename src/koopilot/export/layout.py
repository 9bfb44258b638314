"""The fields of the C structs, what they take of a board's memory, and which board will do."""

from typing import Any

import numpy as np

Field = tuple[str, str, int]  # type, name, and length, or 0 for a scalar
CALL_BYTES = 600  # of stack, for saved registers and libm
# (bytes of RAM, of flash, whether the tables take RAM, the kind of board), each with a quarter of
# its RAM and 16 kB of its flash left for the code and for the user's program.
BOARDS = (
    (1_500, 16_000, True, "an 8-bit one with 2 kB of RAM will do, such as an Arduino Uno"),
    (12_000, 48_000, False, "a 32-bit one with 16 kB of RAM and 64 kB of flash"),
    (
        96_000,
        496_000,
        False,
        "a 32-bit one with 128 kB of RAM and 512 kB of flash, such as a Cortex-M4F",
    ),
    (np.inf, np.inf, False, "more than most microcontrollers have; use a Cortex-M7 or a computer"),
)


def layout(size: dict[str, int], facts: dict[str, Any], table_entries: int) -> dict[str, Any]:
    real, each = facts["real"], {"int": 4, facts["real"]: facts["bytes"]}
    remembered, scratch = (
        [(real, *item) for item in reals.items()] + [("int", *item) for item in ints.items()]
        for reals, ints in (_remembered(size, facts), _scratch(size, facts))
    )
    memory = sum(each[kind] * max(count, 1) for kind, _, count in 2 * remembered + scratch)
    stack, tables = _locals(size, facts) * each[real], table_entries * each[real]
    board = next(
        kind
        for ram, flash, copied, kind in BOARDS
        if memory + stack + (tables if copied else CALL_BYTES) <= ram
        and tables <= flash
        and (real == "float" or not copied)
    )
    return {
        "remembered": list(map(_declaration, remembered)),
        "scratch": list(map(_declaration, scratch)),
        "memory_bytes": memory + -memory % 16,
        "stack_bytes": int(np.ceil((stack + CALL_BYTES) / 100)) * 100,
        "table_bytes": tables,
        "board": board,
    }


def _remembered(size: dict[str, int], facts: dict[str, Any]) -> tuple[dict[str, int], ...]:
    """The lengths of the real and of the whole numbers that pass from step to step."""
    n, p, m, width, watched = (size[key] for key in ("N", "P", "M", "WIDTH", "WATCHED"))
    reals = {
        "s": m,
        "load": p,
        "drift": size["ORDER"],
        "reading": n,
        "u": p,
        "v": p,
        "violation": 0,
    }
    flags = "started", "interrupted", "aimed", "carried", "planned", "cut_short", "out_of_reach"
    ints = dict.fromkeys((*flags, "tripped", "culprit"), 0)
    if facts["targeted"]:
        reals, ints = (
            reals | {"target": width, "set_point": watched},
            ints | {"found": 0, "moving": 0},
        )
    if facts["targeted"] and not facts["closed_form"]:
        reals, ints = (
            reals | {"heading": p, "total": p, "radius": 0},
            ints | {"totalled": 0, "stands": 0, "restarted": 0},
        )
    if facts["kalman"]:
        reals |= {
            "last_reading": n,
            "recent": n,
            "pull": n,
            "finest": n,
            "earlier_load": p,
            "shortfall": 0,
        }
        ints |= {"outlier_run": n, "silent": n, "frozen": n, "leapt": n}
        ints |= {"outliers": p} if p > size["SETTABLE"] else {}
    if facts["extended"]:
        reals["covariance"] = size["FILTERED"] ** 2
    if facts["follows"]:
        ints["sample"] = 0
    if facts["integrating"]:
        reals["integral"] = watched
    elif facts["kind"] == "PID":
        reals |= dict.fromkeys(("integral", "level", "slope", "goal"), watched)
        ints["smoothing"] = 0
    elif facts["carries"]:
        reals["model_error"] = 2 * size["LIFTED"]
    if facts["relinearises"]:
        reals["plan"] = size["STEPS"] * width
    return reals, ints


def _scratch(size: dict[str, int], facts: dict[str, Any]) -> tuple[dict[str, int], ...]:
    """Those of what was set between steps, and of the room to work in."""
    n, p, m, width, steps = (size[key] for key in ("N", "P", "M", "WIDTH", "STEPS"))
    reals = dict.fromkeys(("u_low", "u_high", "v_low", "v_high", "applied"), p)
    reals["preview"] = steps * size["WATCHED"]
    ints = dict.fromkeys(("ready", "speed", "told", "measured", "skipped"), 0) | {"missing": n}
    if p > size["SETTABLE"]:
        reals["disturbances"] = p - size["SETTABLE"]
    if facts["follows"]:
        reals["course"] = (steps + 1) * width
    if facts["searches"]:
        reals |= {"jacobian": m * width, "triangle": width * (width + 1)}
    if facts["extended"]:
        reals |= {"jacobian": m * width} | dict.fromkeys(
            ("dynamics_of_filter", "product"), m * size["FILTERED"]
        )
    if rows := size.get("ROWS"):
        active = size["MOST_ACTIVE"] + 1
        reals |= {"low": rows, "high": rows, "push": active, "change": active}
        reals["factor"] = active * (active + 1) // 2
        ints |= {"size": 0, "active": active}
    if facts["relinearises"]:
        moved = size["CORRECTIONS"]
        reals |= dict.fromkeys(("proposal", "run", "best"), steps * width)
        reals |= dict.fromkeys(("cost", "ahead"), width * (width + 1))
        reals |= {"jacobian": m * width, "dynamics": steps * size["ORDER"] * (width + 1)}
        reals |= {"gains": moved * (width + 1), "scalings": moved * p}
        reals |= {"rows": rows * moved} if rows else {}
    return reals, ints


def _locals(size: dict[str, int], facts: dict[str, Any]) -> int:
    """A bound on the numbers in local arrays along the deepest chain of calls."""
    count = 2 * size.get("CORRECTIONS", 0) + 4 * size["P"] ** 2 + 6 * size["N"]
    if facts["closed_form"] and not facts["follows"]:
        return count + 6 * size["WIDTH"]
    return (
        count + 2 * size["TERMS"] + 2 * size["ARGUMENTS"] + 8 * size["LIFTED"] + 10 * size["WIDTH"]
    )


def _declaration(field: Field) -> str:
    kind, name, length = field
    return f"{kind} {name}[{length}]" if length else f"{kind} {name}"
