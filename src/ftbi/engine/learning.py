"""From many publishers' rows to their records: sort, learn, delay, aggregate."""

from collections.abc import Iterator, Mapping, MutableMapping
from datetime import datetime
from functools import lru_cache

import numpy as np

from ..kernels.packed_state import PackedStates
from ..learners import load_state
from ..learners.policy import policy_named
from ..schemas.outputs import Lifts, Output, Rejections, Selections
from ..schemas.records import Json, Selection
from ..schemas.running_sets import RunningSet
from ..schemas.segments import split_key
from ..schemas.settings import Settings
from ..schemas.times import AFTER_ALL, to_datetime
from .day_sums import SCALARS
from .days import REJECTION_REASONS, Calendar
from .delay import Delay
from .kinds import log_kind
from .ordering import CONFLICT, Ordered, sort_and_deduplicate, time_slices
from .periods.ordering import resolve_periods
from .periods.runs import PeriodRuns
from .phases.membership import adapted, remapped, starting_with
from .phases.runs import TOO_MANY, Runs
from .phases.slices import PhaseBatch, batches
from .phases.sums import DaySoFar, Learned
from .policies import Fallback, Policies, finalize_choices
from .reporting import Batch, Reporter
from .rows import Rows
from .shares import valid_until
from .state import EMPTY_STATE, PROGRESS, DayPhases, Membership, Progress, PublisherState

PublisherStates = MutableMapping[str, PublisherState]
"""By key; see schemas/segments.py. One that has learned nothing may be left out."""

# Amounts learned at a time: few enough that the kernels' columns stay in the processor's cache.
_STEP = 131_072


@lru_cache(maxsize=1 << 12)
def _learners(settings: Settings, names: tuple[str, ...]) -> tuple[Policies, Delay]:
    policies = Policies(settings, log_kind(settings).feedback, len(names))
    return policies, Delay(settings, names)


class Engine:
    """Stateless. Its work in Python is for each publisher, or each phase, and never for each row.

    Without `reporting` it keeps no sums, and emits only rejections.
    """

    def __init__(self, settings: Settings, reporting: bool = True) -> None:
        self.settings, self._reporter = settings, Reporter(settings) if reporting else None
        self.policy, self._kind = policy_named(settings.policy), log_kind(settings)
        self._has_sets, named = self._kind.has_running_sets, settings.algorithms
        self._order, self._runs = (
            (resolve_periods, PeriodRuns) if settings.period else (sort_and_deduplicate, Runs)
        )
        self._named, self._named_day = starting_with(RunningSet(named)), DayPhases(named)
        self.state_ttl = self.policy.state_ttl and self.policy.state_ttl + settings.delay_micros
        """How long state outlives a publisher's last auction; 0 if it ends with the experiment."""

    def learn(
        self, rows: Rows, states: PublisherStates, provisional: bool = False
    ) -> Iterator[Output]:
        """Learn from rows in any order. All must be later than those already learned."""
        for time_slice in time_slices(rows):
            ordered = self._order(time_slice)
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

    def _batch(self, ordered: Ordered, auctions: np.ndarray, states: PublisherStates) -> Batch:
        settings, rows = self.settings, ordered.rows
        calendar = Calendar(auctions, settings)
        names = [rows.publishers[index] for index in calendar.publishers]
        before = [states.get(name, EMPTY_STATE) for name in names]
        progress = np.array([state.progress[:] for state in before], PROGRESS)
        columns = self._kind.unpack(
            rows.data, ordered.row_offsets, auctions, len(settings.algorithms)
        )
        days, rejections = calendar.cut(columns, progress, self.state_ttl)
        days["revision"] = ordered.revision
        return Batch(ordered, auctions, names, before, columns, days, progress, rejections)

    def _step(
        self, ordered: Ordered, auctions: np.ndarray, states: PublisherStates, provisional: bool
    ) -> Iterator[Output]:
        batch, runs = self._batch(ordered, auctions, states), None
        rejections, reasons = batch.rejections, REJECTION_REASONS
        if self._has_sets and not rejections.any():
            runs = self._runs(ordered, auctions, batch.days, batch.columns, batch.before)
            rejections, reasons = runs.rejected.view(np.uint8), ("", TOO_MANY)
        if np.count_nonzero(rejections):
            yield from self._reject(ordered, auctions, rejections, reasons)
            yield from self.learn_in_order(ordered, auctions[rejections == 0], states, provisional)
            return
        if runs and not (runs.all_named and all(map(self._has_named_set, batch.before))):
            yield from self._learn_phases(batch, runs, states, provisional)
        else:
            yield from self._learn_named(batch, states, provisional)
        for name, shares in zip(batch.names, runs.logged_shares, strict=True) if runs else ():
            states[name] = states[name]._replace(logged_shares=shares)

    def _has_named_set(self, state: PublisherState) -> bool:
        has_named_day = state.day_phases in (None, self._named_day)
        return has_named_day and state.membership in (None, self._named)

    def _membership(self, state: PublisherState) -> Membership:
        return state.membership or self._named

    def _selected(self, state: PublisherState) -> str:
        return self._membership(state).algorithms[state.progress.selected]

    def with_names(self, state: PublisherState) -> PublisherState:
        """A split's state with the names of its algorithms, which an earlier release left out."""
        if not self._has_sets or state.membership:
            return state
        return state._replace(membership=self._named, day_phases=self._named_day)

    def _learn_named(
        self, batch: Batch, states: PublisherStates, provisional: bool
    ) -> Iterator[Output]:
        """Every auction has the run's own algorithms, so all days are summed in one call."""
        named, names = self.settings.algorithms, batch.names
        batch = batch._replace(columns=self._kind.spread(batch.columns, named, named))
        learned, after = self._learn(batch, named)
        day_sums = [b""] * len(names)
        if self._reporter:
            yield from self._reporter.decisions(batch, learned, named, provisional)
            lifts, day_sums = self._reporter.sum_named(batch, learned)
            yield from lifts
        membership, day = (self._named, self._named_day) if self._has_sets else (None, None)
        for name, (progress, policies, queue), sums in zip(names, after, day_sums, strict=True):
            states[name] = PublisherState(progress, policies, queue, sums, False, membership, day)

    def _learn_phases(
        self, whole: Batch, runs: Runs | PeriodRuns, states: PublisherStates, provisional: bool
    ) -> Iterator[Output]:
        named, before = self.settings.algorithms, [*map(self._membership, whole.before)]
        for phases in batches(runs.each(), whole.days, before, runs.settled_after):
            names = [whole.names[each.publisher] for each in phases.slices]
            earlier = [self.with_names(states.get(name, EMPTY_STATE)) for name in names]
            for name, state, each in zip(names, earlier, phases.slices, strict=True):
                states[name] = adapted(state, each.before, phases.algorithms, each.new_rules)
            batch = self._batch(whole.ordered, whole.auctions[phases.rows], states)
            columns = self._kind.spread(batch.columns, named, phases.algorithms, phases.by_auction)
            batch = batch._replace(columns=columns)
            learned, after = self._learn(batch, phases.algorithms, phases)
            open_days = [(b"", None)] * len(names)
            if self._reporter:
                yield from self._reporter.decisions(batch, learned, phases.algorithms, provisional)
                lifts, open_days = self._reporter.sum_phases(batch, earlier, learned, phases)
                yield from lifts
            for name, (progress, policies, queue), (sums, day), each in zip(
                names, after, open_days, phases.slices, strict=True
            ):
                membership = each.spans[-1].membership
                states[name] = PublisherState(
                    progress, policies, queue, sums, False, membership, day
                )

    def _learn(
        self, batch: Batch, algorithms: tuple[str, ...], phases: PhaseBatch | None = None
    ) -> tuple[Learned, Iterator[tuple]]:
        """Also returns each publisher's progress, policies and delay queue."""
        policies, delay = _learners(self.settings, algorithms)
        before, days, columns, progress = batch.before, batch.days, batch.columns, batch.progress
        served, saved = policies.play(before, days, columns)
        queues = delay.apply(before, progress["latest"].tolist(), days, columns.timestamps, served)
        if phases:
            by_auction, after_day = phases.by_auction, phases.after_days(days)
        else:
            by_auction = Fallback.to_first(columns.absent)
            after_day = Fallback.to_first(columns.absent[days["end"] - 1])
        previous = finalize_choices(days, by_auction, after_day, served, progress)
        after = zip(map(Progress._make, progress.tolist()), saved, queues, strict=True)
        return Learned(days, previous, batch.auctions, columns, served), after

    def _reject(
        self, ordered: Ordered, auctions: np.ndarray, codes: np.ndarray, reasons: tuple[str, ...]
    ) -> Iterator[Rejections]:
        for code in set(codes.tolist()) - {0}:
            rejected = auctions[codes == code]
            copies = ordered.row_offsets[rejected["first_row"].repeat(rejected["duplicates"])]
            row_offsets = np.concatenate([ordered.row_offsets_of(rejected), copies])
            yield Rejections(ordered.rows.rejections(row_offsets, reasons[code]))

    def running_lifts(self, states: Mapping[str, PublisherState]) -> list[Lifts]:
        """The running sums of these publishers' open days."""
        if not (reporter := self._reporter):
            return []
        day_sums, lifts = {}, []
        for name, state in states.items():
            if not state.day_sums or state.day_is_reported:
                continue
            if self._has_named_set(state):
                day_sums[name] = state.day_sums
            else:
                day = DaySoFar.of(state.day_sums, state.day_phases)
                lifts.append(reporter.lifts_of(name, [(day, self._selected(state))]))
        if not day_sums:
            return lifts
        owners = np.arange(len(day_sums))
        return lifts + reporter.named_lifts(
            [*day_sums], PackedStates.of([*day_sums.values()]), owners
        )

    def rows_of_day(self, state: PublisherState) -> int:
        """How many of the log's rows the open day's sums hold."""
        others = (sums for _, sums in (state.day_phases or self._named_day).others)
        sums = np.concatenate([load_state(s)[0].view(SCALARS) for s in (state.day_sums, *others)])
        return int((sums["auctions"] + sums["ad_unit_rows"] + sums["duplicates"]).sum())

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
        closed = {"day_sums": b"", "day_is_reported": False, "day_phases": None}
        return state._replace(progress=progress, policies=policies, **closed)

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
        policies = {**state.policies, self.settings.policy: b""}
        return self.close_day(state)._replace(policies=policies, delay_queue=())

    def running(self, state: PublisherState) -> tuple[str, ...]:
        """The algorithms among which to draw the next auction."""
        running = self._membership(state).running
        return self.settings.algorithms if running.is_pin else running.names

    def choice_at(self, state: PublisherState, moment: int) -> str:
        """What an auction at that moment would be served, were it the next one."""
        membership = self._membership(state)
        if moment >= state.progress.day_end:
            state = self.close_day(state)
        if moment >= self.expires_at(state) or not state.policies:
            return membership.running.names[0]
        moment = max(moment, state.progress.latest)
        policies, delay = _learners(self.settings, membership.algorithms)
        choice = delay.queued_choice(state, moment)
        if choice is None:
            timed = self.policy.time_dependent
            choice = policies.choice_at(state, moment) if timed else state.progress.selected
        name, running = membership.algorithms[choice], membership.running.names
        is_absent = state.progress.absent >> choice & 1 or name not in running
        return running[0] if is_absent else name

    def selection(
        self, key: str, state: PublisherState, provisional_from: int = AFTER_ALL
    ) -> Selection:
        progress, membership, policy = state.progress, self._membership(state), self.settings.policy
        running, saved, (publisher, segment) = membership.running, b"", split_key(key)
        if (self.policy.records_selection or self.policy.time_dependent) and not running.is_pin:
            saved = remapped(policy, state.policies[policy], membership, running.names)
        return Selection(
            publisher=publisher,
            algorithm=self._selected(state),
            timestamp=to_datetime(progress.latest),
            settled=to_datetime(min(progress.latest, provisional_from)),
            rounds=progress.rounds,
            forecast=self._selection_record(saved, progress.absent),
            valid_until=self._valid_until(saved, progress.latest),
            algorithms=[*running.names],
            segment=segment,
            turnover_micros=progress.turnover,
        )

    def _valid_until(self, saved: bytes, latest: int) -> datetime | None:
        settings = self.settings
        if not (self.policy.time_dependent and saved):
            return valid_until(settings, latest)
        return to_datetime(self.policy.choice_ends(saved, latest, settings, self._kind.feedback))

    def _selection_record(self, saved: bytes, absent: int) -> Json | None:
        if not (self.policy.records_selection and saved):
            return None
        indexes = [k for k in range(len(self.settings.algorithms)) if absent >> k & 1]
        return self.policy.selection_record(saved, indexes, self.settings, self._kind.feedback)


@lru_cache(maxsize=64)
def engine_for(settings: Settings, reporting: bool = True) -> Engine:
    return Engine(settings, reporting)
