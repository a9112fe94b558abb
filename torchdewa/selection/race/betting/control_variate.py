"""For reruns: take an example's usual difference out of a new one, to leave only the noise."""

# An example's mean difference is shrunk as if it had so many more of 0. Fewer would trust a lucky
# first rerun. Anything from 1.5 to 3 does as well on the agents of `benchmarks/few_models.py`.
_SHRINKAGE = 2.0


class ControlVariate:
    """The adjusted difference has the plain one's mean, if the example is drawn uniformly.

    That is because the guess for the drawn example is taken off, and the mean guess is put back.
    """

    def __init__(self, examples: int) -> None:
        self._examples = examples
        self._earlier: dict[int, tuple[int, float]] = {}  # The count and the sum, by example.
        self._mean_guess = 0.0
        self._highest_guess = 0.0

    def copy(self) -> "ControlVariate":
        other = ControlVariate(self._examples)
        other._earlier = dict(self._earlier)
        other._mean_guess = self._mean_guess
        other._highest_guess = self._highest_guess
        return other

    def adjust(self, cell: int, difference: float) -> tuple[float, float]:
        """Take in a difference between -1 and 1.

        Returns:
            The adjusted difference, and the least that it could have been on any example.
        """
        example = cell % self._examples
        count, total = self._earlier.get(example, (0, 0.0))
        guess = total / (count + _SHRINKAGE)
        adjusted = difference - guess + self._mean_guess
        least = -1 - self._highest_guess + self._mean_guess

        self._earlier[example] = count + 1, total + difference
        new_guess = (total + difference) / (count + 1 + _SHRINKAGE)
        self._mean_guess += (new_guess - guess) / self._examples
        self._highest_guess = max(self._highest_guess, new_guess)
        return adjusted, least
