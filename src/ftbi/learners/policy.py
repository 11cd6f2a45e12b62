"""What the engine asks of a policy. docs/development.md shows how to write one."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from importlib import import_module
from typing import NamedTuple

import numpy as np

from ..kernels.jit import kernel
from ..kernels.packed_state import PackedStates, restore, store
from ..schemas.records import Decision, Json, Selection
from ..schemas.settings import EXPLORE, Settings
from ..schemas.times import to_datetime
from .interface import State

FULL_FEEDBACK, BANDIT_FEEDBACK, PERIOD_FEEDBACK = range(3)
"""What a round shows: every algorithm's revenue in an auction; only that of the one that was drawn;
or for a period, each one's revenue on its own part of the traffic."""

_ENOUGH_ROUNDS, _THIN = {FULL_FEEDBACK: 20, BANDIT_FEEDBACK: 200, PERIOD_FEEDBACK: 1}, 0.1
"""A segment is thin while it has fewer rounds than that, and under that part of its publisher's."""
_NEVER, _LONGEST_GAP = to_datetime(0), timedelta(days=2)

DAY = np.dtype(
    [
        ("publisher", np.int64),
        ("start", np.int64),  # Its auctions are those from `start` up to `end`.
        ("end", np.int64),
        ("opens", np.int64),  # 0 if an earlier call had the day's first auctions.
        ("rounds_before", np.int64),  # 0 where an experiment begins.
        ("learned_before", np.int64),  # The same for the policy, whose state may outlive them.
        ("number", np.int64),  # Days since 1970.
        ("opens_at", np.int64),
        ("closes_at", np.int64),
        ("revision", np.int64),  # For the records of totals.
    ]
)
"""One publisher's auctions on one day."""


class Choices(NamedTuple):
    """For a day of n auctions, n + 1 rows as in a Step. They begin as zeros."""

    choices: np.ndarray
    reasons: np.ndarray

    @classmethod
    def blank(cls, rows: int) -> "Choices":
        return cls(np.zeros(rows, np.int8), np.zeros((rows, 4), np.int64))


class Auctions(NamedTuple):
    """Auctions in order. A policy's kernel gets a day of them, or a part of one, at a time."""

    timestamps: np.ndarray
    revenue: np.ndarray
    """On a split: revenue ÷ share for the algorithm that was drawn, and 0 for the rest. For totals:
    each algorithm's revenue per request, times all the period's requests."""
    feedback: int
    drawn: np.ndarray
    shares: np.ndarray
    units: np.ndarray
    """Only with BANDIT_FEEDBACK: the algorithm that was drawn, its share in parts of SHARE_SCALE,
    and the hash bucket of the randomisation unit, or -1."""
    absent: np.ndarray
    """A bit for each algorithm that was not running. It has the revenue of the incumbent."""
    offsets: np.ndarray
    """The run's time zone, for `local_time.minute_of_day`."""
    delay: int
    """In microseconds. The engine delays the choices; the policy need not."""
    ftbi: Choices
    ftl: Choices
    """What those two chose, for a policy that builds on them."""
    requests: np.ndarray
    period: int
    """Only with PERIOD_FEEDBACK: each algorithm's requests, and a period's microseconds."""


class NextDay(NamedTuple):
    """A row for each of 24 hours and, except in `starts`, a column for each algorithm."""

    starts: np.ndarray
    leads: np.ndarray
    """Over the incumbent, as fractions of the mean revenue."""
    margins: np.ndarray
    """One standard deviation of those."""
    shares: np.ndarray


class SwitchText(NamedTuple):
    """Why a rule switched, as templates for the report's page.

    The page fills in {name}, {weight}, {difference} ("1.50 less"), {auctions} and {began}.
    """

    text: str
    if_tied: str | None = None
    """Replaces `text` where the weight is zero."""


@dataclass(frozen=True)
class Policy:
    """The first three fields make a policy. Subclass it for shares or explanations of its own."""

    start: Callable[[int], State]
    """The state before round 1, given the number of algorithms."""
    play: Callable[[State, PackedStates, np.ndarray, Auctions, Choices], PackedStates]
    """A kernel that passes its arguments to `each_day`."""
    rules: Mapping[str, str]
    """What the RULE column of its reasons indexes: each rule's name, and what it serves."""
    remap: Callable[[State, np.ndarray, int], State] | None = None
    """Its state for other algorithms. It is given each one's old index, or -1 if it is new, and
    the incumbent's old index. Without this, the policy starts afresh when its algorithms change."""
    widen: Callable[[State, int], State] | None = None
    """Its state once the rules of the algorithm at that index have changed."""
    state_ttl: int = 0
    """0 if its state is reset with each experiment. Otherwise the state outlives experiments, and
    expires when its publisher has had no auction for this many microseconds."""
    time_dependent: bool = False
    """Its choice can change with the time alone, so `play` is asked again for each moment."""
    hourly_decisions: bool = False
    """The first auction of each hour gets a decision record, as well as each switch."""
    records_selection: bool = False
    """It has a `selection_record`, so a selection says more than the last lift record does."""
    adaptive_shares: bool = False
    """Its `shares` follow its uncertainty, instead of exploring at a fixed rate."""

    def selection_record(
        self, state: bytes, absent: list[int], settings: Settings, feedback: int
    ) -> Json | None:
        """What `shares` needs from the saved state. It is stored as a selection's `forecast`."""
        return None

    def choice_ends(self, state: bytes, latest: int, settings: Settings, feedback: int) -> int:
        """Until when its choice after the auction at `latest` stands, if it is `time_dependent`."""
        return latest

    def shares(
        self,
        selection: Selection,
        running: Sequence[str],
        settings: Settings,
        feedback: int,
        at: int,
        until: int,
        explore: float | None,
    ) -> list[float]:
        """The shares of `running` from `at` to `until`. The selection may have other algorithms."""
        selected = selection["algorithm"]
        return epsilon_greedy(
            running.index(selected) if selected in running else 0, len(running), explore
        )

    def pooled_shares(
        self,
        selections: Sequence[Selection],
        running: Sequence[str],
        settings: Settings,
        feedback: int,
        at: int,
        until: int,
        explore: float | None,
    ) -> list[list[float]]:
        """`shares` for each of one publisher's segments, and last for the publisher as a whole.

        The publisher gets the choice of most of its revenue, and so does a thin segment.
        """
        votes = Counter[str]()
        for selection, size in zip(selections, segment_sizes(selections), strict=True):
            votes[selection["algorithm"]] += size
        commonest = next(s for s in selections if votes[s["algorithm"]] == max(votes.values()))
        enough = min(_ENOUGH_ROUNDS[feedback], _THIN * sum(s["rounds"] for s in selections))
        served = (s if s["rounds"] >= max(enough, 1) else commonest for s in selections)
        return [
            self.shares(selection, running, settings, feedback, at, until, explore)
            for selection in (*served, commonest)
        ]

    def next_day(self, selection: Selection, settings: Settings, feedback: int) -> NextDay | None:
        """For the page's chart of the coming 24 hours. Only asked if `records_selection`."""
        return None

    def explain(self, decision: Decision, settings: Settings) -> str:
        """Why it made this decision, as the rest of a sentence."""
        return f"the {settings.policy} policy was serving {self.rules[decision['rule']]}."

    def explain_future(
        self, selection: Selection, settings: Settings, at: int, shares: list[float]
    ) -> str | None:
        """What it expects at a moment after the end of the log. Only asked if `time_dependent`."""
        return None

    def switch_text(self, rule: str, settings: Settings) -> SwitchText:
        return SwitchText(f"The {settings.policy} policy chose {self.rules[rule]}.")


def segment_sizes(selections: Sequence[Selection]) -> list[int]:
    """The turnovers of one publisher's segments; 0 for one that has fallen silent."""
    newest = max((selection["timestamp"] for selection in selections), default=_NEVER)
    return [
        (1 + s["turnover_micros"]) * (newest - s["timestamp"] < _LONGEST_GAP) for s in selections
    ]


def epsilon_greedy(selected: int, algorithms: int, explore: float | None) -> list[float]:
    explore = EXPLORE if explore is None else explore
    return [1 - explore if k == selected else explore / (algorithms - 1) for k in range(algorithms)]


def like_incumbent(sources: np.ndarray, incumbent: int) -> np.ndarray:
    """For `remap`: a new algorithm starts as if it had earned what the incumbent has."""
    return np.where(sources < 0, incumbent, sources)


def new_choice(sources: np.ndarray, choice: int, scores: np.ndarray) -> int:
    """For `remap`: the same algorithm if it stays, or else the first with the best score."""
    return int((stays if (stays := sources == choice).any() else scores).argmax())


@cache
def policy_named(name: str) -> Policy:
    return import_module(f".{name}", __package__).POLICY


@kernel(inline="always")
def _rows(of: Choices, start: int, end: int) -> Choices:
    return Choices(of.choices[start:end], of.reasons[start:end])


@kernel(inline="always")
def each_day(
    rounds: Callable[[State, Auctions, Choices], State],
    first: State,
    saved: PackedStates,
    days: np.ndarray,
    auctions: Auctions,
    out: Choices,
) -> PackedStates:
    """Call `rounds` for every day of every publisher, and return each publisher's new state.

    Each day has a row more in `out` than it has auctions, so auction i of day d has row i + d.
    """
    words, ends = np.empty(len(saved.words) + 256, np.int64), np.zeros(len(saved.ends), np.int64)
    state = first
    for d in range(len(days)):
        publisher, start, end = days[d].publisher, days[d].start, days[d].end
        resumes = days[d].rounds_before > 0
        if not resumes or d == 0 or days[d - 1].publisher != publisher:
            since = saved.ends[publisher]
            state = restore(saved.words[since : saved.ends[publisher + resumes]], first)
        day = Auctions(
            auctions.timestamps[start:end],
            auctions.revenue[start:end],
            auctions.feedback,
            auctions.drawn[start:end],
            auctions.shares[start:end],
            auctions.units[start:end],
            auctions.absent[start:end],
            auctions.offsets,
            auctions.delay,
            _rows(auctions.ftbi, start + d, end + d + 1),
            _rows(auctions.ftl, start + d, end + d + 1),
            auctions.requests[start:end],
            auctions.period,
        )
        state = rounds(state, day, _rows(out, start + d, end + d + 1))
        if d + 1 == len(days) or days[d + 1].publisher != publisher:
            words, ends[publisher + 1] = store(words, np.int64(ends[publisher]), state)
    return PackedStates(words, ends)


def resets_daily(settings: Settings) -> bool:
    """Whether the policy starts each day with no state."""
    return settings.reset == "day" and not policy_named(settings.policy).state_ttl
