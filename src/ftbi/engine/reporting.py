"""From auctions and what they were served to decision records, day sums and lift records."""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from ..kernels.packed_state import PackedStates
from ..learners.policy import policy_named
from ..schemas.outputs import Decisions, Lifts
from ..schemas.settings import ALWAYS_RUN, Settings
from .avro_strings import AvroStrings
from .decisions import encode_decisions
from .kinds import log_kind
from .ordering import Ordered
from .phases.records import encode_day, set_fields
from .phases.slices import PhaseBatch
from .phases.sums import DaySoFar, Learned, sum_by_phase
from .state import DayPhases, PublisherState
from .unpacking import Unpacked

_names = lru_cache(maxsize=1 << 12)(AvroStrings.of)


class Batch(NamedTuple):
    """Some publishers' ordered auctions, cut into days."""

    ordered: Ordered
    auctions: np.ndarray
    names: list[str]
    before: list[PublisherState]
    columns: Unpacked
    days: np.ndarray
    progress: np.ndarray
    """After the auctions."""
    rejections: np.ndarray

    def opens(self) -> list[bool]:
        """Whether each publisher's first auction closes its open day."""
        firsts = self.days["publisher"].searchsorted(np.arange(len(self.names)))
        return self.days["opens"][firsts].tolist()


def _sums_to_continue(batch: Batch) -> list[bytes]:
    """A day that is already reported, and gets no more auctions, is closed with no record."""
    if not any(state.day_is_reported for state in batch.before):
        return [state.day_sums for state in batch.before]
    return [
        b"" if state.day_is_reported and closes else state.day_sums
        for state, closes in zip(batch.before, batch.opens(), strict=True)
    ]


class Reporter:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.policy = settings, policy_named(settings.policy)
        self._kind, self._with_policy = log_kind(settings), settings.policy not in ALWAYS_RUN
        self._empty_sums = self._kind.empty_sums(len(settings.algorithms))
        self._rules = AvroStrings.of(self.policy.rules)

    def sum_named(self, batch: Batch, learned: Learned) -> tuple[list[Lifts], list[bytes]]:
        """Like `sum_phases`, in one call of a kernel, where all have the run's own algorithms."""
        saved = PackedStates.of(_sums_to_continue(batch))
        open_days, closed, owners = self._kind.sum_days(self._empty_sums, saved, *learned)
        lifts = self.named_lifts(batch.names, closed, owners) if len(owners) else []
        return lifts, open_days.each()

    def decisions(
        self, batch: Batch, learned: Learned, algorithms: tuple[str, ...], provisional: bool
    ) -> Iterator[Decisions]:
        settings, ordered = self.settings, batch.ordered
        latest = np.array([state.progress.latest for state in batch.before])
        every = settings.decisions == "all" or ordered.replaces_decisions
        encoded, totals = encode_decisions(
            *(AvroStrings.of_keys(batch.names), _names(algorithms), self._rules),
            *(every, self.policy.hourly_decisions, provisional),
            *(ordered.rows.data, ordered.row_offsets, batch.auctions, batch.days),
            *(learned.previous, latest, learned.served),
        )
        start = 0
        for name, (end, count, switches) in zip(batch.names, totals.tolist(), strict=True):
            if count:
                yield Decisions(count, encoded[start:end].tobytes(), name, provisional, switches)
            start = end

    def sum_phases(
        self, batch: Batch, earlier: list[PublisherState], learned: Learned, phases: PhaseBatch
    ) -> tuple[list[Lifts], list[tuple[bytes, DayPhases]]]:
        """The records of the days that have closed, and each publisher's open day."""
        names, days = batch.names, defaultdict[int, list[tuple[DaySoFar, str]]](list)
        continued = [DaySoFar.of(state.day_sums, state.day_phases) for state in earlier]
        for owner, (state, closes) in enumerate(zip(earlier, batch.opens(), strict=True)):
            if closes and state.day_sums and state.membership and not state.day_is_reported:
                selected = state.membership.algorithms[state.progress.selected]
                days[owner].append((continued[owner], selected))
        choices = learned.served.policy[batch.days["end"] + np.arange(len(batch.days))].tolist()
        summed = sum_by_phase(self._kind, phases, learned, continued)
        for (owner, day), choice in zip(summed, choices, strict=True):
            days[owner].append((day, phases.algorithms[choice]))
        lifts = [self.lifts_of(names[o], own[:-1]) for o, own in days.items() if len(own) > 1]
        return lifts, [days[owner][-1][0].stored() for owner in range(len(names))]

    def named_lifts(
        self, names: list[str], day_sums: PackedStates, owners: np.ndarray
    ) -> list[Lifts]:
        """One for each publisher. `owners` has an index into `names` for each day."""
        named = self.settings.algorithms
        encoded, ends = self._kind.encode_lifts(
            *(AvroStrings.of_keys(names), _names(named), self._with_policy),
            *(self._empty_sums, day_sums, owners, set_fields(named)),
        )
        lifts = []
        records = (encoded.data[start:end] for start, end in pairwise([0, *ends.tolist()]))
        for owner, days in groupby(owners.tolist()):
            own = [next(records) for _ in days]
            lifts.append(Lifts(len(own), b"".join(own), names[owner]))
        return lifts

    def lifts_of(self, name: str, days: list[tuple[DaySoFar, str]]) -> Lifts:
        """Each day comes with the algorithm that was selected at its end."""
        records = (encode_day(self._kind, name, self._with_policy, *day) for day in days)
        return Lifts(len(days), b"".join(records), name)
