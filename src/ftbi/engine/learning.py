"""From many publishers' rows to their records: sort, learn, delay, aggregate."""

from collections.abc import Iterator, Mapping, MutableMapping
from datetime import datetime
from functools import lru_cache
from itertools import groupby

import numpy as np

from ..kernels.packed_state import PackedStates
from ..learners import load_state
from ..learners.policy import policy_named
from ..schemas.outputs import Decisions, Lifts, Output, Rejections, Selections
from ..schemas.records import Json, Selection
from ..schemas.settings import ALWAYS_RUN, Settings
from ..schemas.times import AFTER_ALL, to_datetime
from .avro_strings import AvroStrings
from .day_sums import SCALARS
from .days import REJECTION_REASONS, Calendar
from .decisions import encode_decisions
from .delay import Delay
from .kinds import log_kind
from .ordering import CONFLICT, Ordered, sort_and_deduplicate, time_slices
from .policies import Policies, finalize_choices
from .rows import Rows
from .shares import valid_until
from .state import EMPTY_STATE, PROGRESS, Progress, PublisherState

PublisherStates = MutableMapping[str, PublisherState]
"""By publisher. One that has learned nothing may be left out."""

# Amounts learned at a time: few enough that the kernels' columns stay in the processor's cache.
_STEP = 131_072


def _sums_to_continue(states: list[PublisherState], days: np.ndarray) -> list[bytes]:
    """A day that is already reported, and gets no more auctions, is closed with no record."""
    if not any(state.day_is_reported for state in states):
        return [state.day_sums for state in states]
    opens = days["opens"][days["publisher"].searchsorted(np.arange(len(states)))].tolist()
    return [
        b"" if state.day_is_reported and closes else state.day_sums
        for state, closes in zip(states, opens, strict=True)
    ]


class Engine:
    """Stateless. Its work in Python is for each publisher, never for each day or row.

    Without `reporting` it keeps no sums, and emits only rejections.
    """

    def __init__(self, settings: Settings, reporting: bool = True) -> None:
        self.settings, self._reporting = settings, reporting
        self.policy, self._kind = policy_named(settings.policy), log_kind(settings)
        self._policies = Policies(settings, self._kind.feedback)
        self._delay = Delay(settings)
        self._empty_sums = self._kind.empty_sums(len(settings.algorithms))
        self._algorithms = AvroStrings.of(settings.algorithms)
        self._rules = AvroStrings.of(self.policy.rules)
        self.state_ttl = self.policy.state_ttl and self.policy.state_ttl + settings.delay_micros
        """How long state outlives a publisher's last auction; 0 if it ends with the experiment."""

    def learn(
        self, rows: Rows, states: PublisherStates, provisional: bool = False
    ) -> Iterator[Output]:
        """Learn from rows in any order. All must be later than those already learned."""
        for time_slice in time_slices(rows):
            ordered = sort_and_deduplicate(time_slice)
            if len(ordered.conflicts):
                yield Rejections(rows.rejections(ordered.conflicts, CONFLICT))
            yield from self.learn_in_order(ordered, ordered.auctions, states, provisional)

    def learn_in_order(
        self,
        ordered: Ordered,
        auctions: np.ndarray,
        states: PublisherStates,
        provisional: bool = False,
    ) -> Iterator[Output]:
        """`auctions` is a subset of those in `ordered`."""
        step = _STEP // len(self.settings.algorithms)
        for start in range(0, len(auctions), step):
            yield from self._step(ordered, auctions[start : start + step], states, provisional)

    def _step(
        self, ordered: Ordered, auctions: np.ndarray, states: PublisherStates, provisional: bool
    ) -> Iterator[Output]:
        settings, rows = self.settings, ordered.rows
        calendar = Calendar(auctions, settings)
        names = [rows.publishers[index] for index in calendar.publishers]
        before = [states.get(name, EMPTY_STATE) for name in names]
        progress = np.array([state.progress[:] for state in before], PROGRESS)
        columns = self._kind.unpack(
            rows.data, ordered.row_offsets, auctions, len(settings.algorithms)
        )
        latest_before = progress["latest"].copy()
        days, rejections = calendar.cut(columns, progress, self.state_ttl)
        if np.count_nonzero(rejections):
            yield from self._reject(ordered, auctions, rejections)
            yield from self.learn_in_order(ordered, auctions[rejections == 0], states, provisional)
            return

        served, policies = self._policies.play(before, days, columns)
        latest = progress["latest"].tolist()
        delay_queue = self._delay.apply(before, latest, days, columns.timestamps, served)
        previous = finalize_choices(days, columns.absent, served, progress)

        day_sums = [b""] * len(names)
        if self._reporting:
            saved = PackedStates.of(_sums_to_continue(before, days))
            summed = self._kind.sum_days(
                self._empty_sums, saved, days, previous, auctions, columns, served
            )
            day_sums = summed.open_days.each()
            encoded, totals = encode_decisions(
                *(AvroStrings.of(names), self._algorithms, self._rules),
                *(settings.decisions == "all", self.policy.hourly_decisions, provisional),
                *(rows.data, ordered.row_offsets, auctions, days, previous, latest_before, served),
            )
            start = 0
            for name, (end, count, switches) in zip(names, totals.tolist(), strict=True):
                if count:
                    yield Decisions(
                        count, encoded[start:end].tobytes(), name, provisional, switches
                    )
                start = end
            if len(summed.closed_publishers):
                yield from self._lifts(names, summed.closed_days, summed.closed_publishers)
        counters = map(Progress._make, progress.tolist())
        states.update(
            zip(names, map(PublisherState, counters, policies, delay_queue, day_sums), strict=True)
        )

    def _reject(
        self, ordered: Ordered, auctions: np.ndarray, rejections: np.ndarray
    ) -> Iterator[Rejections]:
        for code in set(rejections.tolist()) - {0}:
            rejected = auctions[rejections == code]
            copies = ordered.row_offsets[rejected["first_row"].repeat(rejected["duplicates"])]
            row_offsets = np.concatenate([ordered.row_offsets_of(rejected), copies])
            yield Rejections(ordered.rows.rejections(row_offsets, REJECTION_REASONS[code]))

    def _lifts(self, names: list[str], day_sums: PackedStates, owners: np.ndarray) -> list[Lifts]:
        """One for each publisher. `owners` has an index into `names` for each day."""
        with_policy = self.settings.policy not in ALWAYS_RUN
        encoded, ends = self._kind.encode_lifts(
            AvroStrings.of(names), self._algorithms, with_policy, self._empty_sums, day_sums, owners
        )
        lifts, done, offsets = [], 0, [0, *ends.tolist()]
        for owner, days in groupby(owners.tolist()):
            first, done = done, done + len([*days])
            records = encoded[offsets[first] : offsets[done]].tobytes()
            lifts.append(Lifts(done - first, records, names[owner]))
        return lifts

    def running_lifts(self, states: Mapping[str, PublisherState]) -> list[Lifts]:
        """The running sums of these publishers' open days."""
        day_sums = {
            name: state.day_sums
            for name, state in states.items()
            if state.day_sums and not state.day_is_reported
        }
        if not day_sums:
            return []
        owners = np.arange(len(day_sums))
        return self._lifts([*day_sums], PackedStates.of([*day_sums.values()]), owners)

    def rows_of_day(self, state: PublisherState) -> int:
        """How many of the log's rows the open day's sums hold."""
        (sums,) = load_state(state.day_sums)[0].view(SCALARS)
        return int(sums["auctions"] + sums["ad_unit_rows"] + sums["duplicates"])

    def final_records(self, states: Mapping[str, PublisherState]) -> list[Output]:
        """The selections and last lift records of publishers whose input is complete."""
        selections = [self.selection(name, s) for name, s in states.items() if s.day_sums]
        return [Selections(selections), *self.running_lifts(states)] if selections else []

    def close_day(self, state: PublisherState) -> PublisherState:
        """The state that remains once the open day has closed."""
        progress, policies = state.progress._replace(day_end=AFTER_ALL), state.policies
        if self.settings.reset == "day":
            if not self.state_ttl:
                return EMPTY_STATE
            progress = progress._replace(rounds=0)
            policies = {self.settings.policy: policies[self.settings.policy]}
        return PublisherState(progress, policies, state.delay_queue)

    def expires_at(self, state: PublisherState) -> int:
        """When state that outlives experiments expires, if no more auctions come."""
        expires = self.state_ttl and state.policies.get(self.settings.policy)
        return state.progress.latest + self.state_ttl if expires else AFTER_ALL

    def obsolete_at(self, state: PublisherState) -> int:
        """When nothing remains of the state, if no more auctions come."""
        if self.settings.reset != "day":
            return AFTER_ALL
        return self.expires_at(state) if self.state_ttl else state.progress.day_end

    def expire(self, state: PublisherState) -> PublisherState:
        """The state that remains after expiry: the baselines', if they are never reset."""
        if self.settings.reset == "day":
            return EMPTY_STATE
        return PublisherState(state.progress, {**state.policies, self.settings.policy: b""})

    def choice_at(self, state: PublisherState, moment: int) -> int:
        """What an auction at that moment would be served, were it the next one."""
        if moment >= self.expires_at(state):
            return 0
        if moment >= state.progress.day_end:
            state = self.close_day(state)
        moment = max(moment, state.progress.latest)
        choice = self._delay.queued_choice(state, moment)
        if choice is None:
            timed = self.policy.time_dependent
            choice = self._policies.choice_at(state, moment) if timed else state.progress.selected
        return 0 if state.progress.absent >> choice & 1 else choice

    def selection(
        self, publisher: str, state: PublisherState, provisional_from: int = AFTER_ALL
    ) -> Selection:
        progress = state.progress
        return Selection(
            publisher=publisher,
            algorithm=self.settings.algorithms[progress.selected],
            timestamp=to_datetime(progress.latest),
            settled=to_datetime(min(progress.latest, provisional_from)),
            rounds=progress.rounds,
            forecast=self._selection_record(state),
            valid_until=self._valid_until(state),
        )

    def _valid_until(self, state: PublisherState) -> datetime | None:
        settings = self.settings
        if not self.policy.time_dependent:
            return valid_until(settings, state.progress.latest)
        saved, latest = state.policies[settings.policy], state.progress.latest
        return to_datetime(self.policy.choice_ends(saved, latest, settings, self._kind.feedback))

    def _selection_record(self, state: PublisherState) -> Json | None:
        if not self.policy.records_selection:
            return None
        settings = self.settings
        absent = [k for k in range(len(settings.algorithms)) if state.progress.absent >> k & 1]
        saved = state.policies[settings.policy]
        return self.policy.selection_record(saved, absent, settings, self._kind.feedback)


@lru_cache(maxsize=64)
def engine_for(settings: Settings, reporting: bool = True) -> Engine:
    return Engine(settings, reporting)
