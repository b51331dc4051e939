"""Names in scripts that matplotlib's own font lacks, such as Chinese, in another installed font that has them."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

from pysem.errors import warn
from pysem.runtime.extras import optional

_LAST_RESORTS = ("Last Resort", "LastResort", "Adobe Blank")  # these have a box, or nothing, for every character


def _manager() -> Any:
    return optional("matplotlib.font_manager", "plot", "A plot")


@cache
def _characters(path: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):
        return frozenset(_manager().get_font(path).get_charmap())
    return frozenset()


@cache
def _installed() -> list[Any]:
    """Upright ones, sans-serif first. Those that were installed since matplotlib last looked are added."""
    fonts = _manager().fontManager
    for path in set(_manager().findSystemFonts()) - {font.fname for font in fonts.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            fonts.addfont(path)
    usable = [font for font in fonts.ttflist if font.style == "normal" and not font.name.startswith(_LAST_RESORTS)]
    return sorted(usable, key=lambda font: ("Serif" in font.name, font.weight not in (400, "normal"), font.name))


def with_fallback_fonts(texts: Sequence[Any]) -> None:
    """For matplotlib's Text objects."""
    unseen = set[int]()
    for text in (text for text in texts if not text.get_text().isascii()):
        lacking = {ord(sign) for sign in text.get_text() if sign.isprintable()}
        lacking -= _characters(str(_manager().findfont(text.get_fontproperties())))
        families = list(text.get_fontfamily())
        for font in _installed() if lacking else ():
            if not lacking.isdisjoint(_characters(font.fname)):
                families.append(font.name)
                if not (lacking := lacking - _characters(font.fname)):
                    break
        text.set_fontfamily(families)
        unseen |= lacking
    if unseen:
        warn(
            f"No installed font has {''.join(map(chr, sorted(unseen)[:8]))!r}, so the plot shows boxes there. Install "
            "one for that script, such as Noto Sans."
        )
