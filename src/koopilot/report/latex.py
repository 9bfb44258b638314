"""A comparison's table for a paper. It needs the booktabs package, and a user's text stays text."""

import math
import re
from typing import Any

import pandas as pd

from koopilot.report.pages import figure

MARK = "% Written by koopilot-compare, which replaces it."
SYMBOLS = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "\n": " ", "°": r"\textdegree{}", "²": r"\textsuperscript{2}",
} | {sign: f"\\{sign}" for sign in "&%$#_{}"}  # fmt: skip


def table(summary: pd.DataFrame) -> str:
    header = r"Method & Pass & Mean (95\% interval) & Less the baseline's (95\% interval) \\"
    lines = [MARK, r"\begin{tabular}{lrll}", r"\toprule", header]
    for keys, rows in summary[summary["runs"] > 0].groupby(["system", "task", "test"]):
        first = rows.iloc[0]
        unit = f" ({first.compared_unit})" if first.compared_unit else ""
        title = f"{', '.join(filter(None, keys))}: {first.compared.replace('_', ' ')}{unit}"
        lines += [r"\midrule", rf"\multicolumn{{4}}{{l}}{{\emph{{{text(title)}}}}} \\"]
        for row in rows.sort_values("mean").to_dict("records"):
            against = _interval(row, "difference") if row["baseline"] else ""
            against = "baseline" if row["method"] in set(rows["baseline"]) else against
            cells = text(row["method"]), f"{row['passed']}/{row['runs']}", _interval(row, "mean")
            lines.append("{}" + " & ".join([*cells, against]) + r" \\")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def text(words: str) -> str:
    return "".join(SYMBOLS.get(letter, letter) for letter in words)


def _interval(row: dict[Any, Any], name: str) -> str:
    middle, low, high = (_number(row[f"{name}{end}"]) for end in ("", "_low", "_high"))
    return middle if math.isnan(row[f"{name}_low"]) else f"{middle} ({low} to {high})"


def _number(value: float) -> str:
    if math.isnan(value):
        return "--"
    digits = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", figure(value).replace(",", ""))
    return "$" + digits.replace("∞", r"\infty") + "$"
