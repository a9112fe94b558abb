"""What the user says about a file, and what the reader says back."""

import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

# The header that the user gives for "day", "expert", "server" and "cost", or None.
Headers = Mapping[str, str | None]
# Arguments of `load_costs` with which a file could be read another way.
Way = Mapping[str, Any]

_COLUMN_ARGUMENTS = "day", "expert", "server", "cost", "weight", "target"
_WAYS_SHOWN = 3
FILL_GAPS = "or say what such cells cost with `missing` (--missing): 'mean' or 'worst'."


class ReadOptions(NamedTuple):
    """The arguments of `load_costs`."""

    headers: Headers
    experts: Sequence[str] | None
    where: Mapping[str, Any]
    missing: str
    higher: bool | None  # Whether higher is better, if the user says.
    models_in: str | None
    weight: str | None
    dayfirst: bool | None
    decimal: str | None
    encoding: str | None
    max_cells: int
    progress: bool | None
    include: Sequence[str] | None
    exclude: Sequence[str] | None
    table: int | None
    target: str | None
    whole_curves: bool  # A run's last or best step may lie outside the range that all runs share.
    # The command names a winner, so it follows a hint of the direction, and refuses what is
    # unclear. A program has its own idea of the numbers, so the function warns of both.
    decisive: bool


def flag_of(argument: str) -> str:
    return f"--{argument.replace('_', '-')}" + ("-column" if argument in _COLUMN_ARGUMENTS else "")


def flags_of(way: Way) -> str:
    """The way's flags, as they would be typed after `torchdewa compare FILE`."""
    parts = []
    for argument, value in way.items():
        if isinstance(value, bool):
            parts.append(flag_of(argument if value else f"no_{argument}"))
            continue
        texts = [f"{k}={v}" for k, v in value.items()] if argument == "where" else [str(value)]
        for text in texts:
            joint = "=" if text.startswith("-") else " "  # Or it would pass for a flag.
            parts.append(flag_of(argument) + joint + shlex.quote(text))
    return " ".join(parts)


class Unclear(ValueError):
    """A refusal, with the `ways` that may settle it. The command prints those that do."""

    def __init__(self, cause: str, ways: Iterable[Way] = ()) -> None:
        super().__init__(cause)
        self.cause = cause
        self.ways = list(ways)

    def __str__(self) -> str:
        shown = self.ways[:_WAYS_SHOWN]
        arguments = " or ".join(dict.fromkeys(f"`{name}`" for way in shown for name in way))
        cure = f" Settle it with {arguments} ({', or '.join(map(flags_of, shown))})."
        return self.cause + (cure if shown else "")


@dataclass
class Reading:
    """How a file was read.

    Attributes:
        models, metric, why: Where the models are, what they are ranked by, and why in that way.
        guessed: Whether neither the user, the file nor the metric's name gave the direction.
        timed: Whether the days are in order of time, and not just repeats.
        is_aligned: Whether the runs' curves count over just the range that they share.
        fewest_steps: If the runs log at steps of their own, the fewest that one has there.
        units: What to call the days and the servers.
        tiers: Models that rank below others whatever their numbers, with how far, and `demoted`
            says why.
        errors: By model, the standard error on each server, if the file has one day and says so.
        cost_notes: Those of the `notes` that matter only to the learners.
        cautions: What could change the winner. `load_costs` also raises the `warnings` among them.
        other_ways: Those that are as plausible. The command says if one has another winner.
    """

    decisive: bool = False
    models: str = "the array's second axis"
    metric: str = "its numbers"
    higher: bool = False
    why: str = "nothing says otherwise"
    guessed: bool = False
    timed: bool = True
    is_aligned: bool = False
    fewest_steps: int | None = None
    units: tuple[str, str] = "day", "server"
    tiers: dict[str, int] = field(default_factory=dict)
    demoted: str = ""
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cost_notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    other_ways: list[Way] = field(default_factory=list)

    def warn_of(self, sentence: str) -> None:
        """Add a caution that is a warning too."""
        self.cautions.append(sentence)
        self.warnings.append(sentence)

    def unclear(self, refusal: Unclear) -> None:
        """The command refuses what is unclear, and `load_costs` warns of it."""
        if self.decisive:
            raise refusal
        self.warn_of(str(refusal)[0].upper() + str(refusal)[1:])
