"""The verdict of a Race or a Gate in plain words."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ...support.text import briefly_listed, counted, shortened
from .betting.about import POPULATION, RERUNS, TEST_SET
from .plans.against_baseline import FAILED, PASSED, UNKNOWN, GatePlan
from .plans.gaps import Gaps
from .plans.leaders import RacePlan
from .plans.plan import ContestPlan
from .plans.rules import Rules

_NAME_WIDTH = 40
_BRIEF = 240  # pytest cuts the middle out of a longer message,
_BRIEF_NAME_WIDTH = 20  # so names are shorter there.


class Facts(NamedTuple):
    """What a plan does not know."""

    keys: list[str]  # The models' names, as `repr` shows them.
    failures: int  # The lasting ones.
    has_good_scores: bool


def of_race(facts: Facts, plan: RacePlan) -> str:
    rules = plan.rules
    if not facts.has_good_scores and (facts.failures or not plan.decided):
        return _nothing_yet(facts)
    winners = plan.ranking()
    names = briefly_listed([facts.keys[i] for i in winners], most=5)
    if len(plan.rows) <= plan.top:
        return f"There is no model to compare with {names}."
    if not plan.decided:
        leads = "leads" if plan.top == 1 else "lead"
        rivals = counted(len(plan.contenders()) - plan.top, "other model")
        text = f"Undecided {_scope(rules)}: {names} {leads}, with {rivals} still in, {_cost(plan)}."
        return _joined(text, _what_would_settle(plan, plan.draws_to_settle()), _failures(facts))
    place = "is the best" if plan.top == 1 else f"are the best {plan.top}"
    within = f", to within {rules.tolerance:g}" if rules.tolerance else ""
    text = (
        f"{names} {place} of {len(plan.rows):,} {_scope(rules)}{within} "
        f"({_confidence(rules)}, {_cost(plan)})."
    )
    return _joined(text, _lead_beyond_test_set(facts, plan, winners), _failures(facts))


def of_gate(facts: Facts, plan: GatePlan, in_brief: bool) -> str:
    """`in_brief` has the worst verdict first, and as much more as fits into pytest's message."""
    if not facts.has_good_scores:
        return _nothing_yet(facts)
    rules = plan.rules
    width = _BRIEF_NAME_WIDTH if in_brief else _NAME_WIDTH
    standings = plan.standings()
    gaps = plan.gaps()
    baseline = shortened(facts.keys[plan.baseline], width)
    verdicts = []
    remarks = []
    order = sorted(plan.verdicts, key=lambda i: [FAILED, UNKNOWN, PASSED].index(plan.verdicts[i]))
    for i in order:
        name = shortened(facts.keys[i], width)
        verdict = plan.verdicts[i]
        said = "is unknown" if verdict == UNKNOWN else verdict
        if verdict != UNKNOWN and plan.rows[i].failures != plan.rows[plan.baseline].failures:
            gap = f"it has {'more' if verdict == FAILED else 'fewer'} failed calls than {baseline}"
        else:
            gap = _gap(standings.behind[i], standings.low[i], standings.high[i], baseline)
        verdicts.append(f"{name} {said}: {gap}.")
        subject = "it" if len(order) == 1 else name
        if verdict == UNKNOWN:
            remarks.append(_what_would_settle(plan, plan.draws_to_settle(i), subject))
        elif rules.about == TEST_SET:
            distance = abs(standings.behind[i] - rules.tolerance)
            outlook = _ON_NEW_EXAMPLES[_standing_out(distance, gaps, i, rules)]
            whose = "That" if len(order) == 1 else f"The verdict on {name}"
            remarks.append(f"{whose} {outlook}.")
    each = " for each verdict" if len(order) > 1 else ""
    terms = (
        f"The tolerance is {rules.tolerance:g}, {_scope(rules)} "
        f"({_confidence(rules)}{each}, {_cost(plan)})."
    )
    if not in_brief:
        return _joined(*verdicts, terms, *remarks, _failures(facts))
    text = _joined(verdicts[0], terms)
    for more in (_failures(facts), remarks[0] if remarks else "", *verdicts[1:]):
        if len(_joined(text, more)) <= _BRIEF:
            text = _joined(text, more)
    return text


_ON_NEW_EXAMPLES = {
    True: "would likely hold on new examples too",
    False: "is too close to be significant for new examples",
    None: "rests on too few scores to say anything of new examples",
}


def _standing_out(distance: float, gaps: Gaps, i: int, rules: Rules) -> bool | None:
    """Whether a paired test on all the examples would find the distance. None if unclear."""
    threshold = NormalDist().inv_cdf((1 + rules.confidence) / 2)
    # One more difference of the usual size keeps a few like scores from looking certain.
    usual = rules.span if rules.span < math.inf else 0.0
    spread = math.sqrt((gaps.deviations[i] ** 2 + usual**2 / rules.size) / rules.size)
    if not math.isfinite(spread + distance):
        return None
    if distance <= threshold * spread or rules.size < 2:
        return False
    return True if distance > threshold * math.hypot(spread, gaps.errors[i]) else None


def _lead_beyond_test_set(facts: Facts, plan: RacePlan, winners: list[int]) -> str:
    if plan.rules.about != TEST_SET:
        return ""
    gaps = plan.gaps(winners[-1])
    failures = plan.rows[winners[-1]].failures
    others = [i for i, row in enumerate(plan.rows) if i not in winners and row.failures == failures]
    others = [i for i in others if np.isfinite(gaps.behind[i])]
    if not others:
        return ""
    second = min(others, key=gaps.behind.__getitem__)
    name = shortened(facts.keys[second], _NAME_WIDTH)
    lead = gaps.behind[second]
    if lead <= 0:
        return f"It has no lead over {name}, so nothing is significant for new examples."
    outlook = _ON_NEW_EXAMPLES[_standing_out(lead, gaps, second, plan.rules)]
    return f"The lead of about {_number(lead)} over {name} {outlook}."


def _what_would_settle(plan: ContestPlan, draws: float, subject: str = "it") -> str:
    rules = plan.rules
    if rules.about == TEST_SET:
        left = sum(rules.size - len(plan.rows[i].costs) for i in plan.contenders())
        return (
            f"A larger `budget` will settle {subject}, within about {counted(left, 'more score')}."
        )
    if draws == math.inf:
        return (
            f"The scores hardly differ, so only a wider `tolerance` is likely to settle {subject}."
        )
    draws = float(f"{max(draws, 1):.2g}")
    if rules.about == POPULATION:
        return f"About {counted(draws, 'more example')} may settle {subject}."
    reruns = counted(math.ceil(draws / rules.size), "more rerun")
    return f"About {reruns} may settle {subject}."


def _gap(behind: float, low: float, high: float, baseline: str) -> str:
    if math.isnan(behind):
        return f"it shares no score with {baseline} yet"
    if behind < 0:
        return f"{_number(-behind)} better than {baseline} ({_number(-high)} to {_number(-low)})"
    return f"{_number(behind)} worse than {baseline} ({_number(low)} to {_number(high)})"


def _number(value: float) -> str:
    return f"{value + 0.0:.3g}" if abs(value) >= 1 else f"{value + 0.0:.2g}"


def _scope(rules: Rules) -> str:
    examples = "this example" if rules.size == 1 else f"these {rules.size:,} examples"
    if rules.about == RERUNS:
        return f"over reruns of {examples}"
    return f"on {examples}" if rules.about == TEST_SET else "on new examples like these"


def _confidence(rules: Rules) -> str:
    return f"{100 * rules.confidence:.10g}% confidence"


def _cost(plan: ContestPlan) -> str:
    if plan.rules.about == RERUNS:
        return f"from {counted(plan.spent(), 'score')}"
    return f"from {plan.spent():,} of {len(plan.rows) * plan.rules.size:,} scores"


def _failures(facts: Facts) -> str:
    return f"{counted(facts.failures, 'call')} failed." if facts.failures else ""


def _nothing_yet(facts: Facts) -> str:
    if facts.failures:
        return f"Undecided: {counted(facts.failures, 'pair')} failed, and none gave a score."
    return "Undecided: nothing is scored yet."


def _joined(*parts: str) -> str:
    return " ".join(filter(None, parts))
