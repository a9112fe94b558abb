"""What differs from the last run, in the user's words."""

import sys
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ....support.text import briefly_listed, counted


def of_version(before: str | None, now: str | None) -> list[str]:
    return [] if before == now else [f"`version` was {before}, and is {now}"]


def of_models(
    last_keys: Collection[str], last_ids: Mapping[str, int], ids: Mapping[str, int]
) -> list[str]:
    """`last_ids` also has the models of runs before the last."""
    groups = {
        "edited": [key for key in ids if last_ids.get(key, ids[key]) != ids[key]],
        "added": [key for key in ids if key not in last_keys],
        "dropped": [key for key in last_keys if key not in ids],
    }
    return [f"models {verb}: {briefly_listed(keys)}" for verb, keys in groups.items() if keys]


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


def report(kept: int, changes: Sequence[str]) -> None:
    """Print the changes. A warning would fail a test under -W error, though nothing is wrong."""
    if changes and sys.stderr is not None:
        text = "; ".join(changes)
        print(f"Kept {counted(kept, 'score')}. {text[0].upper()}{text[1:]}.", file=sys.stderr)
