"""Finding the table in a grid of text: among titles, settings, notes, summaries and stray lines."""

import re
from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd

from koopilot.data.cells import MISSING, is_value
from koopilot.data.table import Table, unit_of
from koopilot.errors import DataError

Grid = list[list[str]]  # row i is line i + 1
Rows = dict[int, list[str]]  # by line
SAMPLED = 2000  # rows that the table's shape is judged by
SUMMARY = re.compile(
    r"(?i)(mean|average|avg|median|min(imum)?|max(imum)?|sum|total|count|std|stdev|rms)\b.*"
)
UNITS = re.compile(
    r"[(\[].*[)\]]|-|%|[°º]\w?|[mkMµμun]?(s|V|A|W|m|g|N|Pa|Hz|bar|[lL]|Nm|rad|K)"
    r"([/·* ]\w+\^?[\d²³]?)*"
    r"|(?i:(milli|micro|nano)?(sec(ond)?|volt|amp(ere)?)s?|min(utes?)?|h(ours?)?|days?"
    r"|deg\w*|rpm|psi|[mµu]sec)"
)


def from_grid(grid: Grid, source: str, fixed: bool = False) -> Table:
    """`fixed` says that a cell cannot have slipped sideways, as in a spreadsheet."""
    rows = {line: _trimmed(row) for line, row in enumerate(grid, 1) if any(row)}
    plain = {line: row for line, row in rows.items() if not _is_comment(row[0])}
    valued = [row for row in plain.values() if any(map(is_value, row))]
    if not valued:
        raise DataError(f"{source} holds no rows of numbers.")
    sample = valued[len(valued) // 3 :: max(len(valued) // SAMPLED, 1)]  # past any preamble
    width = Counter(map(len, sample)).most_common(1)[0][0]
    counts = Counter(i for row in sample for i, cell in enumerate(row) if is_value(cell))
    core = sorted(i for i, count in counts.items() if count > 0.6 * max(counts.values()))

    samples = [line for line, row in plain.items() if _is_sample(row, core)]
    if not samples:
        raise DataError(f"{source} holds no rows of numbers.")
    shifted = [] if fixed else _over_row_names(rows, plain, samples, source)
    first, header, notices = _top(rows, samples, core, width, source)
    notices += shifted
    end = samples[-1]
    data = _body(
        {line: plain.get(line) or row for line, row in rows.items() if first <= line <= end},
        plain,
        header,
        core,
        source,
        notices,
    )
    if below := [line for line in plain if line > end]:
        notices.append(_left_out(source, below, rows, "after the table"))

    width = max(width, *map(len, header)) if header else max(width, len(data[first]))
    _check_beside(data, width, fixed, source, notices)
    _check_kinds_of_line(
        data, any(not any(map(is_value, _at(row, core))) for row in header), source
    )
    names, aliases = _names(header, core, width)
    cells = np.array([(row + [""] * width)[:width] for row in data.values()], object)
    return Table(
        source, names, [pd.Series(c, list(data), object) for c in cells.T], aliases, notices
    )


def _over_row_names(rows: Rows, plain: Rows, samples: list[int], source: str) -> list[str]:
    """R leaves the column of row names out of the header. If so, the header is moved along."""
    line, below = min(plain), [rows[n] for n in samples[:SAMPLED]]
    names, labels = rows[line], [row[0] for row in below]
    if any(map(is_value, names)) or any(len(row) != len(names) + 1 for row in below):
        return []
    counted = labels == [str(k + 1) for k in range(len(labels))]
    if not counted and (any(map(is_value, labels)) or len(set(labels)) < len(labels)):
        return []
    rows[line] = plain[line] = ["", *names]
    return [f"{source}: the header is one name short, so the first column is taken for row names."]


def _top(
    rows: Rows, samples: list[int], core: list[int], width: int, source: str
) -> tuple[int, Grid, list[str]]:
    """The table's first line, and the rows of its header."""

    def is_wide(row: list[str]) -> bool:
        return (
            len(row) >= min(width, core[-1] + 1) and sum(map(bool, _at(row, core))) >= len(core) / 2
        )

    def is_worded(row: list[str]) -> bool:
        return is_wide(row) and not any(map(is_value, _at(row, core))) and not _is_blank(row, core)

    # Numbers in a preamble do not start the table: it starts where most of its columns are filled.
    first = next((line for line in samples if len(rows[line]) > core[-1]), samples[0])
    early = [
        line
        for line, row in rows.items()
        if line < samples[min(3, len(samples) // 4)] and is_worded(row)
    ]
    if early:  # rows between a header of words and the clean data are data too, however dirty
        later = (line for line, row in rows.items() if line > early[-1] and not _is_comment(row[0]))
        first = next(
            line
            for line in later
            if line in samples[:8] or (is_wide(rows[line]) and any(map(is_value, rows[line])))
        )
    above = [line for line, row in rows.items() if line < first and is_wide(row)]
    if not early and not above and (rest := _numbered_header(rows, samples, first)) is not None:
        guess = (
            "a header"
            if rest
            else "a sample, though it may be a header. If it is, give rows=[1, null]"
        )
        return (
            samples[int(rest)],
            [rows[first]] * rest,
            [f"{source}: the first row, {','.join(rows[first])}, is taken for {guess}."],
        )
    if not early and above and len(rows[above[-1]]) > width:  # neither names nor a sample
        return first, [], [_left_out(source, above, rows, "above the table")]
    block = [early[-1]] if early else above[-1:]
    while block and len(block) < 4 and block[0] - 1 in above:
        block.insert(0, block[0] - 1)
    return first, [rows[line] for line in block], []


def _numbered_header(rows: Rows, samples: list[int], first: int) -> bool | None:
    """Whether a first row 0, 1, 2... is pandas' header. None if there is no such row."""
    cells = rows[first][not rows[first][0] :]
    if (
        len(cells) < 2
        or cells != list(map(str, range(len(cells))))
        or len(samples) < 3
        or samples[0] != first
    ):
        return None
    below = (cell for line in samples[1:200] for cell in rows[line][-len(cells) :])
    return not rows[first][0] or not any(cell.lstrip("-").isdigit() for cell in below)


def _body(
    rows: Rows, plain: Rows, header: Grid, core: list[int], source: str, notices: list[str]
) -> Rows:
    """The samples. A header that comes again, with whatever surrounds it, starts a new run."""
    data: Rows = {}
    waiting, stray = list[int](), list[int]()
    for line, row in rows.items():
        if line not in plain and row not in header:
            continue
        if not _is_sample(row, core) and not _is_blank(row, core):
            waiting.append(line)
            continue
        if any(rows[other] in header for other in waiting):
            data[waiting[0]] = []
        else:
            for other in waiting:
                cells = rows[other]
                if SUMMARY.fullmatch(cells[0]) or not any(map(is_value, _at(cells, core))):
                    stray.append(other)
                    if len(cells) > core[-1] and not SUMMARY.fullmatch(cells[0]):
                        data[other] = []  # it may stand where a sample should
                else:
                    data[other] = cells
        data[line], waiting = row, []
    if stray:
        notices.append(_left_out(source, stray, rows, "among the samples"))
    return data


def _check_beside(data: Rows, width: int, fixed: bool, source: str, notices: list[str]) -> None:
    """Cells past the table's edge are notes, unless a number may have shifted its row."""
    beside = [line for line, row in data.items() if len(row) > width]
    for line in beside if not fixed else ():
        if is_value(data[line][width]):
            raise DataError(
                f"{source}, line {line}: {len(data[line])} cells, where the table has {width} "
                "columns. Is the delimiter also the decimal mark?"
            )
    if beside:
        notices.append(
            f"{source}: notes beside the table are left out, the first on line {beside[0]}."
        )


def _check_kinds_of_line(data: Rows, headed: bool, source: str) -> None:
    kinds = [row[0] for row in list(data.values())[:SAMPLED] if row]
    if headed or not all(
        re.fullmatch(r"\$?[A-Za-z]\w*", kind) and kind.lower() not in MISSING for kind in kinds
    ):
        return
    if 1 < len(set(kinds)) <= len(kinds) / 3 and sum(a != b for a, b in pairwise(kinds)) > 2 * len(
        set(kinds)
    ):
        raise DataError(
            f"{source} mixes lines of several kinds ({', '.join(dict.fromkeys(kinds))}), "
            "whose columns "
            "mean different things. Save the lines of one kind in a file of their own."
        )


def _names(header: Grid, core: list[int], width: int) -> tuple[list[str], Grid]:
    """The last row that is not one of units names the columns. The others are aliases."""
    padded = [(row + [""] * width)[:width] for row in header]
    rows = [[re.sub(r"^(#|%(?=.)|//)\s*", "", name) for name in row] for row in padded]
    units = next((row for row in rows[:0:-1] if _is_units(row, core)), [""] * width)
    named = next((row for row in rows[::-1] if row is not units), [""] * width)
    names = []
    for i, (name, unit) in enumerate(zip(named, units, strict=True)):
        unit = unit.strip("()[] ")
        known = name and unit not in ("", "-") and not is_value(unit) and not unit_of(name)
        names.append(f"{name} ({unit})" if known else name or str(i))
    return names, [*rows[::-1], *padded[::-1]]


def _left_out(source: str, lines: list[int], rows: Rows, where: str) -> str:
    example = ",".join(rows[lines[0]])[:40]
    return (
        f"{source}: {len(lines)} line(s) {where} are not samples and are left out, "
        f"first line {lines[0]}, {example!r}."
    )


def _at(row: list[str], columns: list[int]) -> list[str]:
    return [row[i] if i < len(row) else "" for i in columns]


def _is_sample(row: list[str], core: list[int]) -> bool:
    cells = [cell for cell in _at(row, core) if cell.lower() not in MISSING]
    return bool(cells) and all(map(is_value, cells))


def _is_blank(row: list[str], core: list[int]) -> bool:
    """A sample of which every value is missing, as opposed to a line of text."""
    cells = _at(row, core)
    return all(cell.lower() in MISSING for cell in cells) and (
        any(cells) or len(row) > core[-1] or is_value(row[0])
    )


def _is_comment(cell: str) -> bool:
    return cell.startswith(("#", "%", "//")) and cell.lower() not in MISSING


def _is_units(row: list[str], core: list[int]) -> bool:
    cells = [cell for cell in _at(row, core) if cell]
    return bool(cells) and sum(bool(UNITS.fullmatch(cell)) for cell in cells) >= len(cells) / 2


def _trimmed(row: list[str]) -> list[str]:
    return row if row[-1] else row[: max(i for i, cell in enumerate(row) if cell) + 1]
