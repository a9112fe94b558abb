"""Read a table in Markdown or LaTeX, without its markup."""

import csv
import html
import html.entities
import re
from collections.abc import Iterator
from typing import Any

from ...support.text import listed
from ..options import Unclear
from .rows import from_rows
from .table import Table, nth_table

_RULE = re.compile(r"(?m)^(?=.*\|)[ \t]*\|?[ \t]*:?-+:?[ \t]*(\|[ \t]*:?-+:?[ \t]*)*\|?[ \t]*$")
_FENCED = re.compile(r"(?ms)^ *```[^\n]*\n(.*?)^ *```")
_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"  # Braces, up to three deep.
_TABULAR = re.compile(
    rf"\\begin\{{(tabular[x*]?|longtable|tblr)\}}(?:\[.*?\])?(?:\s*{_GROUP})+?(?!\{{)(.*?)\\end\{{\1\}}",
    re.DOTALL,
)
_UNSEEN = re.compile(
    rf"\\(cmidrule|cline|cite[a-z]*|[a-z]*ref|label|footnote|rowcolor|cellcolor|textcolor|color|"
    rf"[hv]space|phantom|rotatebox|textsuperscript|tnote)\*?(\([a-z]*\)|\[.*?\])*{_GROUP}"
    r"|\\(addlinespace|[a-z]+rule)(\[.*?\])?|\^\{?(\*|\\dd?agger|\\ast|\\star)+\}?"
)
_SYMBOLS = {"pm": "±", "uparrow": "↑", "downarrow": "↓", "times": "×", "textpm": "±"}
# HTML names the Greek letters as LaTeX does.
_SYMBOLS |= {
    k: chr(code) for k, code in html.entities.name2codepoint.items() if 0x391 <= code <= 0x3C9
}
_DIGIT = re.compile(r"\d")

Rows = list[tuple[int, list[str]]]  # With the number of each one's line.


def is_markup(text: str) -> bool:
    return bool(
        _RULE.search(text)
        or _FENCED.search(text)
        or re.search(r"\\begin\{(tabular|longtable|tblr)", text)
    )


def read_markup(text: str, number: int | None) -> Table:
    text = re.sub(r"\x1b\[[\d;]*m", "", text)  # A terminal's colours.
    found = list(_latex(text)) or list(_markdown(text)) or list(_fenced(text))
    tables = [(rows, title) for rows, title in found if _holds_numbers(rows)]
    if not tables:
        raise ValueError("its markup holds no numbers. Name a file of results.")
    if len(tables) > 1 and number is None:
        places = (f"{k} at line {rows[0][0]}" for k, (rows, _) in enumerate(tables, 1))
        ways = [{"table": k + 1} for k in range(len(tables))]
        raise Unclear(f"it has {len(tables)} tables of numbers: {listed(places)}.", ways)
    rows, title = nth_table(tables, number)
    # A row with one cell heads a section.
    rows = [(line, cells) for line, cells in rows if len(set(cells)) > 1 and any(cells[1:])]
    table = from_rows([cells for _, cells in rows], lambda i: rows[i][0])
    notes = (f"Read table {number} of {len(tables)}.",) if len(tables) > 1 else ()
    return table._replace(hints=(("the title", title),), notes=notes)


def _holds_numbers(rows: Rows) -> bool:
    return any(_DIGIT.match(cell.lstrip("+-.")) for _, cells in rows[1:] for cell in cells[1:])


def _markdown(text: str) -> Iterator[tuple[Rows, str]]:
    lines = text.split("\n")
    for rule in (k for k, line in enumerate(lines) if k and _RULE.fullmatch(line)):
        end = next((k for k in range(rule, len(lines)) if "|" not in lines[k]), len(lines))
        rows = []
        for k in (rule - 1, *range(rule + 1, end)):
            inner = re.sub(r"^\||(?<!\\)\|$", "", lines[k].strip())
            rows.append((k + 1, list(map(_plain_markdown, re.split(r"(?<!\\)\|", inner)))))
        above = [line for line in lines[: rule - 1] if line.strip()][-2:]
        yield rows, " ".join(line for line in above if "|" not in line)


def _fenced(text: str) -> Iterator[tuple[Rows, str]]:
    """The CSV in each block of code."""
    for block in _FENCED.finditer(text):
        lines = block[1].strip().split("\n")
        rows = csv.reader(lines, delimiter=max(",;\t|", key=lines[0].count), skipinitialspace=True)
        above = text[: block.start()].split("\n")
        yield list(enumerate(rows, len(above) + 1)), " ".join(above[-3:])


def _plain_markdown(cell: str) -> str:
    cell = re.sub(r"!?\[([^\]]*)\]\([^)]*\)", r"\1", re.sub(r"\[\^\w+\]|<sup>.*?</sup>", "", cell))
    cell = re.sub(r"</?[a-zA-Z][^>]*>", " ", cell)
    cell = re.sub(r"(?<!\\)(\*+|`|~~)|(?<![^\W_])(?<!\\)_+|(?<!\\)_+(?![^\W_])", "", cell)
    cell = re.sub(r"\$(.*?)\$", lambda found: _plain_latex(found[1]), cell)
    return " ".join(html.unescape(re.sub(r"\\(\W|_)", r"\1", cell)).split())


def _latex(text: str) -> Iterator[tuple[Rows, str]]:
    text = re.sub(r"(?<!\\)%.*", "", text)
    captions = " ".join(re.findall(rf"\\caption({_GROUP})", text))
    for found in _TABULAR.finditer(text):
        spanning: dict[int, Any] = {}
        rows = []
        line = text.count("\n", 0, found.start(2)) + 1
        for source in re.split(r"\\\\(?:\[.*?\])?", found[2]):
            cells: list[str] = []
            for cell in re.split(r"(?<!\\)&", _UNSEEN.sub("", source)):
                wide = re.search(rf"\\multicolumn\{{(\d{{1,3}})\}}{_GROUP}", cell)
                tall = re.search(rf"\\multirow(?:\[.\])?\{{(\d+)\}}(?:{_GROUP}|\*)", cell)
                for span in filter(None, (wide, tall)):
                    cell = cell.replace(span[0], "")
                own, left = spanning.get(len(cells), ("", 0))
                cell = _plain_latex(cell)
                if not cell and left > 0:  # A cell above spans this row too.
                    cell = own
                spanning[len(cells)] = (cell, int(tall[1]) - 1) if tall else (own, left - 1)
                cells += [cell] * (int(wide[1]) if wide else 1)
            line += source.count("\n")
            if any(cells):
                rows.append((line, cells))
        yield rows, _plain_latex(captions)


def _plain_latex(cell: str) -> str:
    cell = re.sub(r"\\([a-zA-Z]+)", lambda found: _SYMBOLS.get(found[1], ""), cell)
    cell = re.sub(r"(?<!\\)[{}$_^]", "", re.sub(r"~|\\[,;! ]", " ", cell))
    return " ".join(re.sub(r"\\(.)", r"\1", cell).split())
