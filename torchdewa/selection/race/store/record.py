"""What is stored, and its form as a `state_dict`. Models, examples and ledgers go by their ids."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ....support.stored import header, refusal

if TYPE_CHECKING:
    from torch import Tensor

FORMAT_VERSION = 3
TRIES = 3  # After this many NaNs for one pair, its failure lasts.
UNNAMED = "'score-0'"  # The version of scores that came with neither a `version` nor a `score`.

# A later row of the same model, example and rerun replaces an earlier one. A score of NaN means
# that it was asked, and that so many `failed_tries` have been made.
SCORE = np.dtype(
    [("model", "i8"), ("example", "i8"), ("rerun", "i8"), ("failed_tries", "i8"), ("score", "f8")]
)
_WHOLE_FIELDS = ["model", "example", "rerun", "failed_tries"]


class StoredBlock(NamedTuple):
    ledger: int
    opponent: int
    cells: np.ndarray  # [draws, 2]: the example and the rerun.
    terms: np.ndarray


@dataclasses.dataclass
class Record:
    """All that a checkpoint holds.

    Attributes:
        notes: Small facts as JSON, such as the id that a model's name last stood for.
        layout: The last test set, `[examples, 2]`: the ids of each name or place and its example.
    """

    notes: dict[str, Any] = dataclasses.field(default_factory=dict)
    layout: np.ndarray | None = None
    scores: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, SCORE))
    blocks: list[StoredBlock] = dataclasses.field(default_factory=list)
    version: int = FORMAT_VERSION  # Format 2 has the same tables, with other notes and ids.


def to_state_dict(record: Record) -> dict[str, "Tensor"]:
    import torch

    blocks = record.blocks
    index = [(one.ledger, one.opponent, len(one.cells), len(one.terms)) for one in blocks]
    no_pairs = np.zeros((0, 2), np.int64)
    arrays = {
        "layout": no_pairs if record.layout is None else record.layout,
        "scored": np.column_stack([record.scores[name] for name in _WHOLE_FIELDS]),
        "scores": record.scores["score"],
        "blocks": np.array(index, np.int64).reshape(-1, 4),
        "cells": np.concatenate([no_pairs, *(block.cells for block in blocks)]),
        "terms": np.concatenate([np.zeros(0), *(block.terms for block in blocks)]),
    }
    saved = header(FORMAT_VERSION, {"protocol": "Race", "notes": record.notes})
    return saved | {name: torch.from_numpy(array.copy()) for name, array in arrays.items()}


def from_state_dict(saved: Mapping[str, Any], settings: Mapping[str, Any], version: int) -> Record:
    def array(name: str, dtype: type, *columns: int) -> np.ndarray:
        found = saved[name].numpy(force=True).copy()
        if found.dtype != dtype or found.shape[1:] != columns:
            raise ValueError(f"`{name}` is not as `state_dict` gave it")
        return found

    try:
        values = array("scores", np.float64)
        scores = np.zeros(len(values), SCORE)
        scores["score"] = values
        for name, column in zip(_WHOLE_FIELDS, array("scored", np.int64, 4).T, strict=True):
            scores[name] = column
        index = array("blocks", np.int64, 4)
        cells = array("cells", np.int64, 2)
        terms = array("terms", np.float64)
        if index[:, 2:].sum(0).tolist() != [len(cells), len(terms)]:
            raise ValueError("`blocks` is not as `state_dict` gave it")
        own_cells = np.split(cells, index[:, 2].cumsum())
        own_terms = np.split(terms, index[:, 3].cumsum())
        blocks = [
            StoredBlock(ledger, opponent, own_cells[k], own_terms[k])
            for k, (ledger, opponent, _, _) in enumerate(index.tolist())
        ]
        layout = array("layout", np.int64, 2)
        notes = dict(settings["notes"])
        return Record(notes, layout if len(layout) else None, scores, blocks, version)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise refusal(f"an entry is missing or damaged ({error})") from None
