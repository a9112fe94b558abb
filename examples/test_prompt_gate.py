"""A check for CI: may the new prompt replace the one in production?

Run it with `pytest examples/test_prompt_gate.py`. It needs `pip install transformers`. Keep
evals.db between runs. Then an unchanged prompt costs nothing, and the next change reuses the
production prompt's scores.
"""

from reviews import judge, reviews

import torchdewa

MODEL = "google/flan-t5-small"
PRODUCTION = "Is this review positive or negative? {}"
NEW = "Review: {}\nWhat is the sentiment?\nOPTIONS:\n- positive\n- negative"


def test_the_new_prompt_is_no_worse():
    gate = torchdewa.Gate(
        {"production": PRODUCTION, "new": NEW},
        reviews(500),
        judge(MODEL),
        baseline="production",
        tolerance=0.02,  # Up to two points of accuracy.
        maximize=True,
        batch_size=16,
        checkpoint="evals.db",
        seed=0,
    )
    assert gate.run(), gate
    print(gate)
