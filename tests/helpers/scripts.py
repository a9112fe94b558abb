"""Run scripts as a user would, alone or under torchrun."""

import socket
import subprocess
import sys


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def torchrun(ranks, script):
    address = ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    return python("-m", "torch.distributed.run", "--nproc-per-node", ranks, *address, script)
