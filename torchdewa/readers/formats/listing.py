"""Find the files in a folder, and account for each one that is not used."""

import fnmatch
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path, PurePosixPath

from ...support.text import listed
from ..options import Options

MOST_DEEP, MOST_FILES = 6, 50_000
_OUR_OUTPUT = {"comparison.png", "results.csv", "results.json"}


def search(root: Path, options: Options) -> tuple[list[str], dict[str, str]]:
    """The paths from the root. The second result has those to skip, each with the reason."""
    files: list[str] = []
    skipped = {}
    seen = set()
    for folder, below, names in os.walk(root, followlinks=True):
        place = Path(folder).relative_to(root)
        real = Path(folder).resolve()
        below[:] = sorted(name for name in below if not name.startswith((".", "__")))
        if real in seen or (place.parts and Path(folder).is_symlink() and _is_near(real, root)):
            skipped[place.as_posix()] = "a link to a folder that is read anyway"
        elif place.parts and _OUR_OUTPUT.issubset(names):
            skipped[place.as_posix()] = "the output of `compare`"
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
            skipped[path] = "as you asked"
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


def account(
    used: Collection[str], harmless: Mapping[str, str], others: Mapping[str, str]
) -> tuple[list[str], list[str]]:
    """The notes and the cautions on the paths that are not used, which come with their reasons.

    One of the `others` may hold a model, unless it lies in the folder of a run that was read.
    """
    folders = {folder for path in used for folder in PurePosixPath(path).parents}
    run_folders = folders - set.intersection(*({*PurePosixPath(path).parents} for path in used))
    quiet = dict(harmless)
    loud: dict[str, str] = {}
    for path, reason in others.items():
        is_in_a_run = not run_folders.isdisjoint(PurePosixPath(path).parents)
        (quiet if is_in_a_run and not reason.startswith("unreadable") else loud)[path] = reason
    return _sentences(quiet), _sentences(loud)


def _sentences(reasons: Mapping[str, str]) -> list[str]:
    paths: dict[str, list[str]] = {}
    for path, reason in reasons.items():
        paths.setdefault(reason, []).append(path)
    return [f"Left out {listed(own, 5)} ({reason})." for reason, own in paths.items()]
