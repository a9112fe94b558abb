"""What differs from the last run, in the user's words."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ....support.progress import say
from ....support.text import briefly_listed, counted, listed, shortened
from .identity import Identity
from .record import UNNAMED
from .store import Store


def of_version(before: str | None, now: str | None) -> list[str]:
    is_same = (before or UNNAMED) == (now or UNNAMED)
    return [] if is_same else [f"`version` was {before}, and is {now}"]


def of_models(
    store: Store,
    last_keys: Collection[str],
    last_ids: Mapping[str, int],
    models: Mapping[str, Identity],
) -> list[str]:
    """`last_ids` also has the models of runs before the last."""
    edited = [
        shortened(key, 40) + at(model.edits_since(store, last_ids[key]))
        for key, model in models.items()
        if last_ids.get(key, model.id) != model.id
    ]
    groups = {
        "edited": listed(edited, most=3),
        "added": briefly_listed(key for key in models if key not in last_keys),
        "dropped": briefly_listed(key for key in last_keys if key not in models),
    }
    return [f"models {verb}: {keys}" for verb, keys in groups.items() if keys]


def at(paths: Sequence[str]) -> str:
    """Where in a thing, if it has parts."""
    shown = [shortened(path.lstrip("."), 80) for path in paths if path]
    return f" at {' and '.join(shown[:2])}" if shown else ""


def of_examples(last_layout: np.ndarray | None, layout: np.ndarray) -> list[str]:
    """An example is edited if another has taken its name or its place."""
    if last_layout is None:  # Format 1 did not keep enough to count them.
        return ["the examples have changed"]
    new_names = layout[~np.isin(layout[:, 1], last_layout[:, 1]), 0]
    gone_names = last_layout[~np.isin(last_layout[:, 1], layout[:, 1]), 0]
    edited = len(np.intersect1d(new_names, gone_names))
    counts = {
        "edited": edited,
        "added": len(new_names) - edited,
        "dropped": len(gone_names) - edited,
    }
    return [f"examples {verb}: {count:,}" for verb, count in counts.items() if count]


def report(kept: int, changes: Sequence[str], advice: str) -> None:
    if changes or advice:
        text = "; ".join(changes)
        sentences = [f"Kept {counted(kept, 'score')}.", text and f"{text[0].upper()}{text[1:]}."]
        say(" ".join(filter(None, [*sentences, advice])))
