"""CSV files in which a user's text stays text when a spreadsheet opens them."""

import re
from pathlib import Path

import pandas as pd

from koopilot.data.table import FORMULA, as_text


def to_csv(table: pd.DataFrame) -> str:
    safe = table.rename(columns=as_text)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(as_text)
    return safe.to_csv(index=False, float_format="%.10g")


def read_csv(path: Path) -> pd.DataFrame:
    return pd.read_csv(path).rename(columns=lambda name: re.sub(f"^'(?={FORMULA})", "", name))
