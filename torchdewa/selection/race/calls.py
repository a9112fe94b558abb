"""One `run` of a Race or a Gate: which call to make next, and what to do with its outcome."""

import math
from collections import Counter, deque
from collections.abc import Callable
from typing import Any

from ...support.text import briefly_listed, counted
from ..scoring.scorer import Call, add_note
from ..scoring.scores import unbatch
from .state import CallResult, RaceState

_Job = tuple[int, list[int]]  # A model's place, and cells.

# A run raises once so many pairs in a row have failed, among them every model that is still in.
_LONGEST_STREAK = 20
# They must span this many examples, since a few examples may fail for every model.
_EXAMPLES_AT_THE_START = 5
_EXAMPLES_LATER = 20
# It ends quietly once so many in a row have failed for a model that the answer cannot do without.
_LONGEST_OWN_STREAK = 30


class Calls:
    """First it tries the lasting failures of earlier runs once more. Then it follows the plan.

    Args:
        allowance: The pairs that it may ask for. Further tries of a pair are on top of that.
        on_scores: Hears how many pairs have just been settled.

    Attributes:
        made: The calls so far.
    """

    def __init__(
        self, state: RaceState, is_batched: bool, allowance: int, on_scores: Callable[[int], None]
    ) -> None:
        self._state = state
        self._examples = state.examples
        self._batch_size = state.rules.batch_size
        self._is_batched = is_batched
        self._allowance = allowance
        self._on_scores = on_scores
        self._streak: list[tuple[int, int]] = []  # The pairs that failed since the last score.
        self._own_streaks: Counter[int] = Counter()
        self._has_given_up = False
        self._last_error: Exception | None = None
        self._again: deque[_Job] = deque()
        self.made = 0

        self._retries_left = 0  # The pairs whose lasting failure is being tried again.
        for i, row in enumerate(state.plan.rows):
            cells = sorted(row.failed) if state.archive.store.is_writable else []
            self._retries_left += len(cells)
            for start in range(0, len(cells), self._batch_size):
                self._again.append((i, cells[start : start + self._batch_size]))

    def next(self) -> Call | None:
        state = self._state
        if self._again:
            job: _Job | None = self._again.popleft()
        elif self._retries_left or self._has_given_up:
            return None  # The plan may change with the outcome of the retries.
        else:
            job = state.next(min(self._allowance, self._batch_size))
            if job is not None:
                self._allowance -= len(job[1])
        if job is None:
            return None
        state.archive.prepare_to_pay()
        self.made += 1
        i, cells = job
        if self._is_batched:
            cells.sort(key=lambda cell: cell % self._examples.size)
            data = [self._examples.read(cell) for cell in cells]
        else:
            data = self._examples.read(cells[0])
        key = state.keys[i]
        return state.models.names[key], state.models.items[key], data, job

    def keep(self, call: Call, returned: Any) -> None:
        name, _, _, (i, cells) = call
        values = unbatch(returned, len(cells), name) if self._is_batched else (returned,)
        result = self._state.read(name, cells, values)
        self._take(i, result)
        if result.problem is not None:
            raise result.problem

    def fail(self, call: Call, error: Exception) -> None:
        name, _, _, (i, cells) = call
        if not self._state.scale.catches_errors:
            noun = "example" if len(cells) == 1 else "the examples"
            examples = briefly_listed([repr(self._examples.name(cell)) for cell in cells], most=32)
            source = f"It came from model {name!r} on {noun} {examples}."
            add_note(error, f"{source} To count such a call and go on, pass `error_score`.")
            raise error
        self._last_error = error
        if len(cells) == 1:
            self._take(i, CallResult({cells[0]: math.nan}, error=error))
        else:  # One example may be to blame, and the others should not suffer for it.
            half = len(cells) // 2
            self._again.extendleft([(i, cells[half:]), (i, cells[:half])])

    def require_some_score(self) -> None:
        """Call this at the end. A run that was cut short has not tried enough to judge."""
        plan = self._state.plan
        is_complete = self._state.scored >= len(plan.rows) * self._examples.size
        has_tried_all = plan.decided or is_complete or self._allowance > 0
        if self.made and has_tried_all and not self._state.scale.has_scores:
            raise self._outage("Every call has failed") from self._last_error

    def _take(self, i: int, result: CallResult) -> None:
        state = self._state
        again, given_up = state.take(i, result)
        if self._retries_left:
            self._retries_left -= len(result.scores)
            state.archive.store.save()
            if not self._retries_left:  # So the plan is built again only once.
                state.review()
            return
        if again:
            self._again.appendleft((i, again))
        state.review()
        self._on_scores(len(result.scores) - len(again))

        has_good_score = len(again) + len(given_up) < len(result.scores)
        if has_good_score:
            self._streak.clear()
            self._own_streaks.pop(i, None)
        elif given_up:
            self._streak += [(i, cell % self._examples.size) for cell in given_up]
            self._own_streaks[i] += len(given_up)
            self._stop_at_an_outage(i)

    def _stop_at_an_outage(self, i: int) -> None:
        plan = self._state.plan
        has_scores = self._state.scale.has_scores
        models, examples = map(set, zip(*self._streak, strict=True))
        is_wide = len(examples) >= (_EXAMPLES_LATER if has_scores else _EXAMPLES_AT_THE_START)
        is_long = len(self._streak) >= _LONGEST_STREAK
        if is_long and is_wide and models.issuperset(plan.contenders()):
            failed = counted(len(self._streak), "pair")
            raise self._outage(f"The last {failed} have all failed") from self._last_error
        if self._own_streaks[i] >= _LONGEST_OWN_STREAK and has_scores and plan.depends_on(i):
            self._has_given_up = True

    def _outage(self, what: str) -> RuntimeError:
        error = self._last_error
        cause = "gave NaN or an infinity" if error is None else f"raised {error!r}"
        return RuntimeError(
            f"{what}: `score` {cause}. Mend the cause and run again, which tries them once more."
        )
