"""What the server and the nodes say to each other."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict

from ...selection.scoring.scores import hold, read_back
from ...support.arguments import integer, positive

_OURS = "torchdewa"
_SCORES = "scores"
_IN_NUMPY = torch.float16, torch.float32, torch.float64


def reply(
    message: Message, context: Context, score: Callable[[str, ArrayRecord], Any], examples: int
) -> Message:
    """A node's answer to a `SelectorStrategy`. Return it from the ClientApp's `evaluate`.

    The node goes by the `name` or the `partition-id` in its config. Without one it goes by its
    id, which changes when it restarts.

    Args:
        score: `score(name, arrays)` gives one model's score on this node's data.
        examples: The size of that data, which is the node's weight.

    Examples:
        >>> from flwr.clientapp import ClientApp
        >>> from torchdewa.integrations.flower import reply
        >>> app = ClientApp()
        >>> @app.evaluate()
        ... def evaluate(message, context):
        ...     return reply(message, context, lambda name, arrays: 0.5, examples=100)
    """
    config = context.node_config
    content = message.content
    node = str(config.get("name", config.get("partition-id", context.node_id)))
    names: Any = content.config_records[_OURS]["models"]
    records = (content.array_records[f"model {k}"] for k in range(len(names)))
    held = [
        hold(score(name, arrays), name, node) for name, arrays in zip(names, records, strict=True)
    ]
    about = ConfigRecord({"node": node, "examples": integer("examples", examples)})
    scores = MetricRecord({_SCORES: read_back(held)})
    return Message(RecordDict({_OURS: about, _SCORES: scores}), reply_to=message)


def request(models: Mapping[Any, ArrayRecord], config: ConfigRecord) -> RecordDict:
    """A request to score these models. With none, it asks only for the node's name and size."""
    content = RecordDict(
        {_OURS: ConfigRecord({"models": list(map(str, models))}), "config": config}
    )
    content.update({f"model {k}": arrays for k, arrays in enumerate(models.values())})
    return content


def introduction_in(content: RecordDict) -> tuple[str, float]:
    about = content.config_records[_OURS]
    return str(about["node"]), positive("examples", about["examples"])


def scores_in(content: RecordDict, count: int) -> list[float]:
    values: Any = content.metric_records[_SCORES][_SCORES]
    if len(values) != count:
        raise ValueError(f"it gave {len(values)} scores for {count} models")
    return list(map(float, values))


def require_sendable(name: Hashable, model: Any) -> None:
    """Refuse what `arrays_of` could not convert. It copies no weights."""
    parts = _parts_of(model)
    if parts is None:
        raise TypeError(
            f"Model {name!r} must be an ArrayRecord, a torch module, or a dict or a list of "
            f"tensors or NumPy arrays, but got {type(model).__name__}."
        )
    for key, part in parts.items():
        fault = _fault_of(part)
        if fault is not None:
            raise TypeError(
                f"Model {name!r} has {fault} under {key!r}, and Flower sends only arrays of "
                "numbers. Make that a dense tensor, or pass a state dict without it."
            )


def arrays_of(model: Any) -> ArrayRecord:
    """The keys of a list's arrays are their places, as in Flower's `to_numpy_ndarrays`."""
    if isinstance(model, ArrayRecord):
        return model
    return ArrayRecord({key: _array_of(part) for key, part in (_parts_of(model) or {}).items()})


def _parts_of(model: Any) -> dict[str, Any] | None:
    state = model.state_dict() if isinstance(model, torch.nn.Module) else model
    if isinstance(state, list | tuple):
        state = dict(enumerate(state))
    if not isinstance(state, Mapping | ArrayRecord):
        return None
    return {str(key): part for key, part in state.items()}


def _fault_of(part: Any) -> str | None:
    if isinstance(part, torch.Tensor):
        is_plain = part.layout == torch.strided and not (part.is_quantized or part.is_meta)
        return None if is_plain else "a sparse, quantized or meta tensor"
    if isinstance(part, np.ndarray | np.generic):
        return "an array of objects" if part.dtype.hasobject else None
    return None if isinstance(part, Array) else f"a value of type {type(part).__name__}"


def _array_of(part: Any) -> Array:
    """Flower sends NumPy's types. So bfloat16 travels as float32, which holds it exactly."""
    if isinstance(part, Array):
        return part
    if isinstance(part, torch.Tensor):
        if part.is_floating_point() and part.dtype not in _IN_NUMPY:
            part = part.float()
        part = part.numpy(force=True)
    return Array.from_numpy_ndarray(np.asarray(part))
