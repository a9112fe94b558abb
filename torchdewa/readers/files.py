"""Open files as people save them, and say which file an error is about."""

import codecs
import contextlib
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from ..support.arguments import FilePath
from .limits import TooLarge
from .options import Unclear

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def existing(path: FilePath) -> Path:
    """The path, if there is something at it."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be a path, but got {type(path).__name__}.")
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file or folder. Check the path.")
    return path


@contextlib.contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Put the file's name before what is wrong with it."""
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{path}: it is damaged ({error}). Save or download it again.") from None
    except Unclear as error:
        raise Unclear(f"{path}: {error.cause}", error.ways) from None
    except TooLarge as error:
        raise TooLarge(f"{path}: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes give away, if any."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Unmarked UTF-16 has a zero byte beside each ASCII character, and other text has none.
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
