from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def read_run(folder):
    """What TensorBoard would show of a run: `{tag: {step: value}}`."""
    events = EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()
    tags = events.Tags()["scalars"]
    return {tag: {point.step: point.value for point in events.Scalars(tag)} for tag in tags}
