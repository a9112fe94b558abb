"""Find the files in a folder, and account for each one that is not used."""

import fnmatch
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path, PurePosixPath

from ...support.text import listed
from ..options import ReadOptions

MOST_DEEP = 6
MOST_FILES = 50_000
_OUR_OUTPUT = {"comparison.png", "results.csv", "results.json"}
_MOST_REASONS = 6

# Why a path is left out.
ASKED = "as you asked"
LINK = "a link to a folder that is read anyway"
NO_TABLE = "not a kind of file that is read in a folder: see --include"
OUTPUT = "the output of `compare`"
EARLIER = "a later checkpoint has its history"
SAMPLES = "the samples behind a result"
SETTINGS = "settings"
UNREADABLE = "unreadable"


def search(root: Path, options: ReadOptions) -> tuple[list[str], dict[str, str]]:
    """The paths from the root. The second result has those to skip, each with the reason."""
    files: list[str] = []
    skipped = {}
    seen = set()
    for folder, below, names in os.walk(root, followlinks=True):
        place = Path(folder).relative_to(root)
        real = Path(folder).resolve()
        below[:] = sorted(name for name in below if not name.startswith((".", "__")))
        if real in seen or (place.parts and Path(folder).is_symlink() and _is_near(real, root)):
            skipped[place.as_posix()] = LINK
        elif place.parts and _OUR_OUTPUT.issubset(names):
            skipped[place.as_posix()] = OUTPUT
        elif len(place.parts) > MOST_DEEP:
            skipped[place.as_posix()] = f"more than {MOST_DEEP} levels down"
        else:
            seen.add(real)
            files += [(place / name).as_posix() for name in sorted(names) if name[0] != "."]
            if len(files) > MOST_FILES:
                raise ValueError(f"this folder has over {MOST_FILES:,} files. Name a part of it.")
            continue
        below.clear()

    for argument, patterns in (("include", options.include), ("exclude", options.exclude)):
        for pattern in patterns or ():
            if not any(_matches(path, [pattern]) for path in files):
                raise ValueError(
                    f"nothing matches {pattern!r} in `{argument}` (--{argument}). It has "
                    f"{listed(files, 5)}."
                )
    for path in files:
        if not _matches(path, options.include or ["*"]) or _matches(path, options.exclude or []):
            skipped[path] = ASKED
    return [path for path in files if path not in skipped], skipped


def _is_near(target: Path, root: Path) -> bool:
    return target.is_relative_to(root.resolve()) or root.resolve().is_relative_to(target)


def _matches(path: str, patterns: Sequence[str]) -> bool:
    """A pattern may fit the whole path, its end, or a folder in it."""
    globs = [
        f"{start}{k.strip('/')}{end}"
        for k in patterns
        for start in ("", "*/")
        for end in ("", "/*")
    ]
    return any(fnmatch.fnmatchcase(path, glob) for glob in globs)


def is_named(path: str, options: ReadOptions) -> bool:
    """Whether `include` asks for this kind of file, and not just for its folder."""
    patterns = [pattern for pattern in options.include or () if "." in os.path.basename(pattern)]
    return _matches(path, patterns)


def account(used: Collection[str], left_out: Mapping[str, str]) -> tuple[list[str], list[str]]:
    """The notes and the cautions on the paths that are left out, which come with their reasons.

    A path gets a caution if it may stand for a run that is now missing.
    """
    above = [set(PurePosixPath(path).parents) for path in used]
    folders = set.union(*above)
    run_folders = folders - set.intersection(*above)
    notes: dict[str, list[str]] = {}
    cautions: dict[str, list[str]] = {}
    for path, reason in left_out.items():
        parents = PurePosixPath(path).parents
        is_harmless = (
            reason in (ASKED, EARLIER, LINK, NO_TABLE, OUTPUT, SAMPLES)
            or (reason == SETTINGS and parents[0] in folders)
            or (not reason.startswith(UNREADABLE) and not run_folders.isdisjoint(parents))
        )
        (notes if is_harmless else cautions).setdefault(reason, []).append(path)
    return _sentences(notes), _sentences(cautions)


def _sentences(paths_by_reason: Mapping[str, list[str]]) -> list[str]:
    groups = list(paths_by_reason.items())
    rest = [path for _, paths in groups[_MOST_REASONS:] for path in paths]
    if rest:
        groups[_MOST_REASONS:] = [("for other reasons", rest)]
    return [f"Left out {listed(paths, 5)} ({reason})." for reason, paths in groups]
