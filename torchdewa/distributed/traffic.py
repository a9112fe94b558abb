"""What really crosses the network, beside the paper's count."""

import contextlib
from collections.abc import Iterator

from ..learners.base import Learner
from ..learners.log import LearnerLog, mean_of
from ..primitives.accountant import VALUE_BITS, Accountant
from ..support.arguments import FilePath
from .link import size_of
from .star import Star

# About the bytes of a day of `Distributed(EWA)` that are no costs: to rank 0, and back.
_EWA_UP = 43
_EWA_DOWN = 36


class TrafficMeter:
    """Counts a wrapper's traffic, and writes rank 0's TensorBoard run.

    Attributes:
        reports: Those that this rank has sent or received.
    """

    def __init__(
        self, learner: Learner, star: Star, shards: list[range], log_dir: FilePath | None
    ) -> None:
        self.star = star
        self.reports = 0
        self._learner = learner
        self._days = 0
        self._bytes_of_days = 0
        costs = (learner.n * len(servers) * VALUE_BITS // 8 for servers in shards[1:])
        self._ewa_bytes = sum(size_of(_EWA_UP + size) + size_of(_EWA_DOWN) for size in costs)
        self._log = None if log_dir is None or star.rank else LearnerLog(log_dir, learner, None)
        if self._log is not None:  # The curves count from day 0, so that a resumed one goes on.
            self._log.origin = 0
            self._log.first_words = 0

    @contextlib.contextmanager
    def counting_a_day(self) -> Iterator[None]:
        """On rank 0, count the bytes that are for learning, and not for a meter or a sync."""
        before = self.star.bytes
        yield
        self._bytes_of_days += self.star.bytes - before

    def end_day(self) -> None:
        self._days += 1
        if self._log is not None and self._log.is_due(self._learner.day):
            self.log_now()

    def log_now(self) -> None:
        """Write a point for the last day, unless it has one."""
        engine = self._learner._engine
        if self._log is not None and self._days and self._log.written != engine.day:
            ewa_words = (engine.day * engine.s + engine.former_servers) * (engine.n + 1)
            self._log.log(engine.day, ewa_words, more=self.curves())

    def curves(self) -> dict[str, float]:
        """Rank 0's. All but the paper's count start again with a new wrapper."""
        return {
            "traffic/bytes": mean_of(self._learner.accountant.bytes),
            "traffic/sent_bytes": self.star.bytes,
            "traffic/sent_messages": self.star.messages,
            "traffic/sent_share_of_ewa": self._bytes_of_days / max(self._days * self._ewa_bytes, 1),
        }


class NetworkAccountant(Accountant):
    """The paper's count, which is the same on every rank, and what really crossed the network.

    The `sent_` totals are of this rank's links, in both directions, since the wrapper was built.
    Rank 0 is at one end of every link, so it has the totals of the whole job.
    """

    _TOTALS = (*Accountant._TOTALS, "sent_reports", "sent_messages", "sent_bytes")

    def __init__(self, learner: Learner, traffic: TrafficMeter) -> None:
        super().__init__(learner._tally, learner.n)
        self._learner = learner
        self._traffic = traffic

    @property
    def sent_reports(self) -> int:
        """Reports that left their rank. In a walk, those are the records among its own servers."""
        with self._learner._lock:
            return self._traffic.reports

    @property
    def sent_messages(self) -> int:
        """Messages sent and received."""
        with self._learner._lock:
            return self._traffic.star.messages

    @property
    def sent_bytes(self) -> int:
        """The size of those messages, without the headers of Gloo and of the network."""
        with self._learner._lock:
            return self._traffic.star.bytes
