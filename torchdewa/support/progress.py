"""Progress bars."""

import contextlib
import sys
from collections.abc import Collection, Iterator
from typing import Any

from .arguments import flag


class _HiddenBar:
    """Stands in for a bar that is not shown, so that tqdm need not be loaded."""

    disable = True

    def update(self, count: int = 1) -> None:
        pass

    def set_postfix_str(self, text: str, refresh: bool = True) -> None:
        pass


def bar(progress: bool | None, **options: Any) -> contextlib.AbstractContextManager[Any]:
    """A tqdm bar. With `progress=None` it shows on a terminal or in a notebook."""
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not flag("progress", progress):
        return contextlib.nullcontext(_HiddenBar())
    from tqdm.auto import tqdm

    return tqdm(disable=False, **options)


def tracked(items: Collection[Any], progress: bool | None, unit: str) -> Iterator[Any]:
    """The items, with a bar once they have taken a second."""
    with bar(progress, total=len(items), unit=f" {unit}", delay=1, leave=False) as shown:
        for item in items:
            yield item
            shown.update()


def say(text: str) -> None:
    """Print a remark. A warning would fail a test under -W error, though nothing is wrong."""
    if sys.stderr is not None:
        print(text, file=sys.stderr)
