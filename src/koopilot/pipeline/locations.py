"""Where a store is: its URI, what may be shown of that, and its files after a move."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.parse import quote, unquote, urlparse
from urllib.request import url2pathname

CREDENTIALS = re.compile(r"(?<=//)[^/].*@")  # to the last @, since a password may hold one


def sqlite_uri(file: Path) -> str:
    from sqlalchemy.engine import make_url

    # SQLAlchemy decodes the path from version 2.1 on.
    plain = f"sqlite:///{file}"
    return plain if make_url(plain).database == str(file) else f"sqlite:///{quote(str(file))}"


def database(uri: str) -> Path | None:
    """The file of a SQLite URI, as SQLAlchemy will open it."""
    from sqlalchemy.engine import make_url

    if not uri.startswith("sqlite:///"):
        return None
    return Path(make_url(uri).database or "").resolve()


def without_secrets(uri: str) -> str:
    return re.sub(r"(?i)(password|token|pwd)=[^&]*", r"\1=...", CREDENTIALS.sub("", uri))


def scrubbed(message: str, uri: str) -> str:
    """Without the password of that URI, or any piece that a parser has cut from it."""
    message = message.replace(uri, without_secrets(uri))
    password = found[0][:-1].partition(":")[2] if (found := CREDENTIALS.search(uri)) else ""
    pieces = {password, unquote(password), quote(password, safe=""), *re.split(r"[@/?#]", password)}
    for piece in sorted(filter(None, pieces), key=len, reverse=True):
        message = re.sub(rf"(?<!\w){re.escape(piece)}(?!\w)", "...", message, flags=re.I)
    return message


def follow_move(file: Path) -> None:
    """MLflow records absolute paths. If the store and its artifacts have moved, put them right.

    An experiment is followed if it keeps its files in a folder called `artifacts`, as ours do, and
    its runs' files are now beside the database.
    """
    home = file.parent / "artifacts"
    with closing(sqlite3.connect(file, timeout=30)) as store, store:
        elsewhere = store.execute(
            "SELECT experiment_id, artifact_location FROM experiments "
            "WHERE artifact_location LIKE 'file://%/artifacts' AND artifact_location != ?",
            [home.as_uri()],
        )
        for experiment, old in elsewhere.fetchall():
            runs = store.execute("SELECT run_uuid FROM runs WHERE experiment_id = ?", [experiment])
            here = [(home / run).exists() for (run,) in runs]
            before = Path(url2pathname(urlparse(old).path))
            if not any(here) and before.parent.exists():
                continue
            store.execute(
                "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                [home.as_uri(), experiment],
            )
            store.execute(
                "UPDATE runs SET artifact_uri = ? || '/' || run_uuid || '/artifacts' WHERE "
                "experiment_id = ?",
                [home.as_uri(), experiment],
            )
            store.execute(
                "UPDATE tags SET value = :new || substr(value, length(:old) + 1) "
                "WHERE key = 'folder' AND substr(value, 1, length(:old)) = :old",
                {"old": f"{before.parent}/", "new": f"{file.parent}/"},
            )
