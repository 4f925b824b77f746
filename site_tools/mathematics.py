"""A MkDocs hook that typesets formulas as MathML, so that the site needs no script and no network."""

import html
import re

from latex2mathml.converter import convert

# As the extension pymdownx.arithmatex marks them.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def typeset(match: re.Match) -> str:
    tag, latex = match.groups()
    mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
    if "\\" in mathml:
        raise ValueError(f"this formula has a command that cannot be typeset: {latex}")
    return f'<{tag} class="arithmatex">{mathml}</{tag}>'


def on_page_content(content: str, **_: object) -> str:
    return FORMULA.sub(typeset, content)
