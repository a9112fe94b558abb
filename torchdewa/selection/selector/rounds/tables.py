"""Arrays by shard and by model, which can be rearranged, saved and loaded as one."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

NEW = -1  # In place of the old index, for a shard or a model that was not there before.


class _Field(NamedTuple):
    axes: tuple[str | int, ...]
    blank: Any
    stored_as: str | None


def field(*axes: str | int, blank: Any, stored_as: str | None = None) -> Any:
    """Declare an array of a `Tables` class.

    Args:
        axes: Each is "s" for the shards, "n" for the models, or a fixed size.
        blank: The value of an entry of which nothing is known. It also sets the dtype.
        stored_as: The array's key in a checkpoint, if that is not the attribute's name.
    """
    return _Field(axes, blank, stored_as)


class Tables:
    """A subclass declares its arrays with `field`.

    An attribute that is itself a `Tables` is a part of it. The attribute's name is then the prefix
    of the part's keys in a checkpoint, so it must not change.
    """

    _fields: ClassVar[dict[str, _Field]] = {}

    def __init_subclass__(cls) -> None:
        cls._fields = {name: one for name, one in vars(cls).items() if isinstance(one, _Field)}
        for name in cls._fields:
            delattr(cls, name)

    def __init__(self) -> None:
        for name, (axes, blank, _) in self._fields.items():
            shape = [0 if isinstance(axis, str) else axis for axis in axes]
            setattr(self, name, np.full(shape, blank))

    def rearrange(self, shards: np.ndarray, models: np.ndarray) -> None:
        """Keep the shards and the models that had these indices, and make room for `NEW` ones."""
        for _, part in self._parts():
            part._rearrange_own(shards, models)

    def arrays(self) -> dict[str, np.ndarray]:
        """All the arrays, by their keys in a checkpoint."""
        return {key: np.asarray(getattr(part, name)) for key, part, name in self._keys()}

    def adopt(self, arrays: Mapping[str, np.ndarray]) -> None:
        """The inverse of `arrays`."""
        for key, part, name in self._keys():
            setattr(part, name, arrays[key])

    def _rearrange_own(self, shards: np.ndarray, models: np.ndarray) -> None:
        indices = {"s": shards, "n": models}
        for name, (axes, blank, _) in self._fields.items():
            array = getattr(self, name)
            for axis, kind in enumerate(axes):
                if isinstance(kind, str):
                    # Append one blank entry, which is what an index of -1 then takes.
                    padding = [(0, 0)] * len(axes)
                    padding[axis] = (0, 1)
                    array = np.pad(array, padding, constant_values=blank)
                    array = array.take(indices[kind], axis)
            setattr(self, name, array)

    def _keys(self) -> Iterator[tuple[str, "Tables", str]]:
        """Each array's key, its owner, and its name there."""
        for prefix, part in self._parts():
            for name, declared in part._fields.items():
                yield prefix + (declared.stored_as or name), part, name

    def _parts(self, prefix: str = "") -> Iterator[tuple[str, "Tables"]]:
        """This object and its parts, each with the prefix of its keys."""
        yield prefix, self
        for name, part in list(vars(self).items()):
            if isinstance(part, Tables):
                yield from part._parts(f"{prefix}{name}.")
