"""Learn the waiting auctions that are due, for many publishers in one call of the engine."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..schemas.outputs import Output, Selections
from ..schemas.times import AFTER_ALL
from .learning import Engine
from .publisher import Publisher
from .rows import Rows
from .schedule import SOURCE_ENDED
from .state_cells import Bag

_ROWS_IN_A_VALUE = 8192  # A runner may cap the size of one.


def release(untils: Mapping[Publisher, int]) -> Iterator[Output]:
    """Learn each publisher's auctions before its time, and report as often as its schedule says.

    Either all of the times are the source's end, or none is.
    """
    if not untils:
        return
    engine, provisional = next(iter(untils)).engine, min(untils.values()) >= SOURCE_ENDED
    due = {p: until for p, until in untils.items() if p.schedule.earliest < until}
    provisional_from = {p: p.schedule.earliest for p in due} if provisional else {}
    for publisher, until in untils.items():
        publisher.schedule.released = max(until, publisher.schedule.released)
    if due:
        memories = {publisher.name: publisher.memory for publisher in due}
        yield from engine.learn(_take_due(engine, due), memories, provisional)
        for publisher in due:
            publisher.memory = memories[publisher.name]

    selections, reported = [], {}
    for publisher, until in untils.items():
        name, memory, schedule = publisher.name, publisher.memory, publisher.schedule
        if memory.tally:
            closing, selected = memory.progress.day_end <= until, memory.progress.selected
            reporting = closing or (publisher in due and schedule.report_is_due())
            if reporting or selected != schedule.selected:
                schedule.selected, since = selected, provisional_from.get(publisher, AFTER_ALL)
                selections.append(engine.selection(name, memory, since))
            if reporting:
                schedule.reported, reported[name] = until, memory
            if closing:
                memory = engine.after_the_day(memory)
        if engine.forgets_at(memory) <= min(until, SOURCE_ENDED):
            memory = engine.forgotten(memory)
        publisher.memory = memory
        schedule.day_end, schedule.forgets_at = memory.progress.day_end, engine.forgets_at(memory)
    if selections:
        yield Selections(selections)
    if reported:
        yield engine.running_lifts(reported)


def _take_due(engine: Engine, untils: Mapping[Publisher, int]) -> Rows:
    """The rest go back: to `later` if that was opened and they are past the new horizon."""
    publishers = [*untils]
    refills = [until > publisher.schedule.horizon for publisher, until in untils.items()]
    held = {p.name: _emptied(p, refill) for p, refill in zip(publishers, refills, strict=True)}
    rows = Rows.of(held, engine.settings)
    owners = rows.owners(rows.places)
    waits = rows.timestamps >= np.array([*untils.values()])[owners]
    waiting, owners = rows.where(waits), owners[waits]
    ends = owners.searchsorted(np.arange(len(publishers) + 1)).tolist()
    horizons = np.full(len(publishers), AFTER_ALL)
    for n, publisher in enumerate(publishers):
        if refills[n]:
            publisher.schedule.plan(waiting.timestamps[ends[n] : ends[n + 1]])
            horizons[n] = publisher.schedule.horizon
    distant = waiting.timestamps >= horizons[owners]
    later = _put_back([p.cells.later for p in publishers], waiting.where(distant))
    soon = _put_back([p.cells.soon for p in publishers], waiting.where(~distant))
    for n, publisher in enumerate(publishers):
        schedule = publisher.schedule
        schedule.later_earliest = later[n] if refills[n] else schedule.later_earliest
        schedule.earliest = min(soon[n], schedule.later_earliest)
        schedule.soon_is_empty = soon[n] == AFTER_ALL
    return rows.where(~waits)


def _emptied(publisher: Publisher, later_too: bool) -> bytes:
    soon, later, _ = publisher.cells
    cells = [soon] * (not publisher.schedule.soon_is_empty) + [later] * later_too
    rows = b"".join(value for cell in cells for value in cell.read())
    for cell in cells:
        cell.clear()
    return rows


def _put_back(cells: Sequence[Bag], rows: Rows) -> list[int]:
    """Each publisher's rows into its cell. Gives the earliest timestamp of each."""
    owners, earliest = rows.owners(rows.places), np.full(len(cells), AFTER_ALL)
    np.minimum.at(earliest, owners, rows.timestamps)
    starts, ends = (owners.searchsorted(np.arange(len(cells)), side) for side in ("left", "right"))
    while len(left := np.flatnonzero(starts < ends)):
        sizes = np.minimum(ends - starts, _ROWS_IN_A_VALUE)[left]
        chosen = np.arange(sizes.sum()) + (starts[left] - sizes.cumsum() + sizes).repeat(sizes)
        for cell, value in zip(cells, rows.packed(rows.places[chosen]).values(), strict=True):
            if value:
                cell.add(value)
        starts += _ROWS_IN_A_VALUE
    return earliest.tolist()
