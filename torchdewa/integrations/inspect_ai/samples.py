"""The task's samples: which ones count, and how one is handed to a running task."""

from typing import Any

from inspect_ai import Task
from inspect_ai.dataset import Sample
from inspect_ai.util import materialize_media

SampleId = int | str

_AUDIO_AND_VIDEO = {
    "mp3": "audio/mpeg",
    "wav": "audio/wav",
    "mp4": "video/mp4",
    "mpeg": "video/mpeg",
    "mov": "video/quicktime",
}


def by_id(task: Task, limit: int | tuple[int, int] | None) -> dict[SampleId, Sample]:
    """A copy of each. As in Inspect, a sample without an id goes by its place, from 1."""
    if task.sample_source is not None:
        raise ValueError("The task's dataset is a SampleSource. A race needs a fixed dataset.")
    samples: dict[SampleId, Sample] = {}
    for place, sample in enumerate(task.dataset, 1):
        sample_id = place if sample.id is None else sample.id
        if sample_id in samples:
            raise ValueError(f"Two samples have the id {sample_id!r}. Give each its own.")
        samples[sample_id] = sample.model_copy()
    kept = slice(*limit) if isinstance(limit, tuple) else slice(limit)
    return dict(list(samples.items())[kept])


def as_examples(samples: dict[SampleId, Sample]) -> dict[SampleId, Sample] | list[Sample]:
    """Samples without ids get no names, so that a checkpoint knows one again after it has moved."""
    has_ids = all(sample.id is not None for sample in samples.values())
    return samples if has_ids else list(samples.values())


async def ready_to_run(sample_id: SampleId, sample: Sample) -> Sample:
    """A copy with its id, and with its pictures and other media read in.

    Inspect reads the media of a fixed dataset, but not those of a sample that is added later.
    """
    sample = sample.model_copy(update={"id": sample_id}, deep=True)
    for message in [] if isinstance(sample.input, str) else sample.input:
        for part in [] if isinstance(message.content, str) else message.content:
            if part.type in ("image", "audio", "video", "document"):
                media = await materialize_media(getattr(part, part.type), mime_type=_kind_of(part))
                setattr(part, part.type, media)
    return sample


def _kind_of(part: Any) -> str | None:
    if part.type == "document":
        return part.mime_type
    return _AUDIO_AND_VIDEO.get(getattr(part, "format", ""))
