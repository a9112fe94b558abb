"""HPO-B as costs: an expert is a search space, a server is a dataset, a day is a search step."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import torch

from ..support.arguments import FilePath, choice, flag, integer
from ..support.progress import bar
from ..support.text import listed
from .files import existing, reading
from .hpob_json import SPLITS, Accuracies, open_split, read_accuracies
from .limits import MAX_CELLS, check_cells
from .named_costs import NamedCosts, numbered
from .options import Reading

# The block that each kept space plays: its datasets, in the order of the servers.
_Block = dict[str, list[str]]
_MOST_CANDIDATES = 20_000


def load_hpob(
    path: FilePath,
    *,
    align: str = "dataset",
    servers: int | None = None,
    days: int | None = None,
    normalize: bool = True,
    split: str = "test",
    spaces: Collection[str | int] | None = None,
    max_cells: int = MAX_CELLS,
    progress: bool = False,
) -> NamedCosts:
    """Read HPO-B's JSON, its folder or its zip. The cost is `1 - y`.

    Spaces do not all have the same datasets, so this keeps the largest complete block. The
    result's `notes` say what was kept and dropped.

    Args:
        align: "dataset" makes each server one dataset, so that spaces meet on the same data.
            "position" makes server j each space's j-th dataset, which keeps more.
        servers: Keep this many servers, and every space that has them.
        days: Keep this many steps, and drop the shorter tasks. None keeps the shortest's.
        normalize: Scale each whole task's `y` to [0, 1] first. A constant task costs 0.
        split: "test", "validation", "train" or "train-augmented", for a folder or a zip.
        spaces: Keep exactly these search spaces.
        max_cells: The size limit.
        progress: Show a progress bar on a terminal.
    """
    by_dataset = choice("align", align, "dataset", "position") == "dataset"
    servers = None if servers is None else integer("servers", servers)
    days = None if days is None else integer("days", days)
    normalize = flag("normalize", normalize)
    max_cells = integer("max_cells", max_cells)
    split = choice("split", split, *SPLITS)
    file_path = existing(path)
    with reading(file_path):
        with open_split(file_path, split, max_cells) as (file, size):
            style = {"unit": "B", "unit_scale": True, "delay": 1, "leave": False}
            with bar(None if progress else False, total=size, **style) as shown:
                accuracies = read_accuracies(file, max_cells, shown.update)
        usable = {
            space: [name for name, y in accuracies[space].items() if len(y) >= (days or 1)]
            for space in _chosen(accuracies, spaces)
        }
        block = _largest_block(usable, by_dataset, servers, keep_all=spaces is not None)
        if not block:
            need = f"{servers or 1} dataset(s) of at least {days or 1} step(s)"
            who = "no space has" if spaces is None else "those spaces do not all share"
            raise ValueError(
                f"{who} {need}. Ask for fewer `servers`, `days` or `spaces`, or align by position."
            )
        costs = _costs(accuracies, block, days, normalize, max_cells)
    first = next(iter(block.values()))
    names = first if by_dataset else [f"position {j}" for j in range(len(first))]
    notes = _notes(accuracies, block, by_dataset, len(costs))
    if normalize:
        notes.append(
            "Costs are normalized: on each task, 0 is a space's own best accuracy and 1 its worst. "
            "To rank by raw accuracy, turn `normalize` off (--no-normalize)."
        )
    else:
        notes.append("The cost is 1 minus the accuracy.")
    axes = list(block), names, numbered(len(costs))
    metric = "the normalized error" if normalize else "the accuracy"
    about = Reading(False, "the search spaces", metric, not normalize, "as the format says")
    about.units = "step", "dataset"
    top = None if normalize else 1.0
    return NamedCosts(torch.from_numpy(costs), *axes, notes=notes, top_score=top, _reading=about)


def load_sample(*, days: int | None = None, normalize: bool = True) -> NamedCosts:
    """The bundled sample: random search over 12 scikit-learn model families on 6 small tasks."""
    return load_hpob(sample_path(), days=days, normalize=normalize)


def sample_path() -> Path:
    return Path(__file__).with_name("sample.json")


def _chosen(accuracies: Accuracies, spaces: Collection[str | int] | None) -> list[str]:
    if spaces is None:
        return list(accuracies)
    names = list(dict.fromkeys(map(str, [spaces] if isinstance(spaces, str | int) else spaces)))
    unknown = [name for name in names if name not in accuracies]
    if unknown:
        raise ValueError(f"it has no space {listed(unknown)}. It has {listed(accuracies, 30)}.")
    return names


def _largest_block(usable: _Block, by_dataset: bool, servers: int | None, keep_all: bool) -> _Block:
    """The block with the most tasks. One with a choice of experts comes before any without."""
    slots = {
        space: frozenset(names if by_dataset else numbered(len(names)))
        for space, names in usable.items()
    }

    def holders(shared: frozenset[str]) -> list[str]:
        return [space for space in slots if shared <= slots[space]]

    def merit(shared: frozenset[str]) -> tuple[bool, int, int, list[str]]:
        count = len(holders(shared))
        return count > 1, count * (servers or len(shared)), count, sorted(shared)

    # The datasets of a block that cannot grow are those that some set of spaces has in common.
    candidates: set[frozenset[str]] = set()
    for own in slots.values():
        candidates |= {own, *(own & shared for shared in candidates)}
        candidates = {shared for shared in candidates if len(shared) >= (servers or 1)}
        if len(candidates) > _MOST_CANDIDATES:  # The exact search may take exponential time.
            candidates = set(sorted(candidates, key=merit)[-_MOST_CANDIDATES // 10 :])
    if keep_all:
        candidates = {shared for shared in candidates if len(holders(shared)) == len(slots)}
    if not candidates:
        return {}
    best = max(candidates, key=merit)
    if by_dataset:
        return dict.fromkeys(holders(best), sorted(best)[:servers])
    return {space: usable[space][: servers or len(best)] for space in holders(best)}


def _costs(
    accuracies: Accuracies, block: _Block, days: int | None, normalize: bool, max_cells: int
) -> np.ndarray:
    days = days or min(len(accuracies[space][name]) for space in block for name in block[space])
    shape = (days, len(block), len(next(iter(block.values()))))
    check_cells(shape, max_cells)
    costs = np.empty(shape, np.float32)
    for i, (space, names) in enumerate(block.items()):
        for j, name in enumerate(names):
            y = np.asarray(accuracies[space][name])
            if normalize:
                costs[:, i, j] = (y.max() - y[:days]) / (np.ptp(y) or 1)
            elif y[:days].max() > 1:
                raise ValueError(
                    f"dataset {name} of space {space} has an accuracy of {y.max():g}, "
                    "which is above 1. Leave `normalize` on."
                )
            else:
                costs[:, i, j] = 1 - y[:days]
    return costs


def _notes(accuracies: Accuracies, block: _Block, by_dataset: bool, days: int) -> list[str]:
    def sentences(what: str, kept: Sequence[str], everything: Sequence[str]) -> list[str]:
        dropped = [name for name in everything if name not in kept]
        told = [f"Kept {len(kept)} of {len(everything)} {what}: {', '.join(kept)}."]
        if dropped:
            told.append(f"Dropped {what}: {', '.join(dropped)}.")
        return told

    notes = sentences("spaces", list(block), list(accuracies))
    if by_dataset:
        datasets = sorted({name for tasks in accuracies.values() for name in tasks})
        notes += sentences("datasets", next(iter(block.values())), datasets)
    else:
        for space, kept in block.items():
            notes.append(" ".join(sentences(f"datasets of {space}", kept, list(accuracies[space]))))
    longest = max(len(accuracies[space][name]) for space in block for name in block[space])
    if days < longest:
        notes.append(f"Kept the first {days} of up to {longest} steps.")
    return notes
