"""What the HTML pages share. They hold their own figures, and a user's text stays text."""

import math
import re
from pathlib import Path
from typing import Any

import jinja2


def render(template: str, **values: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True
    )
    templates.filters["figure"] = figure
    templates.filters["words"] = words
    return templates.get_template(template).render(values)


def words(metric: str) -> str:
    """Without the number of its output, which a heading names."""
    text = re.sub(r"_x\d+$", "", metric).replace("_", " ")
    return re.sub(r"\brmse?\b", lambda found: found[0].upper(), text)


def figure(value: Any, digits: int = 3) -> str:
    if not isinstance(value, int | float) or math.isnan(value):
        return "–"
    if 10**digits <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}".replace("inf", "∞")
