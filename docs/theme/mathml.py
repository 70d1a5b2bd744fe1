"""An MkDocs hook that typesets formulas as MathML while the site is built.

Browsers draw MathML themselves, so a page needs no script and no network. The extension `arithmatex` finds
the formulas between dollar signs, and this hook replaces what it leaves.
"""

import html
import re

from math_core import LatexError, LatexToMathML
from mkdocs.exceptions import PluginError
from mkdocs.structure.pages import Page

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>([.,;:)]*)', re.DOTALL)
PRIME = "\\text{\N{PRIME}}"


def on_page_content(content: str, *, page: Page, **_: object) -> str:
    """Return the page with MathML for each formula. One that cannot be read fails the build."""
    converter = LatexToMathML(fancy_error=False)

    def typeset(match: re.Match[str]) -> str:
        latex, displayed = html.unescape(match[2]), match[1] == "div"
        try:
            # A font's prime is raised already. As a superscript, Chromium makes it too small to read.
            mathml = converter.convert_with_local_state(latex.replace("'", PRIME), displaystyle=displayed)
        except LatexError as error:
            raise PluginError(f"{page.file.src_uri}: cannot typeset {latex!r}: {error}") from error
        kind = "formula" if displayed else "inline-formula"
        return f'<{match[1]} class="{kind}">{mathml}{match[3]}</{match[1]}>'

    return FORMULA.sub(typeset, content)
