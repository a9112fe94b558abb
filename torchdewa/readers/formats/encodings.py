"""Find the encoding of a table that does not mark it."""

import re
import warnings
from pathlib import Path

import charset_normalizer

_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp1250", "gbk", "cp932", "cp949", "cp950"]
_MOST_LINES = 1000
# Western names have an accent here and there. Other scripts come out as runs of them.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{4}|\ufffd")


def guess_code_page(path: Path) -> tuple[str, str]:
    """The code page of a file that is not UTF-8, and a note for the user."""
    unsound: dict[int, bytes] = {}
    sound = 0
    with path.open("rb") as file:
        for row, line in enumerate(file, 1):
            if not line.isascii() and len(unsound) < _MOST_LINES:
                try:
                    line.decode()
                except UnicodeError:
                    unsound[row] = line
                else:
                    sound += 1
    if sound > len(unsound):
        raise ValueError(
            f"row {min(unsound)} is not UTF-8, as the other rows are. Type its text again, or "
            "give the file's `encoding` (--encoding)."
        )
    text = b"".join(unsound.values())
    code_page = "cp1252"
    western = not _NOT_WESTERN.search(text.decode(code_page, "replace"))
    if not western:
        words = b" ".join(word for word in re.split(rb"[,;\t\r\n]", text) if not word.isascii())
        best = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
        code_page = best.encoding if best else code_page
    note = (
        f"The file is not UTF-8, and was read as {code_page}. "
        "If names look wrong, give the `encoding` (--encoding)."
    )
    if not western:  # A few names are little to guess from.
        warnings.warn(f"{path}: {note}", UnicodeWarning, stacklevel=4)
    return code_page, note
