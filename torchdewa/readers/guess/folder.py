"""Which files of a folder belong together, and which parts of their paths are columns."""

import collections
import os
import re
from pathlib import PurePosixPath
from typing import NamedTuple

from ...support.text import listed
from ..formats.table import Table
from ..options import ReadOptions, Unclear
from ..tools.results import ToolReport
from . import words

_REPEAT = re.compile(r"(?i)(^|[_./-])(seed|rep|repeat|fold)[_=-]?(\d+)(?=$|[_./-])")

Group = dict[str, Table | ToolReport]  # Files that are alike, by their paths.


def grouped(contents: Group, options: ReadOptions) -> list[Group]:
    """Tables are alike if they have keys of the same roles, and their headers fit."""
    groups: dict[object, list[Group]] = collections.defaultdict(list)
    for path, content in contents.items():
        if isinstance(content, Table):
            roles = ("day", "expert", "server")
            keys = [bool(words.candidates(content.header, k, options.headers)) for k in roles]
            alike = groups[content.separator, tuple(keys)]
            group = next((k for k in alike if _fit(_header(k), set(content.header))), None)
        else:
            alike = groups[content.tool]
            group = alike[0] if alike else None
        if group is None:
            group = {}
            alike.append(group)
        group[path] = content
    return [group for alike in groups.values() for group in alike]


def _fit(one: set[str], other: set[str]) -> bool:
    """Whether two headers share a column, and a metric too if both name any."""
    metrics = [{words.measure(name).metric for name in names} - {""} for names in (one, other)]
    return bool(one & other) and (not all(metrics) or bool(metrics[0] & metrics[1]))


def _header(group: Group) -> set[str]:
    """That of its first file. It is empty for a tool's results."""
    return set(getattr(next(iter(group.values())), "header", ()))


class _Merit(NamedTuple):
    """What speaks for reading a group, the weightiest first."""

    is_several_runs_of_a_tool: bool
    has_metrics: bool
    files: int


def choose(runs: Group, groups: list[Group]) -> Group:
    """Prefer several runs of a tool or of TensorBoard, and then the most files. Refuse a tie."""

    def merit(group: Group) -> _Merit:
        header = _header(group)
        is_of_a_tool = not header
        has_metrics = is_of_a_tool or any(words.measure(name).metric for name in header)
        return _Merit(is_of_a_tool and len(group) > 1, has_metrics, len(group))

    def folders(group: Group) -> set[str]:
        return {PurePosixPath(path).parts[0] for path in group if group is runs or "/" in path}

    best, *rest = sorted(groups, key=merit, reverse=True) or [runs]
    if runs and not merit(best).is_several_runs_of_a_tool:
        has_more_runs = folders(best) > folders(runs) or (len(runs) == 1 and len(best) > 1)
        if not (has_more_runs and merit(best).has_metrics):
            return runs
    tied = [group for group in rest if merit(group) == merit(best)]
    if tied:
        firsts = [min(group) for group in (best, *tied)]
        ways = [{"include": _pattern(list(group))} for group in (best, *tied)]
        raise Unclear(f"{listed(firsts, 4)} are unlike, and any could be meant.", ways)
    return best


def _pattern(paths: list[str]) -> str:
    """A glob that fits them all."""
    end = _common_start([path[::-1] for path in paths])[::-1]
    pattern = paths[0] if len(paths) == 1 else f"{_common_start(paths)}*{end}"
    return pattern.replace("[", "[[]")


def columns_of_paths(paths: list[str], runs: bool) -> tuple[dict[str, list[str]], str]:
    """Columns of what differs between the paths, and the text that they all share."""
    keys = {}
    repeats = [_REPEAT.search(path) for path in paths]
    if all(repeats):
        keys["seed"] = [found[3] for found in repeats if found]
        paths = [_REPEAT.sub("", path, 1).strip("/") or "the model" for path in paths]
    split = [path.split("/") for path in paths]
    even = len(set(map(len, split))) == 1
    levels = [list(level) for level in zip(*split, strict=True)] if even else [paths]
    shared = [level[0] for level in levels if len(set(level)) == 1]
    if not runs and len(set(levels[-1])) > 1:
        levels[-1], ends = _without_shared_ends(levels[-1])
        shared.append(ends)
    levels = [level for level in levels if len(set(level)) > 1] or [paths]
    # Levels that cross are models and tasks. Those of a sweep, as "lr=1/width=8", name one model.
    crossed = len(set(levels[-1])) < len(set(paths)) and "=" not in levels[-1][0]
    if runs or not crossed:
        levels = [list(map("/".join, zip(*levels, strict=True)))]
    names = ["path"] if len(levels) == 1 else [f"path {k + 1}" for k in range(len(levels))]
    return dict(zip(names, levels, strict=True)) | keys, " ".join(shared)


def _without_shared_ends(names: list[str]) -> tuple[list[str], str]:
    """Cut the words that all the names start or end with, unless just a number would be left."""
    start = re.sub(r"[^_ ]*$", "", _common_start(names))
    end = re.sub(r"^[^_ ]*", "", _common_start([name[::-1] for name in names])[::-1])
    for head in (start, ""):
        own = [name[len(head) : len(name) - len(end)] for name in names]
        if all(re.match(r"[^\W\d]", name) for name in own):
            return own, f"{head} {end}"
    return names, ""


def _common_start(names: list[str]) -> str:
    return os.path.commonprefix(names)  # noqa: RUF071
