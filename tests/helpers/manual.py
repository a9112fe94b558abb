"""The code in the manual's pages."""

import re

from tests.helpers.paths import ROOT

DOCS = ROOT / "docs"


def blocks(page, language, section=None):
    text = page.read_text("utf-8")
    if section is not None:
        text = text.split(f"\n## {section}\n")[1].split("\n## ")[0]
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
