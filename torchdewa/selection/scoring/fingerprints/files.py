"""What the file or the folder behind a path holds."""

import functools
import hashlib
import os
from pathlib import Path

from .parts import Branch, Part

_PIECE = 2**20  # bytes
_LARGE = 2**26  # A file above this size is read again only if the system says that it has changed.


def contents_of(path: Path, above: tuple[Path, ...] = ()) -> Part:
    """Links are followed, but not back into one of the folders `above`."""
    if path.is_file():
        stat = path.stat()
        if stat.st_size <= _LARGE:
            return _hash(path)
        return _hash_once(path, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
    if not path.is_dir() or path.resolve() in above:
        return b"no file"
    above = (*above, path.resolve())
    names = sorted(os.listdir(path))
    return Branch("folder", {f"[{name!r}]": contents_of(path / name, above) for name in names})


def _hash(file: Path) -> bytes:
    hashed = hashlib.sha256()
    with file.open("rb") as stream:
        while piece := stream.read(_PIECE):
            hashed.update(piece)
    return b"f" + hashed.digest()


@functools.cache
def _hash_once(file: Path, *stamps: int) -> bytes:
    return _hash(file)
