"""Results with a known ranking, saved in a random layout with random steps, repeats and gaps."""

import itertools

import numpy as np
import pandas as pd

MODELS = ["ash", "elm", "fir", "oak", "yew"]
LEAD = 0.1  # Of each model over the next, at each step and on each task.


def _steps(rng, mode, count, task):
    """One run's steps. Its last lies near 1,000, times a factor if the tasks have their own."""
    if mode == "own":
        every = int(rng.integers(40, 200))
        return np.arange(every, 1001, every)
    if mode == "nested":
        every = int(rng.choice([25, 50, 100, 200]))
        return np.arange(every, 1001, every)
    return np.arange(1, count + 1) * (1000 // count) * (7**task if mode == "by task" else 1)


def _rows(rng, models, plan):
    """A loss is a line in the step, which falls by far more than the models' leads."""
    count = int(rng.integers(8, 14))
    levels = rng.permutation(5)
    for (rank, model), task in itertools.product(enumerate(models), range(plan["tasks"])):
        repeats = plan["repeats"] - (plan["uneven"] and plan["repeats"] > 1 and rng.random() < 0.4)
        for repeat in range(repeats):
            steps = _steps(rng, plan["steps"], count, task) if plan["steps"] else [0]
            factor = 7**task if plan["steps"] == "by task" else 1
            for step in steps:
                loss = 2 + levels[task] + LEAD * rank - step / factor / 2000 + rng.normal() / 500
                label = repeat + (10 * rank if plan["own seeds"] else 0)
                yield model, f"{'pqrst'[task]}-set", label, int(step), round(loss, 4)


def _plan(rng):
    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    return {
        "layout": one_of("long", "long", "long", "wide", "folder", "folder of tasks"),
        "format": one_of("csv", "tsv", "jsonl"),
        "steps": one_of(None, "same", "same", "own", "nested", "by task"),
        "tasks": one_of(1, 1, 2, 4),
        "repeats": one_of(1, 1, 2, 3),
        "uneven": one_of(False, False, True),
        "own seeds": one_of(False, False, True),
        "gaps": one_of(0, 0, 0.1),
        "twice": one_of(0, 0, 0, 2),
        "shuffled": one_of(False, False, True),
        "extra": one_of(None, None, "time", "timestamp", "n_tokens", "status"),
        "model": one_of("model", "method", "run_name", "policy"),
        "task": one_of("task", "dataset", "env", "suite"),
        "repeat": one_of("seed", "run", "trial", "fold", None),
        "step": one_of("step", "epoch", "iteration", "total_timesteps", "ticks"),
        "metric": one_of("loss", "val_loss", "rmse", "reward"),
    }


def save_random_results(folder, seed):
    """Returns the path, the models from best to worst, each one's numbers, and the plan."""
    rng = np.random.default_rng(seed)
    plan = _plan(rng)
    # Runs that have numbers of their own are as good a guess at the models as an unknown header.
    plan["own seeds"] &= plan["model"] != "policy"
    plan["uneven"] &= plan["repeat"] != "fold"  # A fold is a task, and every model has each task.
    models = rng.permutation(MODELS)[: rng.integers(2, 6)].tolist()
    frame = pd.DataFrame(
        _rows(rng, models, plan), columns=["model", "task", "repeat", "step", "metric"]
    )
    if plan["metric"] == "reward":
        frame["metric"] = (10 - frame["metric"]).round(4)
    if plan["steps"]:
        frame = frame[rng.random(len(frame)) >= plan["gaps"]]
    own = {model: rows["metric"] for model, rows in frame.groupby("model")}
    unused = {"task": plan["tasks"] == 1, "step": not plan["steps"], "repeat": plan["repeats"] == 1}
    if plan["layout"] == "wide":
        keys = [key for key in ("task", "repeat", "step") if not unused[key]]
        frame["repeat"] %= 10
        frame = frame.pivot(index=["task", "repeat", "step"], columns="model", values="metric")
        frame = frame.add_suffix(f"/{plan['metric']}").reset_index()
        frame = frame[[*keys, *frame.columns[3:]]]
    else:
        frame = frame.drop(columns=[key for key in unused if unused[key]])
        twice = frame.sample(min(plan["twice"], len(frame) // 20), random_state=rng)
        frame = pd.concat([frame, twice])
    if plan["repeat"] is None:
        frame = frame.drop(columns="repeat", errors="ignore")
    if plan["extra"]:
        frame[plan["extra"]] = {
            "time": rng.exponential(30, len(frame)).round(3),
            "timestamp": 1_700_000_000 + 7 * np.arange(len(frame)),
            "n_tokens": rng.integers(20, 60, len(frame)),
            "status": rng.choice(["done", "cached"], len(frame)),
        }[plan["extra"]]
    if plan["shuffled"]:
        frame = frame.sample(frac=1, random_state=rng)

    by = {"folder": ["model"], "folder of tasks": ["model", "task"]}.get(plan["layout"], [])
    by = [key for key in by if key in frame]
    for labels, part in frame.groupby(by) if by else [((), frame)]:
        path = folder.joinpath("results", *labels, f"log.{plan['format']}")
        path.parent.mkdir(parents=True, exist_ok=True)
        part = part.drop(columns=by).rename(columns=plan)
        if plan["format"] == "jsonl":
            part.to_json(path, orient="records", lines=True)
        else:
            part.to_csv(path, index=False, sep="\t" if plan["format"] == "tsv" else ",")
    return folder / "results" if by else path, models, own, plan
