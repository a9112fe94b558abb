"""The code in the manual's pages."""

import re

from tests.helpers.paths import ROOT

DOCS = ROOT / "docs"


def blocks(page, language):
    text = page.read_text("utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
