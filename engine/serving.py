"""Run every policy over publishers' days, and say what each one served."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from ..learners.compiled_state import States
from ..learners.local_time import offsets_of
from ..learners.policy import DAY, Auctions, Choices, policy_named
from ..schemas.compiled import Records, kernel
from ..schemas.records import SHARE_SCALE
from ..schemas.settings import Settings
from .memory import Memory
from .unpacking import Unpacked

# FTBI and FTL go first, as others build on them.
_ALWAYS_RUN = ("ftbi", "ftl", "auto", "anh")
_WORTH_A_THREAD = 8192


class Served(NamedTuple):
    """Auction i of day d has row i + d. A day's last row is the choice that stands after it."""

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


@kernel()
def _fall_back(served: Served, row: int, absent: int) -> None:
    for choices in (served.ftbi, served.auto, served.ftl, served.policy):
        if absent >> choices[row] & 1:
            choices[row] = 0


@kernel()
def settle_choices(
    days: np.ndarray, absent: np.ndarray, served: Served, progress: Records
) -> np.ndarray:
    """Serve the incumbent for an algorithm that is absent, and note each publisher's last choices.

    Gives, for each day, what the auction before it was served, or -1 where an experiment begins.
    """
    before = np.empty(len(days), np.int64)
    for d in range(len(days)):
        start, end, so_far = days[d].start, days[d].end, progress[days[d].publisher]
        for i in range(start, end + 1):
            lacking = absent[min(i, end - 1)]
            if lacking:
                _fall_back(served, i + d, lacking)
        before[d] = so_far.previous if days[d].rounds_before else -1
        so_far.previous, so_far.selected = served.policy[end + d - 1], served.policy[end + d]
    return before


class Policies:
    """The chosen policy, and those that every run reports beside it."""

    def __init__(self, settings: Settings, two_threads: bool) -> None:
        self._settings, self._two_threads = settings, two_threads
        self._each = {name: policy_named(name) for name in (*_ALWAYS_RUN, settings.policy)}
        algorithms = len(settings.algorithms)
        self.offsets = (
            offsets_of(settings.timezone)
            if settings.policy not in _ALWAYS_RUN
            else offsets_of("UTC")
        )
        self._first = {name: policy.start(algorithms) for name, policy in self._each.items()}

    def play(
        self, memories: Sequence[Memory], days: np.ndarray, columns: Unpacked
    ) -> tuple[Served, list[dict[str, bytes]]]:
        """What each would serve with no delay; and each publisher's states afterwards."""
        rows, algorithms = len(columns.timestamps) + len(days), len(self._settings.algorithms)
        no_reasons = np.empty((0, 4), np.int64)
        out = {
            "ftl": Choices(np.empty(rows, np.int8), no_reasons),
            "anh": Choices(np.empty((rows, algorithms)), no_reasons),
        }
        if self._settings.policy != "auto":
            out["auto"] = Choices(np.empty(rows, np.int8), no_reasons)
        out |= {name: Choices.blank(rows) for name in self._each if name not in out}
        if cut := self._two_threads and _halfway(days):
            with ThreadPoolExecutor(1) as thread:  # Kernels free the GIL.
                early = thread.submit(self._play_days, memories, days, range(cut), columns, out)
                late = self._play_days(memories, days, range(cut, len(days)), columns, out)
            after = early.result()[: days[cut]["publisher"]] + late
        else:
            after = self._play_days(memories, days, range(len(days)), columns, out)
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

    def choice_before(self, memory: Memory, moment: int) -> int:
        """What a policy that goes by the clock would choose for an auction at that moment."""
        settings, day = self._settings, np.zeros(1, DAY)
        day["end"], day["rounds_before"] = 1, memory.progress.learned
        draw, out = np.zeros(int(settings.split), np.int64), Choices.blank(2)
        auction = Auctions(
            *(np.array([moment]), np.zeros((1, len(settings.algorithms)), np.int64)),
            *(draw, draw + SHARE_SCALE, draw - 1, self.offsets, settings.delay_micros, out, out),
        )
        name = settings.policy
        self._each[name].play(
            self._first[name], States.of([memory.policies[name]]), day, auction, out
        )
        return int(out.choices[0])

    def _play_days(
        self,
        memories: Sequence[Memory],
        days: np.ndarray,
        which: range,
        columns: Unpacked,
        out: dict[str, Choices],
    ) -> list[dict[str, bytes]]:
        """Gives the states of the publishers that these days belong to."""
        if len(which) < len(days):
            days = days[which.start : which.stop].copy()
            memories = memories[days[0]["publisher"] : days[-1]["publisher"] + 1]
            days["publisher"] -= days[0]["publisher"]
            out = {name: Choices(*(a[which.start :] for a in both)) for name, both in out.items()}
        auctions = Auctions(
            columns.timestamps,
            columns.revenue,
            columns.drawn,
            columns.shares,
            columns.units,
            self.offsets,
            self._settings.delay_micros,
            out["ftbi"],
            out["ftl"],
        )
        after = []
        for name, policy in self._each.items():
            saved = States.of([memory.policies.get(name, b"") for memory in memories])
            its_days = _outlasting(days) if policy.remembers else days
            after.append(
                policy.play(self._first[name], saved, its_days, auctions, out[name]).each()
            )
        return [dict(zip(self._each, states, strict=True)) for states in zip(*after, strict=True)]


def _outlasting(days: np.ndarray) -> np.ndarray:
    """The days as a policy sees them that does not start afresh with each experiment."""
    days = days.copy()
    days["rounds_before"] = days["learned_before"]
    return days


def _halfway(days: np.ndarray) -> int:
    """A day near the middle that owes nothing to those before it; or 0, for one core."""
    if len(days) < 2 or (auctions := days[-1]["end"]) < _WORTH_A_THREAD:
        return 0
    fresh = (days["rounds_before"] == 0) & (days["learned_before"] == 0)
    apart = fresh | (np.diff(days["publisher"], prepend=-1) > 0)
    return int(np.where(apart, np.abs(2 * days["start"] - auctions), auctions).argmin())
