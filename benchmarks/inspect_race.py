"""A race inside Inspect, against `eval` on every sample. It needs the extra `inspect`."""

import argparse
import asyncio
import tempfile
import time

import numpy as np
from common import machine, show
from inspect_ai import Task, eval
from inspect_ai.dataset import Sample
from inspect_ai.model import Model, ModelOutput, ModelUsage, get_model
from inspect_ai.scorer import match

from torchdewa.integrations.inspect_ai import race

CASES = {"far apart": (0.8, 0.65, 0.5, 0.35), "two are close": (0.8, 0.77, 0.6, 0.5)}


def mock(name: str, is_right: np.ndarray, delay: float) -> Model:
    async def reply(messages, *_):
        await asyncio.sleep(delay)
        output = ModelOutput.from_content(name, "yes" if is_right[int(messages[-1].text)] else "no")
        output.usage = ModelUsage()  # Or the mock would download a tokenizer.
        return output

    return get_model(f"mockllm/{name}", custom_outputs=reply)


def main(size: int, delay: float, seeds: int) -> None:
    task = Task([Sample(str(k), target="yes") for k in range(size)], scorer=match())
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        options = {"display": "none", "ctl_server": False, "max_connections": 20, "log_dir": folder}
        eval(task, model=mock("warm-up", np.ones(size), 0), limit=5, **options)
        for case, accuracies in CASES.items():
            rng = np.random.default_rng(0)
            difficulty = rng.normal(size=size)  # The models find much the same samples hard.
            models = []
            for accuracy in accuracies:
                own = difficulty + 0.6 * rng.normal(size=size)
                models.append(mock(str(accuracy), own < np.quantile(own, accuracy), delay))
            start = time.perf_counter()
            eval(task, model=models, **options)
            middle = time.perf_counter()
            races = [race(task, models=models, seed=seed, **options) for seed in range(seeds)]
            taken = (time.perf_counter() - middle) / seeds
            samples = np.mean([found.scored for found in races]) / (size * len(models))
            right = sum(found.best == str(models[0]) for found in races)
            times = [f"{middle - start:.0f} s", f"{taken:.0f} s", f"{taken / (middle - start):.0%}"]
            rows.append([f"{case} {accuracies}", *times, f"{samples:.0%}", f"{right} of {seeds}"])
    print(machine())
    header = ["accuracies", "`eval`", "`race`", "of the time", "of the samples", "right"]
    show(f"{size} samples, 20 connections, and {delay:g} s a call", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=500)
    parser.add_argument("--delay", type=float, default=1.0, help="in seconds")
    parser.add_argument("--seeds", type=int, default=3)
    main(**vars(parser.parse_args()))
