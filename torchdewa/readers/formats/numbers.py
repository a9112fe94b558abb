"""Read numbers, with a decimal point or a decimal comma."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..options import Unclear

_SPACES = " \u00a0\u202f'\u2019"
_OTHER_MARK = {".": ",", ",": "."}
# The mark that a separator implies, where both would do, as in 1.234 or 1,234.
_USUAL_MARK = {",": ".", "\t": ".", "|": ".", None: ".", ";": ","}


# How people and programs write a missing number.
GAPS = ["", *"- -- ? NA N/A n/a #N/A <NA> NaN nan null NULL None".split()]
_TRUTHS = pa.array(["false", "true", "fail", "pass", "no", "yes"])
_SPREAD = r"(\s*(\(?(±|\+/?-|\\pm)[^a-zA-Z]*|[(\[][±+-]?\s*[\d.,][\d.,;%eE\s+-]*[)\]]))?[\s*†‡]*$"
_INFINITE = r"(?i)^[+-]?(inf|infinity|∞)$"


def is_gap(texts: pa.ChunkedArray) -> np.ndarray:
    words = pa.array(
        [*map(str.lower, GAPS), "-nan", "#div/0!", "#num!", "#value!", "\u2013", "\u2014", "---"]
    )
    return pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(texts)), words).to_numpy()


def truth(texts: pa.ChunkedArray) -> np.ma.MaskedArray:
    """1 for true and 0 for false, as files spell them. Any other text is masked."""
    places = pc.index_in(pc.utf8_lower(pc.utf8_trim_whitespace(texts)), _TRUTHS)
    places = np.asarray(places.fill_null(-1))
    return np.ma.masked_array(places % 2, places < 0)


def parse(texts: pa.ChunkedArray, mark: str) -> np.ndarray:
    """The numbers in `texts` if `mark` is the decimal mark, and NaN where there is none.

    Of a mean with its spread, as "0.2 ± 0.1", it is the mean. True is 1.
    """
    values = _parse_bare(texts, mark)
    unread = np.isnan(values)
    if unread.any():
        texts = texts.filter(pa.array(unread))
        means = _parse_bare(pc.replace_substring_regex(texts, _SPREAD, ""), mark)
        values[unread] = np.where(
            np.isnan(means), np.ma.filled(truth(texts).astype(float), np.nan), means
        )
    return values


def _parse_bare(texts: pa.ChunkedArray, mark: str) -> np.ndarray:
    group = f"[{_OTHER_MARK[mark]}{_SPACES}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    pattern = rf"^[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?[{_SPACES}]?%?$"
    texts = pc.replace_substring(pc.utf8_trim_whitespace(texts), "\u2212", "-")
    percent = pc.ends_with(texts, "%").to_numpy()
    bare = pc.replace_substring(pc.replace_substring_regex(texts, f"{group}|%|^[+]", ""), ",", ".")
    numbers = pc.if_else(pc.match_substring_regex(texts, pattern), bare, "nan").cast(pa.float64())
    infinite = pc.match_substring_regex(texts, _INFINITE).to_numpy()
    return np.where(infinite, np.inf, numbers.to_numpy() / np.where(percent, 100, 1))


def parse_either(texts: pa.ChunkedArray, separator: str | None = None) -> np.ndarray:
    """`parse` with the mark that reads more of them, or else the one that the separator implies."""
    marks = _USUAL_MARK[separator], _OTHER_MARK[_USUAL_MARK[separator]]
    return min((parse(texts, mark) for mark in marks), key=lambda values: np.isnan(values).sum())


def read_numbers(
    texts: pa.ChunkedArray, decimal: str | None, separator: str | None, place: Callable[[int], str]
) -> np.ndarray:
    """Like `parse`, with the one mark that fits the file. `place(i)` names cell i in an error."""
    if decimal is not None:
        return parse(texts, decimal)
    usual = _USUAL_MARK[separator]
    numbers = parse(texts, usual)
    unusual = pc.match_substring(texts, _OTHER_MARK[usual]).to_numpy()
    if not unusual.any():
        return numbers
    others = parse(texts, _OTHER_MARK[usual])
    failures = np.isnan(numbers).sum()
    other_failures = np.isnan(others).sum()
    gaps = is_gap(texts).sum()
    if failures == gaps and other_failures == gaps:  # Either mark reads them all.
        i = int(unusual.argmax())
        cause = (
            f"{place(i)} is {texts[i].as_py()!r}, which may mean {numbers[i]:g} or {others[i]:g}."
        )
        raise Unclear(cause, [{"decimal": usual}, {"decimal": _OTHER_MARK[usual]}])
    return others if other_failures < failures else numbers
