"""DEWA-S with a level taken off the costs, or with a step that tunes itself."""

import torch
from torch import Tensor

from ..engine.day import Day, Drawn
from ..engine.estimator import Estimator, Plan, Reports, Said, Traffic
from ..primitives import random
from ..primitives.accountant import index_bits
from ..primitives.aggregation import lower_median
from ..rules.base import Tensors
from ..support.arguments import flag, integer, optional_positive, positive

DITHER_SIDES = 1 << 24  # Float32 holds each of these fractions exactly.
# The rest trade words against regret, which `benchmarks/centered.py` measures. They are part of the
# picks for a seed.
MOST_ANCHORS = 7  # More of them give a steadier level, and leave less of a sample.
FADE = 31 / 32  # What a talking day multiplies the counts of the days before it by.
# The step changes once the reports are off by this many days' worth of them, plus what that change
# costs, plus this many of their standard deviations.
PATIENCE = 1.0
DEVIATIONS = 3.0
REPAY_DAYS = 32.0  # Too many reports, or too few, are made up for over about this many days.
FINEST = 2.0**20  # Reports of this many steps are exact, so a finer step would bring no more.


class Centering(Estimator):
    """The estimator of `DEWA_S` with `center` or `reports`.

    Each day, server j draws one uniform number u[j], and reports what is not 0 of

        beta[i, j] = floor((cost[i, j] - level[j]) / step + u[j])
        estimate[i] = step * sum over j of gain[i] * beta[i, j]

    That rounds up or down at random, without bias. All of a server's experts share u[j], so two
    with like costs are rounded alike, and little noise falls on their difference.

    **The level** is the median cost of a few *anchors*: the day's pick, and experts at even
    distances from it. All servers read those, so their gain is 1. Each server samples the rest of
    its `b_e` from the other experts, whose gain is one over their chance. The level is fixed before
    that sample, so every estimate has the mean `true cost - sum of the levels`. Without `center`,
    there are no anchors and the level is 0.

    One cost alone tells nothing about a difference. So at `b_e = 1`, the even and the odd servers
    take turns at random to read two.

    **The step** is `scale`, unless it tunes itself to `reports`. Then the coordinator counts what
    it hears, and sends every server a new step once that count is clearly off. A step of 0 lets
    each server take its own, at which it sends at most its share of the reports, with their sizes.
    That is how the first day is played, and how a step recovers that has come to hear nothing.

    **Limits.**

    - Below `b_e = 6`, the pick is the only anchor of a sample. If its cost explodes, that day's
      estimates of all the experts are as wild. Cap such costs.
    - `reports` is a mean over all days, silent ones included, and no hard limit. A run of a few
      dozen days can pass it by a fifth if the costs spread out. With very few reports or a single
      server, it can fall well short.
    """

    shared = ("step",)

    def __init__(
        self,
        n: int,
        s: int,
        b_e: int,
        scale: float = 1.0,
        center: bool = True,
        reports: float | None = None,
        server_initiated: bool = False,
    ) -> None:
        super().__init__(n, s, "sum")
        self.b_e = integer("b_e", b_e, 1, self.n)
        self.center = flag("center", center)
        self.reports = optional_positive("reports", reports)
        self.scale = positive("scale", scale) if reports is None else None
        self.server_initiated = flag("server_initiated", server_initiated)
        self.signed = self.center
        self.unbiased = not self.center  # With it, they are so up to a shift that all share.

        self._takes_turns = self.center and self.b_e == 1 and self.n > 1
        self._slots = 2 if self._takes_turns else self.b_e
        self._samples = self.b_e < self.n
        self._anchors = anchors_for(self.n, self._slots) if self.center else 0
        self._spacing = self.n // max(self._anchors, 1)
        sampled = self._slots - self._anchors
        chance = sampled / (self.n - self._anchors) if self._samples else 1
        self._gain = (2 if self._takes_turns else 1) / chance
        # A report of one step names its expert and its sign, if the index has a bit to spare.
        self._sign_fits = not self.center or index_bits(2 * self.n) == index_bits(self.n)

    def start(self, day: Day) -> Tensors:
        zeros = day.zeros()
        counts = dict.fromkeys(("heard", "days", "squares", "surplus", "size"), zeros)
        return {"step": zeros + (self.scale or 0), **counts}

    def draw(self, day: Day) -> Drawn:
        servers = day._columns()
        coins = random.below(random.bits(day._key(random.COIN), servers), DITHER_SIDES)
        drawn = {"dithers": coins.float() / DITHER_SIDES}
        if self._samples:
            others = self.n - self._anchors
            sampled = self._slots - self._anchors
            places = random.distinct(day._key(random.SAMPLE), others, sampled, servers)
            anchors = self._anchor_distances(servers).expand(*places.shape[:3], -1, len(servers))
            drawn["distances"] = torch.cat([anchors, self._past_the_anchors(places)], -2)
        if self._takes_turns:
            drawn["turns"] = servers % 2 == random.below(day._key(random.TIMER), 2)
        return drawn

    def plan(self, day: Day) -> Plan:
        distances = day.drawn.get("distances")
        experts = None if distances is None else self._from_the_pick(distances, day)
        return experts, day.drawn.get("turns")

    def report(self, costs: Tensor, day: Day) -> Said:
        apart = costs - self._levels(costs, day) if self.center else costs
        if day.asked is not None:
            apart = apart.where(day.asked, 0)
        step = day.memory["step"][..., None, None]
        unit = step
        if self.reports is not None:
            share = self.reports * day.every / self.s
            own = apart.abs().sum(-2, keepdim=True, dtype=day.dtype) / share
            unit = step.where(step > 0, own.clamp(max=torch.finfo(day.dtype).max))
        largest = torch.finfo(costs.dtype).max
        rate = (1 / unit).clamp(max=min(largest, torch.finfo(day.dtype).max)).to(costs.dtype)
        limit = min(largest, torch.finfo(day.dtype).max) * 2.0**-24
        beta = ((apart * rate).clamp(-limit, limit) + day.drawn["dithers"]).floor()
        if self.reports is None:
            return Reports(beta, beta != 0)
        sizes = (beta * unit).clamp(-largest, largest).to(costs.dtype)
        return Reports(beta.where(step > 0, sizes), beta != 0)

    def combine(self, reports: Reports, day: Day) -> Tensor:
        step = day.memory["step"][..., None]
        sums = day.aggregate(reports.values)
        if self.reports is not None:
            self._count_reports(reports, day)
        if not self._samples:
            return sums * step.where(step > 0, 1) * self._gain
        anchors = self._from_the_pick(self._anchor_distances(sums), day)[..., 0]
        gains = torch.full_like(sums, self._gain).scatter(-1, anchors, 1 + self._takes_turns)
        return sums * step.where(step > 0, 1) * gains

    def respond(self, estimates: Tensor, day: Day) -> Tensors:
        if self.reports is None:
            return {}
        memory = day.memory
        step = memory["step"]
        heard = memory["heard"]
        wanted = self.reports * day.every
        aim = (wanted - memory["surplus"] / REPAY_DAYS).clamp(wanted / 2, wanted * 1.5)
        expected = aim * memory["days"]
        # Reports come in bunches, since a server's experts share their dither.
        bunch = (memory["squares"] / heard.clamp(min=1) - heard / memory["days"]).clamp(min=1)
        noise = (expected * bunch).sqrt()
        is_off = (heard - expected).abs() > PATIENCE * wanted + self.s + DEVIATIONS * noise
        is_exact = (heard < expected) & (memory["size"] > FINEST * heard * step)
        tuned = (step * (heard / expected)).where(is_off & ~is_exact, step)
        first = (memory["size"] / (wanted * memory["days"])).where(heard > 0, 0)
        new = tuned.where(step > 0, first).clamp(max=torch.finfo(day.dtype).max)
        new = new.where(_talks(day), step)
        for name in ("heard", "days", "squares", "size"):
            memory[name] = memory[name].where(new == step, 0)
        return {"step": new}

    def count(self, reports: Reports, day: Day) -> Traffic:
        if not self._sign_fits:
            return Traffic(pairs=reports.sent)
        is_one_step = (reports.values.abs() == 1) & (day.memory["step"][..., None, None] > 0)
        return Traffic(indices=is_one_step, pairs=reports.sent ^ is_one_step)

    def _count_reports(self, reports: Reports, day: Day) -> None:
        """Add today to the fading sums since the last change of step, and to the surplus."""
        assert self.reports is not None
        memory = day.memory
        step = memory["step"]
        count = reports.sent.sum((-2, -1)).to(day.dtype)
        size = reports.values.abs().sum((-2, -1), dtype=day.dtype) * step.where(step > 0, 1)
        talks = _talks(day)
        today = {"heard": count, "days": talks, "squares": count * count, "size": size}
        for name, more in today.items():
            memory[name] = (memory[name] * FADE + more).where(talks, memory[name])
        wanted = self.reports * day.every
        # Reports that were saved long ago are no reason to send too many now.
        surplus = (memory["surplus"] + (count - wanted)).clamp(min=-REPAY_DAYS * wanted / 2)
        memory["surplus"] = surplus.where(talks, memory["surplus"])

    def _levels(self, costs: Tensor, day: Day) -> Tensor:
        """Each server's median over the anchors that are awake: `[..., 1, servers]`."""
        anchors = self._from_the_pick(self._anchor_distances(costs), day)
        if self._samples:
            cells = costs[..., : self._anchors, :]
        else:
            cells = costs.take_along_dim(anchors, -2)
        return lower_median(cells, None if day.awake is None else day.awake[anchors[..., 0]])

    def _anchor_distances(self, like: Tensor) -> Tensor:
        """How far each anchor is from the pick, round the circle of experts: `[anchors, 1]`."""
        return torch.arange(self._anchors, device=like.device)[:, None] * self._spacing

    def _past_the_anchors(self, places: Tensor) -> Tensor:
        """The same for the other experts, by their places among themselves."""
        return places + (places // max(self._spacing - 1, 1) + 1).clamp(max=self._anchors)

    def _from_the_pick(self, distances: Tensor, day: Day) -> Tensor:
        return (day.weights["pick"][None, ..., None, None] + distances) % self.n


def anchors_for(n: int, slots: int) -> int:
    """An odd number of them, which leaves at least half of a sample to the other experts."""
    if slots == n:
        return min(n - 1 + n % 2, MOST_ANCHORS)
    return MOST_ANCHORS if slots >= 4 * MOST_ANCHORS else 3 if slots >= 6 else 1


def _talks(day: Day) -> Tensor:
    """Whether any server is heard today, in each run."""
    if day.active is None:
        return torch.ones_like(day.memory["step"], dtype=torch.bool)
    return day.active.any(-1)[..., 0]
