"""`load_costs` on a long CSV, beside pandas, and on many runs. Its memory needs Linux."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
from common import machine, show
from torch.utils.tensorboard import SummaryWriter

# Prints the seconds, and the megabytes beyond what the imports took.
PROGRAM = """
import re, sys, time, pandas, torchdewa.readers.guess.decide, torchdewa.readers.formats.folders
def size(key):
    return int(re.search(key + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1024
open("/proc/self/clear_refs", "w").write("5")
before, start = size("VmRSS"), time.perf_counter()
{}(sys.argv[1])
print(time.perf_counter() - start, size("VmHWM") - before)
"""


def write(path: Path, rows: int, n: int = 50, s: int = 20) -> None:
    day, cell = np.divmod(np.arange(rows), n * s)
    columns = {
        "day": day,
        "expert": pa.array([f"model {i}" for i in range(n)]).take(cell // s),
        "server": pa.array([f"site {j}" for j in range(s)]).take(cell % s),
        "cost": np.random.default_rng(0).random(rows).round(6),
    }
    pyarrow.csv.write_csv(pa.table(columns), path)


def write_runs(folder: Path, runs: int) -> None:
    for run, losses in enumerate(np.random.default_rng(0).random((runs, 100))):
        with SummaryWriter(folder / f"run {run}") as writer:
            for step, loss in enumerate(losses):
                writer.add_scalar("val_loss", loss, step)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**7)
    most = parser.parse_args().rows
    table = []
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        for rows in (most // 10, most):
            path = Path(folder, "costs.csv")
            write(path, rows)
            table.append([rows])
            for reader in ("torchdewa.load_costs", "pandas.read_csv"):
                output = subprocess.check_output(
                    [sys.executable, "-c", PROGRAM.format(reader), path]
                )
                table[-1] += map(float, output.split())
    show("A long CSV", ["rows", "`load_costs` s", "MB", "`read_csv` s", "MB"], table)
    with tempfile.TemporaryDirectory() as folder:
        write_runs(Path(folder), 1000)
        command = [sys.executable, "-c", PROGRAM.format("torchdewa.load_costs"), folder]
        taken = list(map(float, subprocess.check_output(command).split()))
    show("A folder of TensorBoard runs, of 100 steps", ["runs", "s", "MB"], [[1000, *taken]])


if __name__ == "__main__":
    main()
