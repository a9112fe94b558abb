"""Put the labels of days in order. They are numbers, dates, or one word with a number."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..formats.numbers import parse_either
from ..options import Unclear

_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})\b(.*)")
_YEAR_FIRST = re.compile(r"\d{4}[./-]\d{1,2}\b.*")
_MONTH_NAME = re.compile(r"(?i).*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*")
_NUMBERED = re.compile(r"(\D+?)(\d+)")


def read_days(
    labels: Sequence[str], dayfirst: bool | None, place: Callable[[int], str]
) -> list[tuple[Any, str]]:
    """For each label, a key that sorts it and its plain name. `place(i)` names label i's row."""
    numbers = _numbers(labels)
    if None not in numbers:
        return [(number, str(number)) for number in numbers]
    moments = _moments(labels, dayfirst, place)
    if not moments.hasnans:
        whole_days = (moments == moments.normalize()).all()
        return [(m, str(m.date()) if whole_days else m.isoformat(" ")) for m in moments]
    words = [_NUMBERED.fullmatch(label) for label in labels]
    if all(words) and len({word[1] for word in words if word}) == 1:
        return [(int(word[2]), word[0]) for word in words if word]

    readable = max(
        ([number is not None for number in numbers], list(moments.notna()), list(map(bool, words))),
        key=sum,
    )
    unreadable = readable.index(False) if False in readable else len(labels) - 1
    raise ValueError(
        f"{place(unreadable)} has the day {labels[unreadable]!r}, which cannot be put in order "
        "with the others. Use numbers for all days, or dates such as 2024-12-31."
    )


def _numbers(labels: Sequence[str]) -> list[int | float | None]:
    texts = pa.chunked_array([labels], pa.string())
    values = parse_either(texts).tolist()

    def exact(label: str, value: float) -> int | float | None:
        if not np.isfinite(value):
            return None
        if label.isdecimal():  # A timestamp in nanoseconds has more digits than a float.
            return int(label)
        return int(value) if value.is_integer() else value

    return list(map(exact, labels, values))


def _moments(
    labels: Sequence[str], dayfirst: bool | None, place: Callable[[int], str]
) -> pd.DatetimeIndex:
    """The labels as times, with NaT for any that is none."""
    if dayfirst is not None:
        return _parse_dates(labels, dayfirst)
    european = _parse_dates(labels, dayfirst=True)
    marks = {found[2] for found in map(_DAY_AND_MONTH.fullmatch, labels) if found}
    if not marks or (marks == {"."} and not european.hasnans):  # 01.02.2024 is February's.
        return european
    american = _parse_dates(labels, dayfirst=False)
    if european.hasnans or american.hasnans or european.equals(american):
        return min(european, american, key=lambda moments: moments.isna().sum())
    i = int((european != american).argmax())
    raise Unclear(
        f"{place(i)} has the day {labels[i]!r}, in which day and month are ambiguous: "
        f"{european[i].date()} or {american[i].date()}.",
        [{"dayfirst": True}, {"dayfirst": False}],
    )


def _parse_dates(labels: Sequence[str], dayfirst: bool) -> pd.DatetimeIndex:
    def unambiguous(label: str) -> str:
        """Pandas would swap day and month to make a date fit, or make up a missing year."""
        found = _DAY_AND_MONTH.fullmatch(label)
        if found:
            first, _, second, year, time = found.groups()
            day, month = (first, second) if dayfirst else (second, first)
            if len(year) == 2:  # As in POSIX, the years from 69 are of the last century.
                year = f"20{year}" if year < "69" else f"19{year}"
            return f"{year}-{month}-{day}{time}" if int(month) <= 12 else ""
        named = _MONTH_NAME.fullmatch(label) and len(re.findall(r"\d+", label)) >= 2
        return label if named or _YEAR_FIRST.fullmatch(label) else ""

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        texts = list(map(unambiguous, labels))
        return pd.to_datetime(texts, format="mixed", errors="coerce", utc=True).tz_localize(None)
