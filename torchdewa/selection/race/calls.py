"""One `run` of a Race or a Gate: which call to make next, and what to do with its outcome."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

from ...support.text import briefly_listed, counted
from ..scoring.scorer import Call, add_note
from ..scoring.scores import unbatch
from .failures import Streak
from .recorder import CallResult, Recorder

_Job = tuple[int, list[int]]  # A model's place, and cells.


class Calls:
    """First it tries the lasting failures of earlier runs once more. Then it follows the plan.

    Args:
        allowance: The pairs that it may ask for. Further tries of a pair are on top of that.
        on_scores: Hears how many pairs have just been settled.

    Attributes:
        made: The calls so far.
    """

    def __init__(
        self, recorder: Recorder, is_batched: bool, allowance: int, on_scores: Callable[[int], None]
    ) -> None:
        self._recorder = recorder
        self._examples = recorder.examples
        self._batch_size = recorder.rules.batch_size
        self._is_batched = is_batched
        self._allowance = allowance
        self._on_scores = on_scores
        self._streak = Streak()
        self._last_error: Exception | None = None
        self._again: deque[_Job] = deque()
        self.made = 0

        self._retries_left = 0  # The pairs whose lasting failure is being tried again.
        for i in range(len(recorder.models)):
            cells = recorder.board.lasting_failures(i) if recorder.archive.store.is_writable else []
            self._retries_left += len(cells)
            for start in range(0, len(cells), self._batch_size):
                self._again.append((i, cells[start : start + self._batch_size]))

    def next(self) -> Call | None:
        recorder = self._recorder
        if self._again:
            job: _Job | None = self._again.popleft()
        elif self._retries_left:
            return None  # The plan may change with their outcome.
        else:
            job = recorder.next(min(self._allowance, self._batch_size))
            if job is not None:
                self._allowance -= len(job[1])
        if job is None:
            return None
        recorder.archive.store.require_writable()
        self.made += 1
        i, cells = job
        if self._is_batched:
            cells.sort(key=lambda cell: cell % self._examples.size)
            data = [self._examples.read(cell) for cell in cells]
        else:
            data = self._examples.read(cells[0])
        key = recorder.keys[i]
        return recorder.models.names[key], recorder.models.items[key], data, job

    def keep(self, call: Call, result: Any) -> None:
        name, _, _, (i, cells) = call
        values = unbatch(result, len(cells), name) if self._is_batched else (result,)
        answers = self._recorder.read(name, cells, values)
        self._take(i, answers)
        if answers.problem is not None:
            raise answers.problem

    def fail(self, call: Call, error: Exception) -> None:
        name, _, _, (i, cells) = call
        if not self._recorder.scale.catches_errors:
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
        """Call this at the end. A run that its budget cut short has not tried enough to judge."""
        board = self._recorder.board
        if self.made and not board.good and (board.plan.decided or self._allowance > 0):
            raise self._outage("Every call has failed") from self._last_error

    def _take(self, i: int, answers: CallResult) -> None:
        recorder = self._recorder
        again, given_up = recorder.take(i, answers)
        if self._retries_left:
            self._retries_left -= len(answers.scores)
            recorder.archive.store.save()
            if not self._retries_left:  # So the plan is built again only once.
                recorder.review()
            return
        if again:
            self._again.appendleft((i, again))
        recorder.review()
        recorder.remark_on(i, answers, given_up)
        self._on_scores(len(answers.scores) - len(again))

        has_good_score = len(again) + len(given_up) < len(answers.scores)
        if has_good_score:
            if self._streak.pairs:
                self._streak = Streak()
        elif given_up:
            for cell in given_up:
                self._streak.add(i, cell % self._examples.size)
            board = recorder.board
            if self._streak.is_outage(board.plan.contenders(), has_ever_worked=board.good > 0):
                failed = counted(self._streak.pairs, "pair")
                raise self._outage(f"The last {failed} have all failed") from self._last_error

    def _outage(self, what: str) -> RuntimeError:
        error = self._last_error
        cause = "gave NaN or an infinity" if error is None else f"raised {error!r}"
        return RuntimeError(
            f"{what}: `score` {cause}. Mend the cause and run again, which tries them once more."
        )
