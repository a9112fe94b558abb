"""Send the servers the weights only when those have moved, and then only those that matter."""

from torch import Tensor


def moved(sent: Tensor, probs: Tensor, drift: float) -> Tensor:
    """What the servers hold after a day, `[..., n]`. `as_probs` of it stays near `probs`.

    Nothing is sent until the two are `drift` apart in total variation. The weights that are then
    left out are off by at most half of the drift together. Those sent are float32.
    """
    has_drifted = (probs - as_probs(sent)).abs().sum(-1, keepdim=True) / 2 > drift
    matters = (probs - sent).abs() > drift / probs.shape[-1]
    return probs.float().to(sent.dtype).where(has_drifted & matters, sent)


def as_probs(sent: Tensor) -> Tensor:
    return sent / sent.sum(-1, keepdim=True)
