"""One set of accuracies, `[models, tasks]`, in each layout and format that `compare` reads."""

import json
import struct
import zipfile
import zlib

import pandas as pd
import pyarrow as pa

from tests.helpers.packed_files import workbook

WRITERS = {}


def writer(name):
    """A writer takes a path and a DataFrame, and returns the flags that its file needs."""
    return lambda function: WRITERS.setdefault(name, function)


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else json.dumps(content, indent=1), "utf-8")


def long(scores):
    return scores.rename_axis(index="model", columns="task").stack().rename("acc").reset_index()


LAYOUTS = {
    "long": lambda scores: (long(scores), []),
    "unknown keys": lambda scores: (long(scores).rename(columns={"task": "puzzle"}), []),
    "melted": lambda scores: (
        long(scores).assign(loss=1.0).melt(["model", "task"], var_name="metric"),
        ["--cost-column", "acc"],
    ),
    "wide": lambda scores: (scores.T.rename_axis("dataset").reset_index(), ["--maximize"]),
    "leaderboard": lambda scores: (
        scores.assign(Average=scores.mean(axis=1), Params=7).rename_axis("Model").reset_index(),
        ["--maximize"],
    ),
    "unnamed": lambda scores: (
        scores.rename_axis("who").reset_index(),
        ["--maximize", "--models-in", "rows"],
    ),
}


def markdown(frame):
    rows = [list(frame), ["---"] * frame.shape[1], *frame.astype(str).to_numpy().tolist()]
    rows[2] = [f"**{cell}**" for cell in rows[2]]
    return "Results\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)


def latex(frame):
    rows = [list(frame), *frame.astype(str).to_numpy().tolist()]
    body = "".join(" & ".join(rf"\textbf{{{c}}}" for c in row) + " \\\\ \\hline\n" for row in rows)
    return (
        "\\begin{tabular}{@{}l*{9}{r}}\n\\toprule\n" + body.replace("_", r"\_") + "\\end{tabular}"
    )


FORMATS = {
    "csv": lambda path, frame: frame.to_csv(path, index=False),
    "csv.gz": lambda path, frame: frame.to_csv(path, sep=";"),
    "parquet": lambda path, frame: frame.to_parquet(path),
    "jsonl": lambda path, frame: frame.to_json(path, orient="records", lines=True),
    "json": lambda path, frame: frame.to_json(path),
    "split.json": lambda path, frame: frame.to_json(path, orient="split"),
    "table.json": lambda path, frame: frame.to_json(path, orient="table", indent=2),
    "xlsx": lambda path, frame: path.write_bytes(
        workbook([list(frame), *frame.to_numpy().tolist()])
    ),
    "md": lambda path, frame: save(path, markdown(frame)),
    "tex": lambda path, frame: save(path, latex(frame)),
}

for layout in LAYOUTS:
    for form in FORMATS:

        @writer(f"{layout}.{form}")
        def _(path, scores, layout=layout, form=form):
            frame, flags = LAYOUTS[layout](scores)
            FORMATS[form](path, frame)
            return flags


@writer("nested.json")
def _(path, scores):
    cells = scores.to_dict("index")
    save(
        path,
        {
            "results": {
                m: {t: {"test": {"f1": v}} for t, v in own.items()} for m, own in cells.items()
            }
        },
    )


@writer("cv_results.csv")
def _(path, scores):
    folds = scores.set_axis([f"split{k}_test_score" for k in range(scores.shape[1])], axis=1)
    folds.assign(params=scores.index, mean_fit_time=1.0).to_csv(path, index=False)


@writer("a file for each model")
def _(path, scores):
    for model, own in scores.iterrows():
        save(path / f"test_{model}_accuracy.csv", pd.DataFrame({0: own, 1: own}).to_csv())


@writer("a folder for each model")
def _(path, scores):
    for model, task, value in long(scores).to_numpy():
        save(path / model / task / "metrics.json", {"accuracy": value, "runtime": 3})
        save(path / model / task / "config.json", {"width": 3})


@writer("a file for each task")
def _(path, scores):
    for task, own in scores.items():
        save(path / f"{task}.csv", own.rename("acc").rename_axis("model").to_csv())


@writer("harness")
def _(path, scores):
    for model, own in scores.iterrows():
        for day, values in (("01", 1 - own), ("02", own)):
            results = {
                t: {"alias": t, "perplexity,none": 9.0, "acc,none": v, "acc_stderr,none": "N/A"}
                for t, v in values.items()
            }
            run = {"results": results | {"suite": {"alias": "suite"}}, "model_name": model}
            run["higher_is_better"] = {task: {"acc": True, "perplexity": False} for task in results}
            run["group_subtasks"] = {"suite": list(results)}
            save(path / f"org__{model}" / f"results_2026-01-{day}.json", run)
        save(path / f"org__{model}" / "samples_task.jsonl", "not read")


def inspect_logs(scores):
    for model, task, value in long(scores).to_numpy():
        metrics = {"accuracy": {"value": value}, "stderr": {"value": 0.1}}
        results = {"completed_samples": 9, "scores": [{"name": "match", "metrics": metrics}]}
        about = {"model": model, "task": task}
        yield (
            f"{task}_{model}",
            {"version": 2, "status": "success", "eval": about, "results": results},
        )


@writer("Inspect")
def _(path, scores):
    for name, log in inspect_logs(scores):
        save(path / f"{name}.json", log)


@writer("Inspect's own format")
def _(path, scores):
    """A zip with Zstandard, which `zipfile` cannot write: so its stored member is relabelled."""
    path.mkdir()
    for name, log in inspect_logs(scores):
        text, file = json.dumps(log).encode(), path / f"{name}.eval"
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("header.json", pa.compress(text, "zstd", asbytes=True))
        data = bytearray(file.read_bytes())
        for start in (8, data.rindex(b"PK\1\2") + 10):
            struct.pack_into("<H4xI", data, start, 93, zlib.crc32(text))
            struct.pack_into("<I", data, start + 14, len(text))
        file.write_bytes(data)


@writer("promptfoo.json")
def _(path, scores):
    rows = [
        {
            "provider": {"id": "api"},
            "prompt": {"label": model},
            "testIdx": k,
            "success": True,
            "score": value,
        }
        for model, own in scores.iterrows()
        for k, value in enumerate(own)
    ]
    save(path, {"evalId": "x", "results": {"version": 3, "results": rows}})
    return ["--cost-column", "score"]


@writer("MTEB")
def _(path, scores):
    for model, task, value in long(scores).to_numpy():
        subsets = {
            "dev": [{"main_score": value - 0.2}],
            "test": [{"main_score": value + 0.1, "f1": 0.0}] * 2,
        }
        result = {"task_name": task, "mteb_version": "2.0", "scores": subsets}
        save(path / model / "no_revision_available" / f"{task}.json", result)
        save(path / model / "no_revision_available/model_meta.json", {"n_parameters": 5})


@writer("TensorBoard")
def _(path, scores):
    from torch.utils.tensorboard import SummaryWriter

    for model, own in scores.iterrows():
        with SummaryWriter(path / model / "seed_0") as log:
            for step, value in enumerate(own):
                log.add_scalar("val/acc", value, step, new_style=True, double_precision=True)
                log.add_scalar("lr", 0.1, step)
