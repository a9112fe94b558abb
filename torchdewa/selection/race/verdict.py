"""The verdict of a Race or a Gate in plain words."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from ...support.text import counted, listed
from .plans.against_baseline import FAILED, PASSED, UNKNOWN, GatePlan
from .plans.gaps import Gaps
from .plans.leaders import RacePlan
from .plans.plan import ContestPlan
from .scale import Scale

_BRIEF = 240  # pytest cuts the middle out of a longer message.


def of_race(plan: RacePlan, scale: Scale, names: Sequence[str]) -> str:
    """`names` has each model's name, as it is to be shown."""
    rules = plan.rules
    if not scale.has_scores and (_failure_count(plan) or not plan.decided):
        return _nothing_yet(plan)
    winners = plan.ranking()
    leaders = listed([names[i] for i in winners], most=5)
    if len(plan.rows) <= plan.top:
        return f"There is no model to compare with {leaders}."
    scope = rules.about.scope()
    if plan.decided:
        place = "is the best" if plan.top == 1 else f"are the best {plan.top}"
        within = f", to within {rules.tolerance:g}" if rules.tolerance else ""
        text = _joined(
            f"{leaders} {place} of {len(plan.rows):,} {scope}{within} {_terms(plan)}.",
            scale.assumption(),
            _lead_beyond_test_set(plan, names, winners),
        )
    else:
        leads = "leads" if plan.top == 1 else "lead"
        rivals = counted(len(plan.contenders()) - plan.top, "other model")
        text = f"Undecided {scope}: {leaders} {leads}, with {rivals} still in, {_cost(plan)}. "
        text += _what_would_settle(plan, plan.draws_to_settle())
    if not _failure_count(plan):
        return text
    return (
        f"{text} This rests on counting the failed calls of {_who_failed(plan, names)} as "
        f"{scale.failure_in_words()}. In all, {counted(_failure_count(plan), 'call')} failed."
    )


def of_gate(plan: GatePlan, scale: Scale, names: Sequence[str], in_brief: bool = False) -> str:
    """`in_brief` names every candidate that failed, and adds what fits into pytest's message."""
    if not scale.has_scores:
        return _nothing_yet(plan)
    rules = plan.rules
    standings = plan.standings()
    gaps = plan.gaps()
    baseline = names[plan.baseline]
    verdicts = []
    remarks = []
    order = sorted(plan.verdicts, key=lambda i: [FAILED, UNKNOWN, PASSED].index(plan.verdicts[i]))
    for i in order:
        verdict = plan.verdicts[i]
        gap = _gap(standings.behind[i], standings.low[i], standings.high[i], baseline)
        if verdict == FAILED and plan.rows[i].failures > plan.rows[plan.baseline].failures:
            gap = f"it has more failed calls than {baseline}"
        verdicts.append(f"{names[i]} {'is unknown' if verdict == UNKNOWN else verdict}: {gap}.")
        subject = "it" if len(order) == 1 else names[i]
        if plan.rows[i].failed or plan.rows[plan.baseline].failed:
            if verdict == UNKNOWN:
                remarks.append(f"Mend the failed calls and run again, which may settle {subject}.")
        elif verdict == UNKNOWN:
            remarks.append(_what_would_settle(plan, plan.draws_to_settle(i), subject))
        elif rules.about.is_finite:
            whose = "That" if len(order) == 1 else f"The verdict on {names[i]}"
            distance = abs(standings.behind[i] - rules.tolerance)
            remarks.append(f"{whose} {_on_new_examples(plan, distance, gaps, i)}.")
    each = " for each verdict" if len(order) > 1 else ""
    terms = f"The tolerance is {rules.tolerance:g}, {rules.about.scope()} {_terms(plan, each)}."
    failures = ""
    if _failure_count(plan):
        who = _who_failed(plan, names)
        failures = f"Calls failed for {who}, which never helps a candidate to pass."
    if not in_brief:
        return _joined(*verdicts, failures, terms, scale.assumption(), *remarks)
    failed = [names[i] for i in order if plan.verdicts[i] == FAILED]
    text = f"Failed: {', '.join(failed)}." if len(failed) > 1 else verdicts.pop(0)
    for more in (failures, terms, scale.assumption(), *verdicts, *remarks[:1]):
        if len(_joined(text, more)) <= _BRIEF:
            text = _joined(text, more)
    return text


def _on_new_examples(plan: ContestPlan, distance: float, gaps: Gaps, i: int) -> str:
    """Whether a paired test on all the examples would find the distance."""
    rules = plan.rules
    units = rules.about.population.units
    threshold = NormalDist().inv_cdf((1 + rules.confidence) / 2)
    spread = gaps.deviations[i] / math.sqrt(units)
    # The distance is itself an estimate, unless both models were scored in full.
    if distance + threshold * gaps.errors[i] <= threshold * spread:
        return "is too close to be significant for new examples"
    # One more difference of the greatest size keeps a few like scores from looking certain.
    surprise = rules.span / units if rules.span < math.inf else 0.0
    if units > 1 and distance > threshold * math.hypot(spread, surprise, gaps.errors[i]):
        return "would likely hold on new examples too"
    return "rests on too few scores to say anything of new examples"


def _lead_beyond_test_set(plan: RacePlan, names: Sequence[str], winners: list[int]) -> str:
    gaps = plan.gaps(winners[-1])
    failures = plan.rows[winners[-1]].failures
    others = [i for i, row in enumerate(plan.rows) if i not in winners and row.failures == failures]
    others = [i for i in others if np.isfinite(gaps.behind[i])]
    if not (others and plan.rules.about.is_finite):
        return ""
    second = min(others, key=gaps.behind.__getitem__)
    lead = gaps.behind[second]
    if plan.rows[second].failed:
        return ""
    if lead <= 0:
        return f"It has no lead over {names[second]}, so nothing is significant for new examples."
    outlook = _on_new_examples(plan, lead, gaps, second)
    return f"The lead of about {_number(lead)} over {names[second]} {outlook}."


def _what_would_settle(plan: ContestPlan, draws: float, subject: str = "it") -> str:
    about = plan.rules.about
    if about.is_finite:
        left = sum(about.size - len(plan.rows[i].costs) for i in plan.contenders())
        scores = counted(left, "more score")
        return f"A larger `budget` will settle {subject}, within about {scores}."
    if draws == math.inf:
        cure = "only a wider `tolerance`"
        return f"The scores hardly differ, so {cure} is likely to settle {subject}."
    return f"About {about.more(float(f'{max(draws, 1):.2g}'))} may settle {subject}."


def _gap(behind: float, low: float, high: float, baseline: str) -> str:
    if math.isnan(behind):
        return f"it shares no score with {baseline} yet"
    if behind < 0:
        return f"{_number(-behind)} better than {baseline} ({_number(-high)} to {_number(-low)})"
    return f"{_number(behind)} worse than {baseline} ({_number(low)} to {_number(high)})"


def _number(value: float) -> str:
    return f"{value + 0.0:.3g}" if abs(value) >= 1 else f"{value + 0.0:.2g}"


def _terms(plan: ContestPlan, each: str = "") -> str:
    return f"({100 * plan.rules.confidence:.10g}% confidence{each}, {_cost(plan)})"


def _cost(plan: ContestPlan) -> str:
    if plan.rules.about.has_reruns:
        return f"from {counted(plan.spent(), 'score')}"
    return f"from {plan.spent():,} of {len(plan.rows) * plan.rules.size:,} scores"


def _failure_count(plan: ContestPlan) -> int:
    return sum(len(row.failed) for row in plan.rows)


def _who_failed(plan: ContestPlan, names: Sequence[str]) -> str:
    rows = zip(names, plan.rows, strict=True)
    counts = [f"{name} ({len(r.failed):,} of {len(r.costs):,})" for name, r in rows if r.failed]
    return listed(counts, most=5)


def _nothing_yet(plan: ContestPlan) -> str:
    if _failure_count(plan):
        return f"Undecided: {counted(_failure_count(plan), 'pair')} failed, and none gave a score."
    return "Undecided: nothing is scored yet."


def _joined(*parts: str) -> str:
    return " ".join(filter(None, parts))
