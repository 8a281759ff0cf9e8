"""A MkDocs hook that turns formulas, as GitHub writes them, into MathML.

Browsers draw MathML themselves, so the site needs no script and no network.
"""

import html
import logging
import re

from latex2mathml.converter import convert

BLOCK = re.compile(r"^```math\n(.*?)\n```", re.MULTILINE | re.DOTALL)
PROTECTED = re.compile(r"\$`([^`]+)`\$")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
log = logging.getLogger("mkdocs.hooks.mathml")


def on_page_markdown(markdown, **_):
    """Into the forms that the extension arithmatex finds."""
    return PROTECTED.sub(r"$\1$", BLOCK.sub(r"$$\1$$", markdown))


def on_page_content(content, page, **_):
    def drawn(match):
        tag, latex = match[1], html.unescape(match[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        for command in re.findall(r"\\[a-zA-Z]+", mathml):  # it passes on what it does not know
            log.warning("%s: cannot draw %s in %s", page.file.src_uri, command, latex)
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    content = FORMULA.sub(drawn, content)
    if "$$" in content:
        log.warning("%s: a math block needs a blank line before and after it", page.file.src_uri)
    return content
