"""The keys of shards, which several ranks may hold under one name."""

from collections.abc import Iterable


def prefix(rank: int) -> str:
    """What the keys of a rank's shards start with, since two ranks may use the same name."""
    return f"{rank}/"


def split(key: str) -> tuple[int | None, str]:
    """A shard's rank, if it has one, and the key of its name."""
    rank, slash, name = key.partition("/")
    return (int(rank), name) if slash and rank.isdigit() else (None, key)


def match_shards(saved: Iterable[str], ours: Iterable[str]) -> tuple[dict[str, str], list[str]]:
    """Our key for each saved key with the same name; and the names that leave room for doubt.

    A name that several ranks use, then or now, goes by its rank too.
    """
    then = _by_name_and_rank(saved)
    now = _by_name_and_rank(ours)
    keys: dict[str, str] = {}
    doubtful = []
    for name in then.keys() & now.keys():
        old = then[name]
        new = now[name]
        if len(old) == 1 and len(new) == 1:
            keys |= dict(zip(old.values(), new.values(), strict=True))
        else:
            keys |= {old[rank]: new[rank] for rank in old.keys() & new.keys()}
            doubtful += [name] if old.keys() != new.keys() else []
    return keys, sorted(doubtful)


def _by_name_and_rank(keys: Iterable[str]) -> dict[str, dict[int, str]]:
    found: dict[str, dict[int, str]] = {}
    for key in keys:
        rank, name = split(key)
        found.setdefault(name, {})[rank or 0] = key
    return found
