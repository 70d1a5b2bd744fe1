"""The names of variables on an axis, in whatever script they are written."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ivboot._result.text.tables import printable
from ivboot._runtime.wording import warn

if TYPE_CHECKING:
    from matplotlib.axis import Axis


def literal(text: str) -> str:
    """Text that matplotlib does not take for mathematics."""
    return printable(text).replace("$", r"\$")


def label_axis(axis: Axis, text: str) -> None:
    """Set a label that is not taken for mathematics. Other installed fonts supply what its own font lacks."""
    from matplotlib.font_manager import findfont

    shown = literal(text)
    missing = set(shown) - _letters_in(findfont(axis.label.get_fontproperties()), set(shown))
    if missing:
        families, missing = _fonts_for(missing)
        axis.label.set_fontfamily([*axis.label.get_fontfamily(), *families])
    if missing:
        warn(
            f'No font that matplotlib knows has all the letters of "{printable(text)}", so the plot shows '
            "their codes. Rename the column, or install such a font and delete matplotlib's cache."
        )
    axis.set_label_text("".join(ascii(letter)[1:-1] if letter in missing else letter for letter in shown))


def _fonts_for(letters: set[str]) -> tuple[list[str], set[str]]:
    """A few families of fonts that have these letters between them, and the letters that no font has."""
    from matplotlib.font_manager import fontManager

    # The font of last resort claims every letter, and draws each as a box.
    fonts = [font for font in fontManager.ttflist if "LastResort" not in font.name.replace(" ", "")]
    offers = [(font, _letters_in(font.fname, letters)) for font in fonts if font.style == "normal"]
    offers.sort(key=lambda offer: (-len(offer[1]), offer[0].weight != 400, offer[0].name))
    families = []
    for font, offered in offers:
        if offered & letters:
            families.append(font.name)
            letters = letters - offered
    return families, letters


def _letters_in(font_file: str, letters: set[str]) -> set[str]:
    from matplotlib.font_manager import get_font

    try:
        font = get_font(font_file)
    except (OSError, RuntimeError):  # matplotlib's list of fonts can name one that was removed
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}
