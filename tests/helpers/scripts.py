"""Run scripts as a user would, alone or under torchrun."""

import socket
import subprocess
import sys


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def torchrun(ranks, script):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = ["--master-addr", "127.0.0.1", "--master-port", probe.getsockname()[1]]
    return python("-m", "torch.distributed.run", "--nproc-per-node", ranks, *address, script)
