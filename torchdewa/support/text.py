"""Keep users' names as text in whatever is written."""

import math
import re
from collections.abc import Iterable, Sequence


def slug(name: str) -> str:
    """The name as one part of a path or a TensorBoard tag."""
    return re.sub(r"[^\w.=+-]+|\.{2,}", "_", name)[:60].strip("._-") or "_"


def slugs(names: Sequence[str]) -> list[str]:
    """Like `slug`, and all different, even where letter case is ignored."""
    taken: dict[str, str] = {}
    for name in map(slug, names):
        while name.casefold() in taken:
            name += f"_{len(taken)}"
        taken[name.casefold()] = name
    return list(taken.values())


def printable(text: str) -> str:
    """The text on one line, and without control codes for a terminal to obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def spreadsheet_text(name: str) -> str:
    """The name as a CSV cell that no spreadsheet takes for a formula, and no terminal obeys."""
    name = re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: printable(found[0]), name)
    return f"'{name}" if name.lstrip().startswith(tuple("=+-@")) else name


def shortened(text: str, width: int) -> str:
    """The printable text, with its middle cut out if it is too long. Names differ at both ends."""
    text = printable(text)
    if len(text) <= width:
        return text
    tail = width // 3
    return f"{text[: width - tail - 1]}…{text[-tail:]}"


def with_interval(value: float, low: float, high: float) -> str:
    """Such as "0.793 (0.74 to 0.84)", with as many digits as it takes to tell the ends apart."""
    if not low < high:
        return "" if math.isnan(value) else f"{value + 0.0:.3g}"
    digits = 3 if abs(value) >= 1 else 2
    while digits < 6 and f"{low:.{digits}g}" == f"{high:.{digits}g}":
        digits += 1
    ends = " to ".join(f"{end + 0.0:.{digits}g}" for end in (low, high))
    return f"{value + 0.0:.{max(digits, 3)}g} ({ends})"


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}" if count == 1 else f"{count:,.0f} {noun}s"


def listed(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, cut short if they are many."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


def briefly_listed(names: Iterable[str], most: int = 3) -> str:
    """Like `listed`, for a message that has to stay on one line."""
    return listed((shortened(name, 40) for name in names), most)
