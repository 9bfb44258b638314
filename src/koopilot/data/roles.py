"""A guess at each column's role: from its name, and from what steps, leads and follows."""

import re
from collections.abc import Sequence
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopilot.checks import Array
from koopilot.data.direction import LEADS, abruptness, drives, lead, unexplained
from koopilot.data.table import bare, unit_of

MOST_ROWS, MOST_COLUMNS, FEWEST_ROWS = 4000, 12, 100  # that the data's evidence is taken from
FOLLOWS = 0.6  # an output's largest distance from its set point, over that one's mean deviation
DERIVED = 1e-4  # of a column's variance: about what rounding leaves of one that was calculated
STEPS = 0.2  # of its range in one sample: what a command does, and the weather does not
PLAIN = 1.5  # by `_pull`: enough to overrule a name

SET_POINTS = r"set ?p(oin)?t|\b(sp|r|ref|reference|target|desired|soll\w*|goal)\b"
SURROUNDINGS = r"ambient|out(door|side)|weather|solar|\b(amb|wind|ext|external|load)\b"
COMMANDS = r"(control\w*|ctrl|pid) (out|signal|action|effort)|\b(u|op|mv|co|cmd|command|pwm|duty)\b"
READINGS = r"temp|level|pressure|speed|veloc|angle|\bpos|height|measur|sensor|\b(y|pv|rpm)\b"
ACTUATORS = r"input|throttle|valve|pump|heat|torque|force|power|drive|steer|\b(fan|q)\b"
READ_IN = r"(?i)°|deg|^[ck]$|rpm|bar|pa$|rad|^[mc]?m$"  # units of readings


class Guess(NamedTuple):
    role: str  # input, state, set point, disturbance or unused
    sureness: str = ""  # sure, likely or unsure
    why: str = ""
    of: int | None = None  # for a set point, the column that follows it
    driven: float = 0.0  # for a state, how plainly an input moves it


def guess_roles(names: Sequence[str], columns: dict[int, Array]) -> dict[int, Guess]:
    """For these columns, by position. Each runs forward in time, and may have gaps."""
    named = {i: by_name(names[i]) for i in columns}
    signals = {i: x for i, x in aligned(columns).items() if np.ptp(x) > 0}
    found = {i: Guess("unused", "sure", "it never changes") for i in columns.keys() - signals}
    found |= {
        i: Guess("set point", "likely", "by its name") for i in named if named[i] == "set point"
    }
    tested = dict(sorted(signals.items(), key=lambda one: not named[one[0]])[:MOST_COLUMNS])
    derived = _derived(names, {i: tested[i] for i in sorted(tested) if i not in found})
    signals, tested = (
        {i: x for i, x in some.items() if i not in derived} for some in (signals, tested)
    )
    found |= derived
    found |= _set_points(names, named, tested)
    tested = {i: x for i, x in tested.items() if i not in found}
    whole = aligned({i: columns[i] for i in tested}, None)
    views = [tested]  # a long log shows a slow plant when thinned, and a quick one at its start
    views += [{i: x[:MOST_ROWS] for i, x in whole.items()}] * any(
        len(x) > MOST_ROWS for x in whole.values()
    )
    pull = {
        (i, j): max(_pull(view[i], view[j], named[i] == "input") for view in views)
        for i, j in permutations(tested, 2)
    }
    for i in signals.keys() - found:
        leads = max((size for (a, _), size in pull.items() if a == i), default=0)
        follows = max((size for (_, b), size in pull.items() if b == i), default=0)
        found[i] = _weighed(named[i], leads, follows, abruptness([signals[i]]) > STEPS)
    return _completed(found, named, signals)


def by_name(name: str) -> str:
    stem = bare(name) if name[-1:].isdigit() else bare(name).rpartition(".")[2]
    words = re.sub(r"[\W\d_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", stem)).lower()
    kinds = {"set point": SET_POINTS, "disturbance": SURROUNDINGS, "input": COMMANDS}
    for role, form in kinds.items():
        if re.search(form, words):
            return role
    if re.search(READINGS, words) or re.search(READ_IN, unit_of(name)):
        return "state"  # so a heater's temperature is not taken for the heater
    return "input" if re.search(ACTUATORS, words) else ""


def aligned(columns: dict[int, Array], rows: int | None = MOST_ROWS) -> dict[int, Array]:
    """Of one length, with each gap holding the value before it, and thinned to so many rows."""
    table = pd.DataFrame({i: pd.Series(x) for i, x in columns.items()}).ffill().bfill()
    table = table.iloc[:: len(table) // rows + 1 if rows else 1]
    return {i: table[i].to_numpy(float) for i in columns}


def _derived(names: Sequence[str], signals: dict[int, Array]) -> dict[int, Guess]:
    """A copy of an earlier column, in any unit, or the product of two, as a power is."""

    def residual(y: Array, x: Array) -> float:
        return unexplained(y, np.c_[x, np.ones(len(x))]) / float(y.var())

    found: dict[int, Guess] = {}
    for i, j in combinations(signals, 2) if min(map(len, signals.values()), default=0) > 20 else ():
        if j not in found and residual(signals[j], signals[i]) < DERIVED**2:
            found[j] = Guess("unused", "sure", f"it is a copy of {bare(names[i])}")
    for i, j, k in permutations(signals.keys() - found, 3):
        y, a, b = signals[k], signals[i], signals[j]
        alone = min(residual(y, a), residual(y, b)) if residual(y, a * b) < DERIVED else 0.0
        if len(y) > 20 and residual(y, a * b) < alone / 100 and not found.keys() & {i, j, k}:
            found[k] = Guess("unused", "sure", f"it is {bare(names[i])} times {bare(names[j])}")
    return found


def _set_points(
    names: Sequence[str], named: dict[int, str], signals: dict[int, Array]
) -> dict[int, Guess]:
    """A column that holds still, and that another comes to. Of only two, it is the input."""
    found = {}
    for i, r in signals.items():
        plain = not named[i] or named[i] == "state"
        stands = np.mean(np.diff(r) == 0) > 0.9 and len(signals) > 2
        if named[i] == "set point" or (plain and stands):
            std = np.mean(np.abs(r - r.mean()))
            others = [j for j in signals if j != i and named[j] not in ("set point", "input")]
            gaps = {j: np.median(np.abs(signals[j] - r)) / std for j in others}
            j = min(gaps, key=gaps.__getitem__, default=None)
            if j is None or gaps[j] > FOLLOWS:
                continue
            if not plain or any(_kicked(signals[k], r) for k in signals.keys() - {i, j}):
                why = f"{bare(names[j])} follows it"
                found[i] = Guess("set point", "likely" if plain else "sure", why, j)
    return found


def _kicked(u: Array, r: Array) -> bool:
    """Whether u moves far more than it usually does just as r changes, as a controller's output."""
    moves, changes = np.abs(u[2:] - u[:-2]), np.diff(r)[:-1] != 0
    return bool(changes.any() and np.median(moves[changes]) > 2 * np.mean(moves))


def _pull(cause: Array, effect: Array, command: bool) -> float:
    """How plainly the one drives the other, from 0 to 2. A named command need not step."""
    if lead([cause], [effect]) < LEADS:
        return 0.0
    score = drives([cause], [effect])
    return float(np.clip(score + (command and score > 0), 0, 2))


def _weighed(named: str, leads: float, follows: float, steps: bool) -> Guess:
    """The name decides, unless the data say the opposite beyond doubt."""
    seen = (
        "" if max(leads, follows) < 0.3 else "input" if follows < min(leads / 2, 0.7) else "state"
    )
    told = {"input": "others follow it", "state": "it follows another", "": ""}[seen]
    if named == "disturbance" and follows <= PLAIN:
        return Guess(named, "likely", "by its name, nothing here sets it")
    if seen == "input" and not steps and named != "input" and follows > 0:
        seen, told = "state", "it follows another"
    elif seen == "input" and not steps and named != "input":
        return Guess("disturbance", "unsure", "others follow it, but it never steps")
    if named == seen:
        why = f"by its name, and {told}" if seen else "neither its name nor the data tell"
        return Guess(seen or "state", "sure" if seen else "unsure", why, driven=follows)
    if not seen:
        return Guess(named, "likely", "by its name")
    if not named:
        return Guess(seen, "likely", told, driven=follows)
    if (leads if seen == "input" else follows) > PLAIN:
        return Guess(seen, "unsure", f"{told}, in spite of its name", driven=follows)
    return Guess(named, "unsure", f"by its name, although {told}")


def _completed(
    found: dict[int, Guess], named: dict[int, str], signals: dict[int, Array]
) -> dict[int, Guess]:
    """There must be a state and, if two columns move, an input. States that nothing moves go."""

    def having(role: str) -> list[int]:
        return [i for i in sorted(signals) if found[i].role == role]

    followed = [one.of for one in found.values() if one.of is not None]
    found |= {i: Guess("state", "sure", "it follows its set point", driven=3.0) for i in followed}
    spare = having("disturbance") or having("state") * (len(having("state")) > 1)
    if not having("input") and (spare := spare or having("set point")):
        i = max(spare, key=lambda i: (named[i] != "disturbance", np.mean(np.diff(signals[i]) == 0)))
        found[i] = Guess("input", "unsure", "no other column can be")
    if not having("state") and signals:
        i = min(signals, key=lambda i: np.mean(np.diff(signals[i]) == 0))
        found[i] = Guess("state", "unsure", "no other column can be")
    if any(found[i].driven > 1 and len(signals[i]) >= FEWEST_ROWS for i in having("state")):
        idle = [i for i in having("state") if not found[i].driven]
        found |= {i: Guess("unused", "unsure", "no input seems to move it") for i in idle}
    return found
