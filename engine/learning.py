"""From many publishers' rows to their records: order, learn, delay, sum up."""

from collections.abc import Iterator, Mapping, MutableMapping
from functools import lru_cache

import numpy as np

from ..learners.compiled_state import States
from ..learners.policy import policy_named
from ..schemas.outputs import Decisions, Lifts, Output, Rejections, Selections
from ..schemas.records import Json, Selection
from ..schemas.settings import ALWAYS_RUN, Settings
from ..schemas.times import AFTER_ALL, to_datetime
from .days import REFUSALS, Calendar
from .decisions import encode_decisions
from .delay import Delay
from .lifts import encode_lifts
from .memory import NOTHING_LEARNED, PROGRESS, Memory, Progress
from .ordering import CONFLICT, Ordered, put_in_order, time_slices
from .rows import Rows
from .serving import Policies, settle_choices
from .tally import Tally, sum_up
from .unpacking import unpack
from .words import Words

Memories = MutableMapping[str, Memory]
"""By publisher. One that has learned nothing may be left out."""

# Amounts learned at a time: few enough that the kernels' columns stay in the processor's cache.
_STEP = 131_072


class Engine:
    """It holds no state. Its work in Python is for each publisher, never for each day or row.

    Without `reporting` it keeps no sums, and gives no records but rejections. `two_threads`
    shares a long call's days between two cores.
    """

    def __init__(
        self, settings: Settings, reporting: bool = True, two_threads: bool = True
    ) -> None:
        self.settings, self._reporting = settings, reporting
        self._policies, self._delay = Policies(settings, two_threads), Delay(settings)
        self._blank = Tally.blank(settings)
        self._algorithms = Words.of(settings.algorithms)
        policy = policy_named(settings.policy)
        self._rules = Words.of(policy.rules)
        self.remembered = policy.remembers and policy.remembers + settings.delay_micros
        """How long after its last auction a publisher is given up; 0 if the policy goes by days."""

    def learn(self, rows: Rows, memories: Memories, provisional: bool = False) -> Iterator[Output]:
        """Take rows, in any order, that all come after what their publishers have learned."""
        for some in time_slices(rows):
            ordered = put_in_order(some)
            if len(ordered.conflicts):
                yield Rejections(rows.rejections(ordered.conflicts, CONFLICT))
            yield from self.learn_in_order(ordered, ordered.auctions, memories, provisional)

    def learn_in_order(
        self, ordered: Ordered, auctions: np.ndarray, memories: Memories, provisional: bool = False
    ) -> Iterator[Output]:
        """`auctions` are some of those in `ordered`."""
        step = _STEP // len(self.settings.algorithms)
        for start in range(0, len(auctions), step):
            yield from self._step(ordered, auctions[start : start + step], memories, provisional)

    def _step(
        self, ordered: Ordered, auctions: np.ndarray, memories: Memories, provisional: bool
    ) -> Iterator[Output]:
        settings, rows = self.settings, ordered.rows
        calendar = Calendar(auctions, settings)
        names = [rows.publishers[index] for index in calendar.publishers]
        before = [memories.get(name, NOTHING_LEARNED) for name in names]
        progress = np.array([memory.progress[:] for memory in before], PROGRESS)
        columns = unpack(
            rows.data, ordered.places, auctions, len(settings.algorithms), bool(settings.split)
        )
        until_now = progress["latest"].copy()
        days, refusals = calendar.cut(columns, progress, self.remembered)
        if np.count_nonzero(refusals):
            yield from self._refuse(ordered, auctions, refusals)
            yield from self.learn_in_order(ordered, auctions[refusals == 0], memories, provisional)
            return

        served, policies = self._policies.play(before, days, columns)
        latest = progress["latest"].tolist()
        in_flight = self._delay.apply(before, latest, days, columns.timestamps, served)
        previous = settle_choices(days, columns.absent, served, progress)

        tallies = [b""] * len(names)
        if self._reporting:
            saved = States.of([memory.tally for memory in before])
            summed = sum_up(self._blank, saved, days, previous, auctions, columns, served)
            tallies, publishers = summed.open_days.each(), Words.of(names)
            count, switches, encoded = encode_decisions(
                *(publishers, self._algorithms, self._rules),
                # A forecast is near zero when it switches, so its switches alone explain little.
                *(settings.decisions == "all", self.remembered > 0, provisional),
                *(rows.data, ordered.places, auctions, days, previous, until_now, served),
            )
            if count:
                yield Decisions(count, encoded.tobytes(), provisional, switches)
            if len(summed.closed_publishers):
                yield self._lifts(publishers, summed.closed_days, summed.closed_publishers)
        so_far = map(Progress._make, progress.tolist())
        memories.update(zip(names, map(Memory, so_far, policies, in_flight, tallies), strict=True))

    def _refuse(
        self, ordered: Ordered, auctions: np.ndarray, refusals: np.ndarray
    ) -> Iterator[Rejections]:
        for refusal in set(refusals.tolist()) - {0}:
            refused = auctions[refusals == refusal]
            copies = ordered.places[refused["first_row"].repeat(refused["duplicates"])]
            places = np.concatenate([ordered.places_of(refused), copies])
            yield Rejections(ordered.rows.rejections(places, REFUSALS[refusal]))

    def _lifts(self, publishers: Words, tallies: States, owners: np.ndarray) -> Lifts:
        with_policy = self.settings.policy not in ALWAYS_RUN
        encoded = encode_lifts(
            publishers, self._algorithms, with_policy, self._blank, tallies, owners
        )
        return Lifts(len(owners), encoded.tobytes())

    def running_lifts(self, memories: Mapping[str, Memory]) -> Lifts:
        """The sums so far of these publishers' open days."""
        tallies = {name: memory.tally for name, memory in memories.items() if memory.tally}
        if not tallies:
            return Lifts(0, b"")
        owners = np.arange(len(tallies))
        return self._lifts(Words.of(tallies), States.of([*tallies.values()]), owners)

    def last_records(self, memories: Mapping[str, Memory]) -> list[Output]:
        """Of publishers whose whole log has been learned."""
        selections = [self.selection(name, m) for name, m in memories.items() if m.tally]
        return [Selections(selections), self.running_lifts(memories)] if selections else []

    def after_the_day(self, memory: Memory) -> Memory:
        """What is left once the open day has closed."""
        progress, policies = memory.progress._replace(day_end=AFTER_ALL), memory.policies
        if self.settings.reset == "day":
            if not self.remembered:
                return NOTHING_LEARNED
            progress = progress._replace(rounds=0)
            policies = {self.settings.policy: policies[self.settings.policy]}
        return Memory(progress, policies, memory.in_flight)

    def forgets_at(self, memory: Memory) -> int:
        """When a policy that outlasts experiments gives the publisher up, if nothing more comes."""
        lasting = self.remembered and memory.policies.get(self.settings.policy)
        return memory.progress.latest + self.remembered if lasting else AFTER_ALL

    def forgotten(self, memory: Memory) -> Memory:
        """What is left after that: the baselines, if they never start afresh."""
        if self.settings.reset == "day":
            return NOTHING_LEARNED
        return Memory(memory.progress, {**memory.policies, self.settings.policy: b""})

    def choice_at(self, memory: Memory, moment: int) -> int:
        """What an auction at that moment would be served, were it the next one."""
        if moment >= self.forgets_at(memory):
            return 0
        if moment >= memory.progress.day_end:
            memory = self.after_the_day(memory)
        moment = max(moment, memory.progress.latest)
        choice = self._delay.choice_in_flight(memory, moment)
        if choice is None:
            lasting = self.remembered
            choice = (
                self._policies.choice_before(memory, moment)
                if lasting
                else memory.progress.selected
            )
        return 0 if memory.progress.absent >> choice & 1 else choice

    def selection(
        self, publisher: str, memory: Memory, provisional_from: int = AFTER_ALL
    ) -> Selection:
        progress = memory.progress
        return Selection(
            publisher=publisher,
            algorithm=self.settings.algorithms[progress.selected],
            timestamp=to_datetime(progress.latest),
            settled=to_datetime(min(progress.latest, provisional_from)),
            rounds=progress.rounds,
            forecast=self.forecast(memory),
        )

    def forecast(self, memory: Memory) -> Json | None:
        if self.settings.policy != "forecast":
            return None
        from ..learners.forecast_record import record_of  # Other policies start without it.

        absent = [
            k for k in range(len(self.settings.algorithms)) if memory.progress.absent >> k & 1
        ]
        return record_of(memory.policies["forecast"], self._policies.offsets) | {"absent": absent}


@lru_cache(maxsize=64)
def engine_for(settings: Settings, reporting: bool = True) -> Engine:
    return Engine(settings, reporting)
