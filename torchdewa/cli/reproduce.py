"""Rerun the paper's synthetic experiments.

It prints the four communication tables with the paper's figures beside ours, and the regrets, and
draws the regret curves, the sweep over b_e, and regret against words.
"""

import argparse
import itertools
import json
from typing import TYPE_CHECKING, Any

from ..support.arguments import integer
from . import common

if TYPE_CHECKING:
    from ..evaluation.curves import Curve

FORMAT_VERSION = 1
_QUICK_SHARE = 0.04

_Record = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="play 4%% of the paper's days")
    common.add_run_arguments(parser, seeds=5)
    common.add_json_argument(parser)


def run(options: argparse.Namespace) -> None:
    from ..evaluation import plots
    from ..paper import curves, figures
    from ..paper import experiments as paper

    device = common.usable_device(options.device)
    seed = integer("--seed", options.seed, 0)
    folder = common.make_folder(options.out, "reproduce")
    share = _QUICK_SHARE if options.quick else 1.0
    experiments = paper.Experiments(share, options.seeds, seed, device, lambda d: bar.update(d))
    with common.progress(experiments.total_days()) as bar:
        tables = {setting: experiments.table(setting) for setting in paper.SETTINGS}
        sweep = experiments.sweep()
        tradeoff = experiments.tradeoff()

    frames = {setting: curves.regret_frame(table) for setting, table in tables.items()}
    pictures = {f"regret-{name}": figures.plot_settings(frames, name) for name in paper.STREAMS}
    title = "The budget b_e on dense Gaussian costs, η = 0.1"
    pictures["sweep"] = figures.plot_budget(curves.budget_frame(sweep), title)
    days = experiments.days(paper.N)
    pictures["regret-against-words"] = figures.plot_tradeoff(curves.budget_frame(tradeoff), days)
    for name, figure in pictures.items():
        plots.save(figure, folder / f"{name}.png")
    records = [
        {
            "learner": name,
            **setting._asdict(),
            **_measure(result, paper.DIVISOR),
            "printed": setting.printed(name),
        }
        for setting, results in tables.items()
        for name, result in results.items()
    ]
    report: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "seeds": options.seeds,
        "seed": seed,
    }
    report["tables"] = records
    for part, results in (("sweep", sweep), ("tradeoff", tradeoff)):
        report[part] = [
            {"learner": k[0], "b_e": k[1], **_measure(v, paper.DIVISOR)} for k, v in results.items()
        ]
    text = json.dumps(report, indent=2)
    (folder / "results.json").write_text(text + "\n")
    print(text if options.json else f"{_text(records)}\n\nPictures and results.json: {folder}")


def _measure(curve: "Curve", divisor: int) -> _Record:
    days = int(curve.days[-1])
    regret = curve.final_regret
    words = curve.words_per_day
    return {"days": days, "regret": regret, "words_per_day": words, "ratio": words / divisor}


def _text(records: list[_Record]) -> str:
    columns = ["dense, b_e=1", "dense, b_e=n", "sparse, b_e=1", "sparse, b_e=n"]

    def table(title: str, chosen: list[_Record], cell: str) -> str:
        rows: dict[str, list[str]] = {}
        for record in chosen:
            label = f"{record['learner']} ({record['aggregation']})"
            rows.setdefault(label, [label]).append(cell.format(**record))
        return f"{title}\n\n{common.table([['learner', *columns], *rows.values()], '<>>>>')}"

    streams = list(dict.fromkeys(record["stream"] for record in records))
    parts = []
    for stream, copied in itertools.product(streams, (False, True)):
        chosen = [r for r in records if r["stream"] == stream and r["printed"]]
        chosen = [r for r in chosen if r["learner"].endswith("-P") == copied]
        kind = "high" if copied else "constant"
        title = f"Words a day over ns + n, ours (printed): {stream}, {kind} probability"
        parts.append(table(title, chosen, "{ratio:.4f} ({printed:.4f})"))
    for stream in streams:
        chosen = [record for record in records if record["stream"] == stream]
        parts.append(table(f"Final average regret: {stream}", chosen, "{regret:.4f}"))
    return "\n\n".join(parts)
