"""Ctrl-C waits while state is half written."""

import pytest

from tests.helpers.processes import python

PROGRAM = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
{hide}
from torchdewa.support import interrupts
try:
    with interrupts.Guard():
        signal.raise_signal(signal.SIGINT)
        print(interrupts.signal.__name__, "finished")
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.parametrize(
    ("hide", "module"), [("", "_signal"), ("sys.modules['_signal'] = None", "signal")]
)
def test_an_interrupt_waits_with_or_without_the_private_module(hide, module):
    assert python(PROGRAM.format(hide=hide)) == [module, "finished", "interrupted"]
