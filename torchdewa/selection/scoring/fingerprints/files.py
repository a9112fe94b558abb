"""What a file or a folder holds, for a model that is given as its path."""

import hashlib
from pathlib import Path

# Of a larger file, so many pieces are read, evenly spread. Training changes nearly all of a file of
# weights, and reading all of it could take minutes.
_PIECES = 1024
_PIECE_SIZE = 2**16


def contents_of(path: Path) -> dict[str, bytes]:
    """The hash of each file, by its name within the folder."""
    files = path.rglob("*") if path.is_dir() else [path]
    return {file.relative_to(path).as_posix(): _hash(file) for file in files if file.is_file()}


def _hash(file: Path) -> bytes:
    size = file.stat().st_size
    hashed = hashlib.sha256(b"%d:" % size)
    with file.open("rb") as stream:
        for start in range(0, size, max(size // _PIECES, _PIECE_SIZE)):
            stream.seek(start)
            hashed.update(stream.read(_PIECE_SIZE))
    return hashed.digest()
