"""Compare names as people write them."""

import re
import unicodedata
from collections.abc import Sequence

_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")


def tidy(name: str) -> str:
    """A name without the invisible differences that editors leave."""
    name = _SPACE.sub(" ", name).replace("\ufeff", "").replace("\u200b", "")
    return unicodedata.normalize("NFC", name.strip())


def loose(name: str) -> str:
    """The name in lower case, with one space between its words."""
    return re.sub(r"[\s_]+", " ", tidy(name)).casefold()


def find(header: Sequence[str], name: str) -> list[int]:
    """The columns of exactly this name, or else those of nearly this name."""
    near = [i for i, cell in enumerate(header) if loose(cell) == loose(name)]
    return [i for i in near if tidy(header[i]) == name] or near
