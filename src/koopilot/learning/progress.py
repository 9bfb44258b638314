"""What a fit is doing, on a terminal, once it has lasted two seconds."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_BAR: ContextVar[tqdm | None] = ContextVar("bar", default=None)


@contextmanager
def shown() -> Iterator[None]:
    shape = "  · fitting, {elapsed}: {n} models tried, last a {desc}"
    with tqdm(delay=2, disable=None, leave=False, bar_format=shape, miniters=1) as bar:
        token = _BAR.set(bar)
        try:
            yield
        finally:
            _BAR.reset(token)


def step(what: str) -> None:
    if (bar := _BAR.get()) is not None:
        bar.set_description_str(what, refresh=False)
        bar.update()
