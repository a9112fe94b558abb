"""Run a program in a process of its own."""

import subprocess
import sys

import pytest

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")


def python(program, **options):
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


PEAK = """
import re, torch, torchdewa as td
def peak(job):
    read = lambda key: int(re.search(key + r":\\s+(\\d+)", open("/proc/self/status").read())[1])
    open("/proc/self/clear_refs", "w").write("5")
    before = read("VmRSS")
    job()
    print((read("VmHWM") - before) // 1024)
"""
