"""Which of twelve prompts makes a small language model judge reviews best?

It races them, and then scores everything, to compare. This needs `pip install transformers`.
"""

import argparse
import time

from reviews import PROMPTS, judge, reviews

import torchdewa


def main(name: str, count: int, picture: str | None) -> None:
    is_right = judge(name)
    examples = reviews(count)
    start = time.perf_counter()
    race = torchdewa.Race(PROMPTS, examples, is_right, maximize=True, batch_size=16, seed=0)
    best = race.run()
    middle = time.perf_counter()
    print(race.leaderboard(), race, sep="\n\n")
    print(f"\nThe race: {best!r}, from {race.scored:,} answers in {middle - start:.0f} s")

    batches = [examples[k : k + 16] for k in range(0, count, 16)]
    right = {k: sum(sum(is_right(p, batch)) for batch in batches) for k, p in PROMPTS.items()}
    print(
        f"Scoring everything: {max(right, key=right.__getitem__)!r}, from "
        f"{len(PROMPTS) * count:,} answers in {time.perf_counter() - middle:.0f} s"
    )
    if picture:
        race.plot(picture)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--name", default="google/flan-t5-small", help="a model on Hugging Face")
    parser.add_argument("--count", type=int, default=500, help="the reviews, up to 576")
    parser.add_argument("--picture", help="a file to draw the leaderboard in")
    main(**vars(parser.parse_args()))
