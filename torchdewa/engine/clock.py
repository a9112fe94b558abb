"""The number of the day, which a CUDA graph has to find on the device."""

from torch import Tensor

from ..primitives import devices


class Clock:
    """Counts the days on the host until a CUDA graph is captured, and from then on on the device.

    A replay runs no Python. So after a capture, only the device knows the day: it is `ticks` plus
    the day of the first capture.

    Attributes:
        is_captured: Whether some graph may be replaying this learner's days.
    """

    def __init__(self, day: int, ticks: Tensor) -> None:
        self._day = day
        self._ticks = ticks
        self._device = ticks.device
        self.is_captured = False

    def is_capturing(self) -> bool:
        """Whether work is being recorded now. Ask before a day is played."""
        is_capturing = devices.is_capturing(self._device)
        self.is_captured |= is_capturing
        return is_capturing

    def read(self) -> int:
        """The days played. After a capture, this waits for the device."""
        return self._day + int(self._ticks) if self.is_captured else self._day

    def today(self) -> int | Tensor:
        """The same, but as a 0-d tensor during a capture."""
        return self._ticks + self._day if self.is_capturing() else self.read()

    def set(self, day: int | Tensor) -> None:
        if self.is_captured:
            self._ticks.fill_(day - self._day)
        else:
            self._day = int(day)

    def advance(self, days: int) -> None:
        if self.is_captured:
            self._ticks.add_(days)
        else:
            self._day += days
