"""Blend five simple forecasters of made-up sales in 40 stores. It needs no download.

Some stores follow the week, and others drift, so no one forecaster is best everywhere. One of them
is now and then 1,000 times too high.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import torchdewa

STORES = 40
DAYS = 400
WEEK = 7


def make_table(seed: int) -> pd.DataFrame:
    """A row for each store and day, as StatsForecast's `cross_validation` gives them."""
    generator = np.random.default_rng(seed)
    weekly = generator.uniform(0, 1, STORES)
    pattern = 12 * weekly * generator.normal(size=(WEEK, STORES))
    drift = (4 * (1 - weekly) * generator.normal(size=(DAYS, STORES))).cumsum(0)
    noise = 4 * generator.normal(size=(DAYS, STORES))
    sales = pd.DataFrame(
        200 + pattern[np.arange(DAYS) % WEEK] + drift + noise,
        pd.date_range("2024-01-01", periods=DAYS, name="ds"),
        pd.Index([f"store {k + 1}" for k in range(STORES)], name="unique_id"),
    )
    past = sales.shift(1)
    glitches = np.where(generator.random(sales.shape) < 0.002, 1000, 1)
    columns = {
        "y": sales,
        "yesterday": past,
        "last week": sales.shift(WEEK),
        "week's mean": past.rolling(WEEK).mean(),
        "smoothed": past.ewm(alpha=0.4).mean(),
        "flaky": (past + sales.diff().shift(WEEK)) * glitches,
    }
    long = {name: wide.iloc[2 * WEEK :].unstack() for name, wide in columns.items()}
    return pd.DataFrame(long).reset_index()


def main(out: Path, seed: int) -> None:
    data = torchdewa.load_forecasts(make_table(seed))
    n = len(data.experts)
    mix = torchdewa.Mixture(n, STORES, loss="absolute", log_dir=out / "default")
    forecasts = mix.run(data)
    print(mix.summary(forecasts, data).round(3).to_string())
    mix.plot_weights().savefig(out / "weights.png", dpi=100)
    print(f"\nSee {out / 'weights.png'}, and `tensorboard --logdir {out}`.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/blend_forecasts"))
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
