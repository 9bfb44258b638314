"""Standard output and error, made to take any text."""

import io
import sys


def take_any_text() -> None:
    """Redirected on Windows they are cp1252, which has no arrow. What it lacks becomes a "?"."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
