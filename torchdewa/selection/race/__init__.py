"""The Race and the Gate.

`contest.py` has the methods that users call. `state.py` owns all that a race knows, and joins the
parts below. To follow one score, read `calls.py` and then `State.take`.

| part | job |
| --- | --- |
| `about.py` | Which mean the proof is about. |
| `plans/` | What to score next. |
| `betting/` | The test that says when to stop. |
| `store/` | Every score that was paid for, and whose it is. |
| `verdict.py`, `report.py` | The answer in words. |
"""

from .gate import Gate
from .race import Race

__all__ = ["Gate", "Race"]
