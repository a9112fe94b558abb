"""Pick the best of n models online, from a small share of their costs on s servers.

The learners, such as `DEWA_S`, make that choice, and a `Mixture` blends predictions in its place.
Beside them, a `Race` proves which fixed model is best, a `Gate` proves that a change is no worse,
and a `Selector` follows models that change.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.3.0"

__all__ = [
    "BASE_M",
    "BASE_M_P",
    "BASE_S",
    "BASE_S_P",
    "DEWA_C",
    "DEWA_F",
    "DEWA_L",
    "DEWA_L_P",
    "DEWA_M",
    "DEWA_M_P",
    "DEWA_S",
    "DEWA_S_P",
    "DEWA_T",
    "EWA",
    "Accountant",
    "CheckpointError",
    "Estimator",
    "Exp3",
    "Forecasts",
    "Gate",
    "Learner",
    "Mixture",
    "NamedCosts",
    "Race",
    "RegretMeter",
    "ScaleWarning",
    "Selector",
    "Simulation",
    "bounds",
    "distributed",
    "download_hpob",
    "for_budget",
    "load_costs",
    "load_forecasts",
    "load_hpob",
    "load_sample",
    "paper",
    "protocols",
    "reference",
    "rules",
    "simulate",
    "streams",
    "testing",
]

# Each name is imported at its first use, so a program loads only the libraries that it needs.
_NAMES_BY_MODULE = {
    "engine.estimator": ["Estimator"],
    "evaluation.regret": ["RegretMeter"],
    "evaluation.simulation": ["Simulation", "simulate"],
    "learners.base": ["Learner"],
    "mixture.module": ["Mixture"],
    "primitives.accountant": ["Accountant"],
    "protocols.baselines": ["BASE_M", "BASE_S"],
    "protocols.budget": ["for_budget"],
    "protocols.dewa_c": ["DEWA_C"],
    "protocols.dewa_f": ["DEWA_F"],
    "protocols.dewa_l": ["DEWA_L"],
    "protocols.dewa_m": ["DEWA_M"],
    "protocols.dewa_s": ["DEWA_S"],
    "protocols.dewa_t": ["DEWA_T"],
    "protocols.ewa": ["EWA", "Exp3"],
    "protocols.high_probability": [name for name in __all__ if name.endswith("_P")],
    "protocols.scale_watch": ["ScaleWarning"],
    "readers.download": ["download_hpob"],
    "readers.forecasts": ["load_forecasts"],
    "readers.named_forecasts": ["Forecasts"],
    "readers.hpob": ["load_hpob", "load_sample"],
    "readers.named_costs": ["NamedCosts"],
    "readers.user_files": ["load_costs"],
    "selection.gate": ["Gate"],
    "selection.race": ["Race"],
    "selection.selector": ["Selector"],
    "support.stored": ["CheckpointError"],
}
_PUBLIC_MODULES = {
    "bounds": "evaluation.bounds",
    "distributed": "distributed",
    "paper": "paper",
    "protocols": "protocols",
    "reference": "reference",
    "rules": "rules",
    "streams": "streams",
    "testing": "testing",
}

# Type checkers and editors read these imports. They do not see `__getattr__`, with which they would
# accept any misspelt name.
if TYPE_CHECKING:
    from . import distributed, paper, protocols, reference, rules, streams, testing
    from .engine.estimator import Estimator
    from .evaluation import bounds
    from .evaluation.regret import RegretMeter
    from .evaluation.simulation import Simulation, simulate
    from .learners.base import Learner
    from .mixture.module import Mixture
    from .primitives.accountant import Accountant
    from .protocols.baselines import BASE_M, BASE_S
    from .protocols.budget import for_budget
    from .protocols.dewa_c import DEWA_C
    from .protocols.dewa_f import DEWA_F
    from .protocols.dewa_l import DEWA_L
    from .protocols.dewa_m import DEWA_M
    from .protocols.dewa_s import DEWA_S
    from .protocols.dewa_t import DEWA_T
    from .protocols.ewa import EWA, Exp3
    from .protocols.high_probability import BASE_M_P, BASE_S_P, DEWA_L_P, DEWA_M_P, DEWA_S_P
    from .protocols.scale_watch import ScaleWarning
    from .readers.download import download_hpob
    from .readers.forecasts import load_forecasts
    from .readers.hpob import load_hpob, load_sample
    from .readers.named_costs import NamedCosts
    from .readers.named_forecasts import Forecasts
    from .readers.user_files import load_costs
    from .selection.gate import Gate
    from .selection.race import Race
    from .selection.selector import Selector
    from .support.stored import CheckpointError
else:

    def __getattr__(name: str) -> object:
        if name in _PUBLIC_MODULES:
            globals()[name] = importlib.import_module(f"{__name__}.{_PUBLIC_MODULES[name]}")
        for path, names in _NAMES_BY_MODULE.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"{__name__}.{path}"), name)
            elif path.startswith(f"{name}."):  # For a path such as `torchdewa.selection.race.Race`.
                importlib.import_module(f"{__name__}.{path}")
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
