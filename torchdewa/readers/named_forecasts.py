"""Forecasts with their labels."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..engine.labels import Labels

if TYPE_CHECKING:
    import pandas

RESULT = "Mixture"  # The column of a mixture's forecasts.


@dataclass(frozen=True, eq=False)
class Forecasts:
    """What `load_forecasts` has read. `Mixture.run` takes it whole.

    Attributes:
        predictions: `[days, experts, servers]`, with NaN for none. If the windows of several
            cutoffs overlap, there is a last axis of horizons.
        targets: The same without the experts.
        days, experts, servers: Their names. With horizons, a day is a cutoff.
        delay: The `delay` of `run` at which no forecast uses a target from after its cutoff.
        notes: What was left out.

    Examples:
        >>> import pandas
        >>> table = pandas.DataFrame({"ds": [2, 1], "y": [5.0, 4.0], "a": [6, 3], "b": [4, 5]})
        >>> data = torchdewa.load_forecasts(table)
        >>> data.experts, data.days, data.targets.tolist()
        (['a', 'b'], ['1', '2'], [[4.0], [5.0]])
    """

    predictions: Tensor = field(repr=False)
    targets: Tensor = field(repr=False)
    days: list[str] = field(repr=False)
    experts: list[str]
    servers: list[str] = field(repr=False)
    delay: int
    notes: list[str]
    _rows: "pandas.DataFrame" = field(repr=False)  # The keys and the target of each row.
    _places: tuple[np.ndarray, ...] = field(repr=False)  # Each row's place in the targets.

    def _in_the_order_of(self, known: Labels) -> tuple[Tensor, Tensor, Labels]:
        """The predictions and targets with the experts and servers that a mixture knows."""
        if not known.axes:
            return self.predictions, self.targets, Labels((self.experts, self.servers))
        experts, *servers = ([str(name) for name in axis] for axis in known.axes)
        labels = Labels((experts, servers[0] if servers else self.servers))
        own = _places_in(labels.axes[0], self.experts), _places_in(labels.axes[1], self.servers)
        shape = self.targets.shape
        targets = self.targets.new_full((shape[0], len(labels.axes[1]), *shape[2:]), torch.nan)
        predictions = targets[:, None].repeat_interleave(len(experts), 1)
        targets[:, own[1]] = self.targets
        predictions[:, own[0][:, None], own[1]] = self.predictions
        return predictions, targets, labels

    def _to_frame(self, forecasts: Tensor, labels: Labels) -> "pandas.DataFrame":
        own = forecasts[:, _places_in(labels.axes[1], self.servers)].numpy(force=True)
        return self._rows.assign(**{RESULT: own[self._places]})

    def _from_frame(self, frame: Any) -> Tensor:
        column = frame[RESULT] if frame.ndim == 2 else frame
        if not column.index.equals(self._rows.index):
            raise ValueError("`forecasts` must have the rows that `run` gave for this data.")
        forecasts = np.full(self.targets.shape, np.nan)
        forecasts[self._places] = column.to_numpy(np.float64)
        return torch.from_numpy(forecasts)


def _places_in(known: list[str], names: list[str]) -> Tensor:
    places = {name: place for place, name in enumerate(known)}
    for name in names:
        if name not in places:
            raise ValueError(
                f"This mixture does not know {name!r}. Give it every model and series in its first "
                "table, if only with empty cells."
            )
    return torch.tensor([places[name] for name in names], device="cpu")
