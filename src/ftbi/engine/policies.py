"""Run every policy over publishers' days, and record what each one served."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from ..kernels.jit import Records, kernel
from ..kernels.packed_state import PackedStates
from ..learners.local_time import offsets_of
from ..learners.policy import DAY, Auctions, Choices, policy_named
from ..schemas.records import SHARE_SCALE
from ..schemas.settings import Settings
from .state import PublisherState
from .unpacking import Unpacked

# FTBI and FTL go first, as others build on them.
_ALWAYS_RUN = ("ftbi", "ftl", "auto", "anh")
_MIN_AUCTIONS_FOR_THREAD = 8192


class Served(NamedTuple):
    """Auction i of day d has row i + d. A day's last row is the choice made after it."""

    ftbi: np.ndarray
    auto: np.ndarray
    ftl: np.ndarray
    policy: np.ndarray
    mixtures: np.ndarray
    """ANH's."""
    reasons: np.ndarray
    """The policy's."""
    evidence: np.ndarray
    """How many rounds the choice had been learned from."""


@kernel()
def _rounds_learned(days: np.ndarray) -> np.ndarray:
    rounds = np.empty(days[-1].end + len(days), np.int64)
    for d in range(len(days)):
        for i in range(days[d].end - days[d].start + 1):
            rounds[days[d].start + d + i] = days[d].learned_before + i
    return rounds


class Fallback(NamedTuple):
    """Where a choice is not running, the incumbent is served."""

    absent: np.ndarray
    """A bit for each column that is not running."""
    incumbents: np.ndarray

    @classmethod
    def to_first(cls, absent: np.ndarray) -> "Fallback":
        return cls(absent, np.zeros(len(absent), np.int8))

    def is_absent(self, algorithms: int) -> np.ndarray:
        return (self.absent[:, None] >> np.arange(algorithms) & 1).astype(bool)


@kernel()
def _fall_back(served: Served, row: int, absent: int, incumbent: int) -> None:
    for choices in (served.ftbi, served.auto, served.ftl, served.policy):
        if absent >> choices[row] & 1:
            choices[row] = incumbent


@kernel()
def finalize_choices(
    days: np.ndarray, by_auction: Fallback, after_day: Fallback, served: Served, progress: Records
) -> np.ndarray:
    """Replace absent algorithms with the incumbent, and record each publisher's last choices.

    Returns what was served just before each day, or -1 where an experiment begins.
    """
    before = np.empty(len(days), np.int64)
    for d in range(len(days)):
        start, end, counters = days[d].start, days[d].end, progress[days[d].publisher]
        for i in range(start, end):
            if by_auction.absent[i]:
                _fall_back(served, i + d, by_auction.absent[i], by_auction.incumbents[i])
        if after_day.absent[d]:
            _fall_back(served, end + d, after_day.absent[d], after_day.incumbents[d])
        before[d] = counters.previous if days[d].rounds_before else -1
        counters.previous, counters.selected = served.policy[end + d - 1], served.policy[end + d]
    return before


class Policies:
    """The chosen policy, and those that every run reports beside it."""

    def __init__(self, settings: Settings, feedback: int, algorithms: int) -> None:
        self._settings, self._feedback, self._algorithms = settings, feedback, algorithms
        self._policies = {name: policy_named(name) for name in (*_ALWAYS_RUN, settings.policy)}
        self._offsets = (
            offsets_of(settings.timezone)
            if settings.policy not in _ALWAYS_RUN
            else offsets_of("UTC")
        )
        self._initial = {name: policy.start(algorithms) for name, policy in self._policies.items()}

    def play(
        self, states: Sequence[PublisherState], days: np.ndarray, columns: Unpacked
    ) -> tuple[Served, list[dict[str, bytes]]]:
        """Returns what each would serve with no delay, and each publisher's new states."""
        rows, algorithms = len(columns.timestamps) + len(days), self._algorithms
        no_reasons = np.empty((0, 4), np.int64)
        out = {
            "ftl": Choices(np.empty(rows, np.int8), no_reasons),
            "anh": Choices(np.empty((rows, algorithms)), no_reasons),
        }
        if self._settings.policy != "auto":
            out["auto"] = Choices(np.empty(rows, np.int8), no_reasons)
        out |= {name: Choices.blank(rows) for name in self._policies if name not in out}
        if cut := _thread_boundary(days):
            with ThreadPoolExecutor(1) as thread:  # Kernels release the GIL.
                early = thread.submit(self._play_days, states, days, range(cut), columns, out)
                late = self._play_days(states, days, range(cut, len(days)), columns, out)
            after = early.result()[: days[cut]["publisher"]] + late
        else:
            after = self._play_days(states, days, range(len(days)), columns, out)
        chosen = out[self._settings.policy]
        served = Served(
            out["ftbi"].choices,
            out["auto"].choices,
            out["ftl"].choices,
            chosen.choices,
            out["anh"].choices,
            chosen.reasons,
            _rounds_learned(days),
        )
        return served, after

    def choice_at(self, state: PublisherState, moment: int) -> int:
        """What a time-dependent policy would choose for an auction at that moment."""
        settings, day = self._settings, np.zeros(1, DAY)
        day["end"], day["rounds_before"] = 1, state.progress.learned
        draw, out = np.zeros(1, np.int64), Choices.blank(2)
        auction = Auctions(
            *(np.array([moment]), np.zeros((1, self._algorithms), np.int64)),
            *(self._feedback, draw, draw + SHARE_SCALE, draw - 1, draw),
            *(self._offsets, settings.delay_micros, out, out),
            *(np.zeros((1, self._algorithms)), settings.period_micros),
        )
        name = settings.policy
        self._policies[name].play(
            self._initial[name], PackedStates.of([state.policies.get(name, b"")]), day, auction, out
        )
        return int(out.choices[0])

    def _play_days(
        self,
        states: Sequence[PublisherState],
        days: np.ndarray,
        day_range: range,
        columns: Unpacked,
        out: dict[str, Choices],
    ) -> list[dict[str, bytes]]:
        """Returns the states of the publishers that these days belong to."""
        if len(day_range) < len(days):
            days = days[day_range.start : day_range.stop].copy()
            states = states[days[0]["publisher"] : days[-1]["publisher"] + 1]
            days["publisher"] -= days[0]["publisher"]
            out = {
                name: Choices(*(a[day_range.start :] for a in both)) for name, both in out.items()
            }
        auctions = Auctions(
            columns.timestamps,
            columns.revenue,
            self._feedback,
            columns.drawn,
            columns.shares,
            columns.units,
            columns.absent,
            self._offsets,
            self._settings.delay_micros,
            out["ftbi"],
            out["ftl"],
            columns.requests,
            self._settings.period_micros,
        )
        after = []
        for name, policy in self._policies.items():
            saved = PackedStates.of([state.policies.get(name, b"") for state in states])
            policy_days = _without_resets(days) if policy.state_ttl else days
            after.append(
                policy.play(self._initial[name], saved, policy_days, auctions, out[name]).each()
            )
        return [dict(zip(self._policies, saved, strict=True)) for saved in zip(*after, strict=True)]


def _without_resets(days: np.ndarray) -> np.ndarray:
    """The days as seen by a policy whose state outlives experiments."""
    days = days.copy()
    days["rounds_before"] = days["learned_before"]
    return days


def _thread_boundary(days: np.ndarray) -> int:
    """A day near the middle that does not depend on earlier ones, or 0 for a single thread."""
    if len(days) < 2 or (auctions := days[-1]["end"]) < _MIN_AUCTIONS_FOR_THREAD:
        return 0
    fresh = (days["rounds_before"] == 0) & (days["learned_before"] == 0)
    independent = fresh | (np.diff(days["publisher"], prepend=-1) > 0)
    return int(np.where(independent, np.abs(2 * days["start"] - auctions), auctions).argmin())
