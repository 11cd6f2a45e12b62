"""The `auto` policy: follow whichever of several simple rules has itself earned the most.

The rules are FTBI, FTL, and the leaders of discounted revenue with memories of 1, 2, 4, ... 8,192
auctions. Early leads are mostly luck, so `memory_128` is followed unless the best rule is ahead
of it by more than four average gaps. There is no regret proof. See docs/policies.md.

Nothing wraps while the sum of max |revenue| is at most 2**61: discounting only moves a score
towards zero, so scores and earnings stay within that sum, and leads and gaps within twice it.

>>> AUTO.step(AUTO.start(2), np.array([[0, 1], [0, 1], [3, 0]])).choices.tolist()
[0, 1, 1, 0]
"""

import numpy as np

from ..kernels.aligned import aligned_zeros
from ..kernels.auto_rules import EARNED, MEMORY_SHIFTS, PICKS, SCORES, play
from ..kernels.jit import kernel
from ..kernels.packed_state import PackedStates
from ..schemas.records import Decision
from ..schemas.settings import Settings
from .ftbi import FTBI, FtbiPolicy
from .ftbi import POLICY as FTBI_POLICY
from .ftl import FTL
from .ftl import POLICY as FTL_POLICY
from .interface import BEGAN, NOT_BEGUN, RULE, START, WEIGHT, Learner, State, Step, largest
from .policy import Auctions, Choices, SwitchText, each_day, like_incumbent, new_choice
from .wording import describe_memory, format_amount, format_rounds

RULES = ("ftbi", "ftl", *(f"memory_{1 << shift}" for shift in MEMORY_SHIFTS))
"""The names behind the RULE column of a Step's reasons. Stored state depends on their order."""
_DEFAULT = RULES.index("memory_128")


def start_own(algorithms: int) -> State:
    """(rounds, K, leading rule, sum of gaps, contested auctions), and auto_rules' table.

    An auction's gap is its largest revenue less its smallest. It is contested if that is not 0.
    """
    return (
        np.array([0, algorithms, _DEFAULT, 0, 0], np.int64),
        np.zeros((SCORES + algorithms, len(RULES)), np.int64),
    )


@kernel(inline="always")
def _is_clear_lead(lead: int, gaps: int, contested: int) -> bool:
    """lead > 4 * (gaps // contested), with no product that could wrap, and seldom a division."""
    quarter = (lead - 1) >> 2
    if quarter | contested < 2**31:  # Also true of a negative one.
        return quarter >= 0 and (quarter + 1) * contested > gaps
    return quarter >= gaps // contested


@kernel()
def _follow(
    own: State, revenue: np.ndarray, of_ftbi: Choices, ftl: np.ndarray, out: Choices
) -> State:
    n, algorithms = revenue.shape
    (head, before), (ftbi, ftbi_reasons), (choices, reasons) = own, of_ftbi, out
    # Unsigned indices avoid numba's check for negative ones.
    leader, gaps, contested = np.uint64(head[2]), head[3], head[4]
    table = aligned_zeros(len(before), len(RULES), np.int64)
    for row in range(len(before)):
        for column in range(len(RULES)):
            table[row, column] = before[row, column]
    for i in range(n + 1):
        lead = table[EARNED, leader] - table[EARNED, _DEFAULT]
        rule = leader if _is_clear_lead(lead, gaps, max(contested, 1)) else np.uint64(_DEFAULT)
        choices[i] = table[PICKS, rule]
        if not len(reasons):  # It runs only as a baseline.
            pass
        elif rule == 0:
            for column in range(4):
                reasons[i, column] = ftbi_reasons[i, column]
        else:
            reasons[i, RULE], reasons[i, START], reasons[i, BEGAN] = rule, 0, NOT_BEGUN
            reasons[i, WEIGHT] = table[EARNED, rule] - table[EARNED, 0]
        if i == n:
            break
        low = high = revenue[i, 0]
        for k in range(1, algorithms):
            low, high = min(low, revenue[i, k]), max(high, revenue[i, k])
        gaps += high - low
        contested += high > low
        if play(table, revenue, i, ftbi[i + 1], ftl[i + 1], leader):
            for other in range(len(RULES)):
                if table[EARNED, other] > table[EARNED, leader]:
                    leader = np.uint64(other)
    return np.array((head[0] + n, algorithms, np.int64(leader), gaps, contested)), table


def follow(own: State, revenue: np.ndarray, ftbi: Step, ftl: Step) -> Step:
    """For a caller that runs FTBI and FTL anyway. The state in and out is `start_own`'s.

    Where the rule is FTBI, the reasons are FTBI's. Elsewhere WEIGHT is what the rule has earned
    beyond FTBI, which for `memory_128` may be negative.
    """
    assert ftbi.reasons is not None
    revenue = np.ascontiguousarray(revenue, np.int64)  # `play` reads it as contiguous memory.
    out = Choices.blank(len(revenue) + 1)
    return Step(*out, _follow(own, revenue, Choices(ftbi.choices, ftbi.reasons), ftl.choices, out))


@kernel(inline="always")
def _day(own: State, auctions: Auctions, out: Choices) -> State:
    return _follow(own, auctions.revenue, auctions.ftbi, auctions.ftl.choices, out)


@kernel()
def _play(
    first: State, saved: PackedStates, days: np.ndarray, auctions: Auctions, out: Choices
) -> PackedStates:
    return each_day(_day, first, saved, days, auctions, out)


def remap(own: State, sources: np.ndarray, incumbent: int) -> State:
    (rounds, _, *rest), table = own
    scores = table[SCORES + like_incumbent(sources, incumbent)]
    picks = [new_choice(sources, *rule) for rule in zip(table[PICKS], scores.T, strict=True)]
    return np.array([rounds, len(sources), *rest]), np.vstack([table[EARNED], picks, scores])


def start(algorithms: int) -> State:
    return (*start_own(algorithms), *FTBI.start(algorithms), *FTL.start(algorithms))


def _split_state(state: State) -> tuple[State, State, State]:
    """Its own state, FTBI's and FTL's."""
    return state[:2], state[2:-2], state[-2:]


def advance(state: State, revenue: np.ndarray, timestamps: np.ndarray) -> Step:
    own, of_ftbi, of_ftl = _split_state(state)
    ftbi = FTBI.advance(of_ftbi, revenue, timestamps)
    ftl = FTL.advance(of_ftl, revenue, timestamps)
    step = follow(own, revenue, ftbi, ftl)
    return Step(step.choices, step.reasons, step.state + ftbi.state + ftl.state)


def _max_sum(state: State) -> float:
    (head, table), of_ftbi, of_ftl = _split_state(state)
    return max(head[3] / 2, largest(table), FTBI.max_sum(of_ftbi), FTL.max_sum(of_ftl))


AUTO = Learner(start, advance, _max_sum)


class AutoPolicy(FtbiPolicy):
    def explain(self, decision: Decision, settings: Settings) -> str:
        if decision["rule"] == "ftbi":
            return super().explain(decision, settings)
        weight = decision["weight_micros"]
        return (
            f"the auto policy was serving {self.rules[decision['rule']]}, a rule that had earned "
            f"{format_amount(abs(weight))} {'less' if weight < 0 else 'more'} than FTBI over "
            f"{format_rounds(decision['evidence'], settings)}."
        )

    def switch_text(self, rule: str, settings: Settings) -> SwitchText:
        if rule == "ftbi":
            return super().switch_text(rule, settings)
        return SwitchText(
            f"The auto policy chose {self.rules[rule]}, "
            "a rule that would have earned {difference} than FTBI over {auctions}."
        )

    def _reference(self, settings: Settings) -> str:
        return "FTBI's own choices"


POLICY = AutoPolicy(
    start_own,
    _play,
    {
        **FTBI_POLICY.rules,
        **FTL_POLICY.rules,
        **{f"memory_{1 << shift}": describe_memory(1 << shift) for shift in MEMORY_SHIFTS},
    },
    remap,
)
