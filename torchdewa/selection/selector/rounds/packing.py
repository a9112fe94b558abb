"""The models that were scored in each visit, so that a round's work need not touch the rest."""

import numpy as np

_FEW_CELLS = 500  # A round this small is quicker if every visit is padded with all the models.


class Packing:
    """Packs the models of each visit into a short row. Its tables are `[visits, width]`.

    A visit with fewer models than the largest is padded with models that were not scored in it.
    So no pair appears twice, and a table can be written back whole.

    Args:
        shards: The shard of each visit.
        told: `[visits, n]`, true for the models that were scored.

    Attributes:
        visits: The numbers of the rows, `[visits, 1]`.
        models: The model of each entry.
        pairs: Each entry's index in a flattened `[s, n]` table, for `take` and `put`.
    """

    def __init__(self, shards: np.ndarray, told: np.ndarray) -> None:
        self.shards = shards
        self._n = told.shape[1]
        self.visits = np.arange(len(shards))[:, None]
        if told.size <= _FEW_CELLS:
            self.models = np.arange(self._n)[None].repeat(len(shards), 0)
        else:
            self.models = _scored_and_padding(told)
        self.pairs = shards[:, None] * self._n + self.models

    def pack(self, rows: np.ndarray) -> np.ndarray:
        """Turn `[visits, n]` into `[visits, width]`."""
        return rows[self.visits, self.models]

    def sum_by_model(self, values: np.ndarray) -> np.ndarray:
        """Turn `[visits, width]` into `[n]`."""
        return np.bincount(self.models.ravel(), values.ravel(), self._n)


def _scored_and_padding(told: np.ndarray) -> np.ndarray:
    sizes = told.sum(1, keepdims=True)
    width = int(sizes.max(initial=1))
    # The first `width` models always have enough among them that were not scored.
    unscored = (~told[:, :width]).cumsum(1)
    kept = told.copy()
    kept[:, :width] |= unscored <= width - sizes
    return (np.flatnonzero(kept) % told.shape[1]).reshape(-1, width)
