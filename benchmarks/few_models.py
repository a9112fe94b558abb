"""A Race and a Gate in daily use: a few models, a top 3, real reruns, and a week of edits."""

import argparse
import contextlib
import functools
import io
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import sources
from common import show
from scipy import stats

import torchdewa as td

SETS = ("language-models", "prompts", "code")
TOLERANCE = 0.02
FIRST_SEED = 10_000  # The defaults were set on lower ones.


@functools.cache
def tables(data: Path, name: str) -> list[np.ndarray]:
    with np.load(data / f"testsets/{name}.npz") as file:
        return list(file.values())


def trials(trial: Callable[..., list[float]], count: int, *arguments: object) -> np.ndarray:
    """`[count, figures]`, of `trial(*arguments, seed)`."""
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    with ProcessPoolExecutor() as pool:
        return np.array(list(pool.map(functools.partial(trial, *arguments), seeds, chunksize=7)))


def table_for(data: Path, name: str, seed: int) -> np.ndarray:
    """The tables take turns. The models are sorted, best first."""
    table = tables(data, name)[seed % len(tables(data, name))]
    return table[np.argsort(-table.reshape(len(table), -1).mean(1), kind="stable")]


def drawn_models(data: Path, name: str, n: int, share: float, seed: int) -> np.ndarray:
    table = table_for(data, name, seed)
    generator = np.random.default_rng(seed)
    return table[generator.choice(max(int(share * len(table)), n), n, replace=False)]


def race_trial(data: Path, name: str, n: int, share: float, seed: int) -> list[float]:
    """The share of the pairs and whether it was wrong; and the share with no worst score."""
    right = drawn_models(data, name, n, share, seed)
    race = td.Race(*map(range, right.shape), right.item, maximize=True, seed=seed)
    is_wrong = right[race.run(progress=False)].sum() < right.sum(1).max()
    unbounded = td.Race(*map(range, right.shape), (1.0 - right).item, seed=seed)
    unbounded.run(progress=False)
    return [race.scored / right.size, is_wrong, unbounded.scored / right.size]


def subset_trial(
    data: Path, name: str, n: int, share: float, paid: float, seed: int
) -> list[float]:
    right = drawn_models(data, name, n, share, seed)
    generator = np.random.default_rng([seed, 1])
    subset = generator.choice(right.shape[1], round(paid * right.shape[1]), replace=False)
    return [right[right[:, subset].sum(1).argmax()].sum() < right.sum(1).max()]


def races(given: argparse.Namespace) -> None:
    sizes = (2, 3, 5, 10)
    rows = []
    for name in SETS:
        for label, share in (("any", 1.0), ("the best quarter", 0.25)):
            row = [f"{name}, {label}"]
            wrong = np.zeros(2)
            for n in sizes:
                case = given.data, name, n, share
                paid, is_wrong, unbounded = trials(race_trial, given.draws, *case).mean(0)
                wrong += is_wrong, trials(subset_trial, given.draws, *case, paid).mean()
                row.append(f"{100 * paid:.0f} / {100 * unbounded:.0f}")
            rows.append([*row, " / ".join(f"{rate:.1%}" for rate in wrong / len(sizes))])
    title = f"Percent of the pairs until decided, with / without `worst`, in {given.draws} draws"
    header = ["models from", *(f"{n} models" for n in sizes), "wrong: Race / a subset as large"]
    show(title, header, rows)


def top_trial(data: Path, seed: int) -> list[float]:
    table = table_for(data, "language-models", seed)
    generator = np.random.default_rng(seed)
    right = generator.permutation(table)
    race = td.Race(*map(range, right.shape), right.item, maximize=True, top=3, seed=seed)
    race.run(progress=False)
    subset = generator.choice(right.shape[1], race.scored // len(right), replace=False)
    by_subset = np.argsort(-right[:, subset].sum(1), kind="stable")[:3]
    totals = right.sum(1)
    third = np.sort(totals)[-3]
    return [race.scored / right.size, *(min(totals[k]) < third for k in (race.winners, by_subset))]


def top(given: argparse.Namespace) -> None:
    runs = 4 * len(tables(given.data, "language-models"))
    figures = [f"{figure:.1%}" for figure in trials(top_trial, runs, given.data).mean(0)]
    header = ["pairs until decided", "wrong sets", "wrong sets of a random subset as large"]
    show(f"A top 3 of all the language models of a table, in {runs} runs", header, [figures])


def drawn_pair(table: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A baseline from the best quarter, and any other model as the candidate."""
    baseline = generator.integers(len(table) // 4)
    return table[[baseline, generator.choice(np.delete(np.arange(len(table)), baseline))]]


def outcome(verdict: str, pair: np.ndarray) -> list[float]:
    """Whether it is unknown, and whether it is wrong."""
    truth = "passed" if pair[0].mean() - pair[1].mean() <= TOLERANCE + 1e-12 else "failed"
    return [verdict == "unknown", verdict not in ("unknown", truth)]


def gate_trial(data: Path, name: str, about: str, seed: int) -> list[float]:
    generator = np.random.default_rng(seed)
    pair = drawn_pair(table_for(data, name, seed), generator)
    size = pair.shape[1]
    # About a population, the table is the population, and the test set is drawn from it.
    examples = (
        generator.integers(size, size=size).tolist() if about == "population" else range(size)
    )
    options = {"tolerance": TOLERANCE, "about": about, "maximize": True, "seed": seed}
    gate = td.Gate(range(2), examples, pair.item, **options)
    has_passed = gate.run(progress=False)
    return [gate.scored / pair.size, has_passed, *outcome(gate.verdicts[1], pair)]


def gate_subset_trial(data: Path, name: str, about: str, paid: float, seed: int) -> list[float]:
    generator = np.random.default_rng(seed)
    pair = drawn_pair(table_for(data, name, seed), generator)
    size = pair.shape[1]
    subset = pair[:, generator.choice(size, round(paid * size), replace=about == "population")]
    return outcome(by_means(subset[0] * 1.0 - subset[1]), pair)


def gates(given: argparse.Namespace) -> None:
    rows = []
    count = 5 * given.draws
    for name in SETS:
        for about in ("test set", "population"):
            found = trials(gate_trial, count, given.data, name, about)
            paid, _, unknown, wrong = found.mean(0)
            to_pass = found[found[:, 1] > 0, 0].mean()
            simple = trials(gate_subset_trial, count, given.data, name, about, paid)[:, 1].mean()
            rates = [f"{rate:.1%}" for rate in (unknown, wrong, simple)]
            rows.append([f"{name}, {about}", f"{paid:.0%} ({to_pass:.0%})", *rates])
    header = [
        "tables",
        "pairs paid (where it passes)",
        "unknown",
        "wrong",
        "a subset's means: wrong",
    ]
    show(f"A Gate with a tolerance of {TOLERANCE}, in {count:,} draws", header, rows)


def by_means(losses: np.ndarray) -> str:
    return "passed" if losses.mean() <= TOLERANCE else "failed"


def by_t_test(losses: np.ndarray) -> str:
    """Paired, on each problem's mean, and one-sided at 5% each way."""
    losses = losses.mean(1)
    if losses.std() and stats.ttest_1samp(losses, TOLERANCE).pvalue > 0.1:
        return "unknown"
    return by_means(losses)


RULES = {"the means": by_means, "a paired t-test": by_t_test}
PASSES = (1, 5, 10)


def rerun_trial(data: Path, seed: int) -> list[float]:
    """A rerun is one of the five real ones, at random. So their mean is the truth."""
    generator = np.random.default_rng(seed)
    pair = drawn_pair(table_for(data, "agents", seed), generator)
    _, problems, real_reruns = pair.shape
    figures = []
    for passes in PASSES:
        runs = np.take_along_axis(
            pair, generator.integers(real_reruns, size=(2, problems, passes)), 2
        )
        for rule in RULES.values():
            figures += [passes, *outcome(rule(runs[0] * 1.0 - runs[1]), pair)]
        gate = td.Gate(
            range(2),
            range(problems),
            lambda agent, problem: pair.item(agent, problem, generator.integers(real_reruns)),
            tolerance=TOLERANCE,
            about="reruns",
            maximize=True,
            seed=seed,
        )
        gate.run(passes, progress=False)
        figures += [gate.scored / (2 * problems), *outcome(gate.verdicts[1], pair)]
    return figures


def reruns(given: argparse.Namespace) -> None:
    count = 5 * given.draws
    found = trials(rerun_trial, count, given.data).mean(0).reshape(len(PASSES), -1, 3)
    rows = [
        [passes, *(f"{paid:.1f} / {unknown:.0%} / {wrong:.1%}" for paid, unknown, wrong in row)]
        for passes, row in zip(PASSES, found, strict=True)
    ]
    title = f"Passes paid / unknown / wrong, for pairs of coding agents, in {count:,} draws"
    show(title, ["passes allowed", *RULES, "Gate"], rows)


DAYS = (
    "the first race, on 600 reviews",
    "the worst prompt is rewritten",
    "100 reviews are added",
    "10 labels are changed",
    "a prompt is added",
    "the best prompt is rewritten",
    "that edit is taken back",
)


def week_trial(data: Path, n: int, seed: int) -> list[float]:
    """Each day's calls with a plain cache and with a Race, and whether the Race was wrong."""
    generator = np.random.default_rng(seed)
    table = generator.permutation(table_for(data, "prompts", seed))
    reviews = [(review, False) for review in generator.permutation(table.shape[1]).tolist()]
    prompts = {name: name for name in range(n)}  # A rewrite is another of the real prompts.
    examples = reviews[:600]
    cache: set[object] = set()
    calls = []

    def is_right(prompt: int, example: tuple[int, bool]) -> bool:
        review, is_label_changed = example
        return table.item(prompt, review) != is_label_changed

    def score(prompt: int, example: tuple[int, bool]) -> bool:
        calls.append(prompt)
        return is_right(prompt, example)

    def play() -> list[float]:
        calls.clear()
        cached = len(cache)
        cache.update((prompt, example) for prompt in prompts.values() for example in examples)
        totals = {k: sum(is_right(prompt, x) for x in examples) for k, prompt in prompts.items()}
        race = td.Race(prompts, examples, score, maximize=True, checkpoint=path, seed=seed)
        is_wrong = totals[race.run(progress=False)] < max(totals.values())
        order[:] = race.leaderboard().index
        return [len(cache) - cached, len(calls), is_wrong]

    order: list[int] = []
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        path = Path(folder) / "race.db"
        figures = play()
        prompts[order[-1]] = n
        figures += play()
        examples = reviews[:700]
        figures += play()
        examples[:10] = [(review, True) for review, _ in examples[:10]]
        figures += play()
        prompts[n] = n + 1
        figures += play()
        before = dict(prompts)
        prompts[order[0]] = n + 2
        figures += play()
        prompts = before
        return figures + play()


def week(given: argparse.Namespace) -> None:
    sizes = (3, 12)
    count = given.draws // 2
    found = [trials(week_trial, count, given.data, n).reshape(count, -1, 3) for n in sizes]
    columns = [np.vstack([own.mean(0), own.mean(0).sum(0)]) for own in found]
    rows = [
        [day, *(f"{own[k, 0]:,.0f} / {own[k, 1]:,.0f}" for own in columns)]
        for k, day in enumerate([*DAYS, "**the week**"])
    ]
    wrong = np.mean([own[..., 2] for own in found])
    title = (
        f"Calls of a full evaluation with a plain cache / of a Race, in {count} weeks. "
        f"The Race was wrong on {wrong:.1%} of the days"
    )
    show(title, ["day", *(f"{n} prompts" for n in sizes)], rows)


PARTS = {part.__name__: part for part in (races, top, gates, reruns, week)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sources.add_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--draws", type=int, default=140)
    given = parser.parse_args()
    for name in given.only:
        PARTS[name](given)


if __name__ == "__main__":
    main()
