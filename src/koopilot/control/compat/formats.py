"""The settings of a controller file of any format."""

from typing import Any

from koopilot.control.settings import Settings
from koopilot.control.specification import Specification
from koopilot.control.tuning import fixed

SINCE_FORMAT_3: dict[str, Any] = {"nominal": None, "splits": []}


def stored_settings(header: dict[str, Any], spec: Specification) -> Settings:
    """Format 1 holds none, as they were always the same. Format 2 knows of no reference."""
    if header["format_version"] == 1:
        return fixed.settings(spec)
    return Settings.restored(SINCE_FORMAT_3 | header["settings"])
