"""Run app.py on a SuperLink and three SuperNodes, all on 127.0.0.1 and without telemetry."""

import argparse
import contextlib
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

HOST = "127.0.0.1"


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return probe.getsockname()[1]


@contextlib.contextmanager
def service(command: list[str], port: int, home: Path) -> Iterator[None]:
    """Starts it, waits until it listens, and in the end stops all that it has started."""
    with (home / f"{port}.log").open("w") as log:
        command = [*command, "--insecure", "--host", HOST, "--port", str(port)]
        process = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
    try:
        for _ in range(240):
            with socket.socket() as probe:
                if probe.connect_ex((HOST, port)) == 0:
                    break
            time.sleep(0.5)
        else:
            sys.exit(f"{command[0]} did not start:\n{(home / f'{port}.log').read_text()}")
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def run(app: Path, nodes: int, config: str, timeout: float) -> None:
    """Start a federation, run the app in that folder on it, and stop it."""
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name,
        contextlib.ExitStack() as stack,
    ):
        home = Path(name)
        port = free_port()
        os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1", FLWR_HOME=name)
        os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        (home / "config.toml").write_text(
            f'[superlink]\ndefault = "here"\n[superlink.here]\naddress = "{HOST}:{port}"\n'
            "insecure = true\n"
        )
        link = ["flower-superlink", "--disable-runtime-dependency-installation"]
        stack.enter_context(service(link, port, home))
        for place in range(nodes):
            node = ["flower-supernode", "--superlink", f"{HOST}:{port}"]
            node += ["--node-config", f"partition-id={place}"]
            stack.enter_context(service(node, free_port(), home))
        command = ["flwr", "run", str(app), "here", "--stream", "--run-config", config]
        subprocess.run(command, check=True, timeout=timeout)


def main(rounds: int, checkpoint: Path | None) -> None:
    config = f"rounds={rounds} checkpoint='{checkpoint.resolve() if checkpoint else ''}'"
    run(Path(__file__).parent, 3, config, timeout=400 + 60 * rounds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--checkpoint", type=Path, help="a file to resume from, and to save to")
    main(**vars(parser.parse_args()))
