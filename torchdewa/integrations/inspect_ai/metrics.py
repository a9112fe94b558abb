"""A task's headline metric on some scores. This is the one use of Inspect's private modules."""

import math

from inspect_ai import Task
from inspect_ai.scorer import SampleScore, mean_score
from inspect_ai.util import registry_info

try:
    # The public `recompute_metrics` needs a whole log, which is not there before the run ends.
    from inspect_ai._eval.task.results import eval_results
except ImportError:
    eval_results = None


def headline_of(task: Task, epochs: list[dict[str, SampleScore]]) -> tuple[str, float]:
    """The metric's name and value. `epochs` has each epoch of each sample, by scorer."""
    if eval_results is None:
        return _of_plain_task(task, epochs)
    results, _ = eval_results(
        samples=len(epochs),
        scores=epochs,
        reducers=task.epochs_reducer,
        scorers=task.scorer,
        metrics=task.metrics,
        headline_metric=task.headline_metric,
    )
    headline = results.headline
    if headline is None or headline.metric is None:
        raise ValueError("The task's scorer has no metric. Give it one, such as `accuracy()`.")
    wanted = headline.scorer, headline.score, headline.reducer
    found = next(s for s in results.scores if (s.scorer, s.name, s.reducer) == wanted)
    value = math.nan if found.scored_samples == 0 else float(found.metrics[headline.metric].value)
    return headline.metric, value


def _of_plain_task(task: Task, epochs: list[dict[str, SampleScore]]) -> tuple[str, float]:
    """From public functions alone: the first metric of the only scorer, on the epochs' means."""
    metrics = registry_info(task.scorer[0]).metadata.get("metrics")
    has_choices = len(task.scorer) > 1 or task.metrics or task.headline_metric
    is_plain = isinstance(metrics, list) and metrics and callable(metrics[0])
    if has_choices or task.epochs_reducer or not is_plain:
        raise RuntimeError(
            "With this version of Inspect, torchdewa can race only a task with one scorer, its own "
            "metrics and the default reducer. Upgrade torchdewa, or install inspect-ai 0.3.298."
        )
    by_sample: dict[object, list[SampleScore]] = {}
    for epoch in epochs:
        for score in epoch.values():
            if not (isinstance(score.score.value, float) and math.isnan(score.score.value)):
                by_sample.setdefault(score.sample_id, []).append(score)
    reduced = []
    for scores in by_sample.values():
        mean = mean_score()([own.score for own in scores])
        reduced.append(scores[0].model_copy(update={"score": mean}))
    name = registry_info(metrics[0]).name.rpartition("/")[2]
    return name, float(metrics[0](reduced)) if reduced else math.nan
