"""Who was scored in each heat of a round, so that the round's work need not touch the rest."""

import numpy as np

_FEW_CELLS = 500  # A round this small is quicker if every heat is padded with all the models.


class Lineup:
    """Packs each heat's entrants into a short row. All its tables are `[heats, width]`.

    A heat with fewer entrants than the largest is padded with models that were not scored in it.
    So no pair appears twice, and a table can be written back whole.

    Args:
        shards: Of the heats.
        told: `[heats, n]`, true for the entrants.

    Attributes:
        heats: The numbers of the rows, `[heats, 1]`.
        models: The model at each place.
        pairs: Each place's index in a flattened `[s, n]` table, for `take` and `put`.
    """

    def __init__(self, shards: np.ndarray, told: np.ndarray) -> None:
        self.shards = shards
        self._n = told.shape[1]
        self.heats = np.arange(len(shards))[:, None]
        if told.size <= _FEW_CELLS:
            self.models = np.arange(self._n)[None].repeat(len(shards), 0)
        else:
            self.models = _entrants_and_padding(told)
        self.pairs = shards[:, None] * self._n + self.models

    def pack(self, rows: np.ndarray) -> np.ndarray:
        """From `[heats, n]` to `[heats, width]`."""
        return rows[self.heats, self.models]

    def sum_by_model(self, values: np.ndarray) -> np.ndarray:
        """From `[heats, width]` to `[n]`."""
        return np.bincount(self.models.ravel(), values.ravel(), self._n)


def _entrants_and_padding(told: np.ndarray) -> np.ndarray:
    sizes = told.sum(1, keepdims=True)
    width = int(sizes.max(initial=1))
    # The first `width` models always have enough among them that were not scored.
    unscored = (~told[:, :width]).cumsum(1)
    kept = told.copy()
    kept[:, :width] |= unscored <= width - sizes
    return (np.flatnonzero(kept) % told.shape[1]).reshape(-1, width)
