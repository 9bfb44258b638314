"""Fonts for names that Matplotlib's own cannot draw, such as Chinese or Japanese ones."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

import matplotlib
from matplotlib import font_manager

log = logging.getLogger(__name__)
USUAL = "DejaVu Sans"


@contextmanager
def able_to_show(text: str) -> Iterator[None]:
    fallbacks = [] if text.isascii() else _fallbacks(frozenset(filter(str.isprintable, text)))
    with matplotlib.rc_context({"font.family": [USUAL, *fallbacks]}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # said once below, and plainly
        yield


@cache
def _fallbacks(characters: frozenset[str]) -> list[str]:
    families, lacking = [], _lacking(font_manager.findfont(USUAL), characters)
    for file in sorted(font_manager.findSystemFonts()) if lacking else ():
        with suppress(OSError, RuntimeError):  # a font that FreeType cannot read
            if (rest := _lacking(file, lacking)) != lacking:
                font_manager.fontManager.addfont(file)
                families.append(font_manager.get_font(file).family_name)
                lacking = rest
    if lacking:
        log.warning(
            "No installed font has %s, so the figures show boxes there. Install one that "
            "does, such as Noto Sans CJK.",
            " ".join(sorted(lacking)),
        )
    return families


def _lacking(file: str, characters: frozenset[str]) -> frozenset[str]:
    font = font_manager.get_font(file)
    return frozenset(c for c in characters if not font.get_char_index(ord(c)))
