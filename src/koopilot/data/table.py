"""A table of named columns, as every file format gives it, and how a column is found in one."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field

import pandas as pd

from koopilot import checks
from koopilot.errors import DataError

Column = str | int
FORMULA = r"[\s']*[=+\-@]|[\t\r]"
UNIT = re.compile(
    r"\s*[(\[]\s*(?!\d+\s*[)\]]$)([^\[\]]*?)\s*[)\]]$"
)  # but not an index, as in xyz[2]


@dataclass(frozen=True)
class Table:
    """
    source: the file, and the sheet or run in it, for messages.
    names: without a header, the positions. `aliases` holds other rows of names.
    columns: cells as text or as numbers, indexed by line. None stands for one that was not read.
    notices: what was left out or guessed.
    """

    source: str
    names: list[str]
    columns: list[pd.Series | None]
    aliases: list[list[str]] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def cells(self, position: int) -> pd.Series:
        column = self.columns[position]
        assert column is not None
        return column

    def find(self, column: Column) -> list[tuple[int, str]]:
        """A column's position and name: by position, by name, or without case, spacing and unit.

        An exact name always wins. Failing that, the name of a matrix stands for all its columns.
        """
        if not isinstance(column, str):
            if not -len(self.names) <= column < len(self.names):
                raise DataError(
                    f"{self.source} has {len(self.names)} columns, counted from 0: no {column}."
                )
            return [(column % len(self.names), self.names[column])]
        for same in (str.__eq__, _in_matrix, _same_folded, _same_but_for_a_unit):
            for names in (self.names, *self.aliases):
                found = [(i, name) for i, name in enumerate(names) if name and same(column, name)]
                if len(found) > 1 and same is not _in_matrix:
                    shown = ", ".join(f"{i} ({name!r})" for i, name in found)
                    raise DataError(
                        f"In {self.source}, columns {shown} all match {column!r}. Give a position."
                    )
                if found:
                    return [(i, self._with_unit(i, name)) for i, name in found]
        raise NoSuchColumn(
            f"{self.source} has no column {column!r}. {checks.suggest(column, self.names[:60])}"
        )

    def has(self, column: Column) -> bool:
        try:
            return bool(self.find(column))
        except DataError:
            return False

    def _with_unit(self, position: int, name: str) -> str:
        own = self.names[position]
        if folded(name).lstrip("#%/") == folded(bare(own)):
            return own
        return name if unit_of(name) or not unit_of(own) else f"{name} ({unit_of(own)})"


class NoSuchColumn(DataError):
    pass


Wanted = Callable[[Table], list[int]]  # the positions that will be asked for


def unit_of(name: str) -> str:
    return found[1] if (found := UNIT.search(name)) else ""


def bare(name: str) -> str:
    return UNIT.sub("", name)


def with_unit(value: float, name: str) -> str:
    """A value of the column with this name, as in "21.5 °C"."""
    return f"{float(f'{value:.3g}'):g} {unit_of(name)}".rstrip()


def as_text(cell: object) -> object:
    """So that a spreadsheet does not run it as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(FORMULA, cell) else cell


def folded(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _in_matrix(asked: str, name: str) -> bool:
    return re.fullmatch(re.escape(asked) + r"\.\d+", name) is not None


def _same_folded(asked: str, name: str) -> bool:
    return folded(bare(asked)) == folded(bare(name)) and folded(unit_of(asked)) == folded(
        unit_of(name)
    )


def _same_but_for_a_unit(asked: str, name: str) -> bool:
    """Only one of the two may have a unit: 'y (mm)' is not 'y (m)'."""
    stem = re.sub(r"[(\[]\d+[)\]]$", "", bare(name))
    return not (unit_of(asked) and unit_of(name)) and folded(bare(asked)) in (
        folded(bare(name)),
        folded(stem),
    )
