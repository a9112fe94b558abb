"""Tell a file's kind from its first bytes, and unpack it within the size limit."""

import bz2
import functools
import gzip
import json
import lzma
import struct
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from ...support.text import listed
from ..limits import check_packed

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_OPENERS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_BLOCK = 1 << 22
_MOST_LAYERS = 2
_GZIP_MOST_SHRUNK = 1032  # The limit of its method. A larger stated size is no size at all.
_ZSTANDARD = 93  # A zip's method, which `zipfile` lacks before Python 3.14.


def members_of(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """The archive's files, without those that macOS and Windows add."""

    def is_added(path: PurePosixPath) -> bool:
        return path.name.startswith(".") or bool({"__MACOSX", "Thumbs.db"} & set(path.parts))

    return [
        m for m in archive.infolist() if not (m.is_dir() or is_added(PurePosixPath(m.filename)))
    ]


def unpack(path: Path, folder: Path, max_cells: int) -> tuple[str, Path]:
    """The kind of a file's contents, and where they lie: in `folder`, if they were packed."""
    for layer in range(_MOST_LAYERS + 1):
        with path.open("rb") as file:
            magic = file.read(8)
        target = folder / str(layer)
        check = functools.partial(check_packed, packed=path.stat().st_size, max_cells=max_cells)
        opener = next((o for start, o in _OPENERS.items() if magic.startswith(start)), None)
        if opener:
            with opener(path) as packed:
                check(_stated_size(path) if opener is gzip.open else 0)
                _copy(packed, target, check)
        elif magic.startswith((b"PK\3\4", b"PK\5\6")):
            with zipfile.ZipFile(path) as archive:
                members = members_of(archive)
                names = [member.filename for member in members]
                if any(name.endswith(".npy") for name in names):
                    return "npz", path
                if "header.json" in names and path.suffix == ".eval":  # Inspect's log.
                    return "eval", path
                if path.suffix == ".eval":
                    raise ValueError("its run has not ended. Wait for it.")
                check(sum(member.file_size for member in members))
                if "xl/workbook.xml" in names:
                    return "xlsx", path
                if len(members) != 1:
                    held = listed(map(repr, names)) or "nothing"
                    raise ValueError(f"it is a zip of {held}. Unzip it, and name the folder.")
                if members[0].flag_bits & 1:
                    raise ValueError("it has a password. Unzip it first.")
                with archive.open(members[0]) as packed:
                    _copy(packed, target, check)
        else:
            kinds = {b"\x93NUMPY": "npy", b"PAR1": "parquet"}
            return next((k for start, k in kinds.items() if magic.startswith(start)), "text"), path
        path = target
    raise ValueError("it is packed several times over. Unpack it first.")


def inspect_header(path: Path, max_cells: int) -> Any:
    """What an .eval file says of the whole run."""
    with zipfile.ZipFile(path) as archive:
        member = archive.getinfo("header.json")
        check_packed(member.file_size, 0, max_cells)
        if member.compress_type != _ZSTANDARD:
            with archive.open(member) as header:
                return json.loads(header.read(member.file_size))
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)  # The lengths of the name and of the extra field.
        file.seek(sum(struct.unpack("<HH", file.read(4))), 1)
        packed = pa.BufferReader(file.read(member.compress_size))
    return json.loads(pa.CompressedInputStream(packed, "zstd").read(member.file_size))


def _stated_size(path: Path) -> int:
    """What a gzip file's end says of its size. That is modulo 2**32, so it may be too small."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4, 0))
        size = struct.unpack("<I", file.read().ljust(4, b"\0"))[0]
    is_cut_short = size > _GZIP_MOST_SHRUNK * path.stat().st_size
    return 0 if is_cut_short else size


def _copy(packed: IO[bytes], target: Path, check: Callable[[int], None]) -> None:
    try:
        with target.open("wb") as file:
            while block := packed.read(_BLOCK):
                check(file.tell() + len(block))
                file.write(block)
    except (gzip.BadGzipFile, lzma.LZMAError) as error:
        raise EOFError(error) from None
