"""Tables with one row for each tag and time, as historians export them."""

import pandas as pd

from koopilot.data.cells import is_value
from koopilot.data.table import Column, Table, bare, folded
from koopilot.errors import DataError

VALUE_NAMES = ("value", "val", "reading", "measurement", "data")


def widened(table: Table, asked: list[Column], time: Column | None) -> Table:
    """With a column for each tag, if the names asked for are tags. Otherwise the same table."""
    lacking = [name for name in asked if isinstance(name, str) and not table.has(name)]
    if not lacking or any(column is None for column in table.columns):
        return table
    for i in tag_columns(table):
        tags = list(table.cells(i).astype(str).unique())
        if Table("", tags, []).has(lacking[0]):
            return pivoted(table, i, time)
    return table


def tag_columns(table: Table) -> list[int]:
    """Those of a few names that take turns."""
    found = []
    for i, cells in enumerate(table.columns):
        if cells is not None and cells.dtype.kind not in "biufmM" and len(cells):
            words = cells.astype(str).unique()
            if 1 < len(words) <= len(cells) / 2 and not any(map(is_value, words[:50])):
                found.append(i)
    return found


def pivoted(table: Table, tags: int, time: Column | None) -> Table:
    others = [
        i for i in range(len(table.names)) if i != tags and is_value(str(table.cells(i).iloc[0]))
    ]
    named = [i for i in others if folded(bare(table.names[i])) in VALUE_NAMES]
    clock = (
        table.find(time)[0][0]
        if time is not None
        else next((i for i in others if i not in named), tags)
    )
    values = named or [i for i in others if i != clock]
    if len(values) != 1 or clock == tags:
        raise DataError(
            f"{table.source} has one row for each tag, but which columns hold the time and the "
            "value is unclear. Give `time`, and call the other one 'value'."
        )
    stamp, tag, value = (table.cells(i) for i in (clock, tags, values[0]))
    long = pd.DataFrame({"stamp": stamp, "tag": tag.astype(str), "value": value})[tag != ""]
    long["repeat"] = long.groupby(["stamp", "tag"]).cumcount()  # a coarse clock repeats its stamps
    long["row"] = long.index.to_series().groupby([long["stamp"], long["repeat"]]).transform("first")
    wide = long.pivot(index="row", columns="tag", values="value")[list(long["tag"].unique())]
    columns = [stamp[wide.index], *(cells for _, cells in wide.items())]
    notice = (
        f"{table.source} has one row for each tag, "
        f"so each name in {table.names[tags]!r} is made a column."
    )
    return Table(
        table.source,
        [table.names[clock], *wide.columns],
        list(columns),
        notices=[*table.notices, notice],
    )
