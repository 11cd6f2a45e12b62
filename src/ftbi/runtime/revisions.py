"""Totals that come late, or change in a later export; see "Revisions" in docs/totals.md.

A period is learned as soon as it arrives. A publisher's state also keeps the rows of its latest
periods, and the state from before them. A row for one of those periods is learned from that earlier
state, so the result is as if the final figures had come first.
"""

from collections import deque
from collections.abc import Iterator
from datetime import datetime

import numpy as np

from ..engine.entries import ENTRY
from ..engine.learning import Engine, PublisherStates, engine_for
from ..engine.ordering import Ordered
from ..engine.periods.ordering import in_same_files, resolve_periods
from ..engine.rows import Rows
from ..engine.state import EMPTY_STATE, OpenPeriods, PublisherState
from ..schemas.outputs import CarriedRows, Output, Rejections
from ..schemas.records import LATE
from ..schemas.settings import REVISION_WINDOW, Settings
from ..schemas.times import BEFORE_ALL, day_of, day_start, to_micros


def _start_of_day(moment: int, settings: Settings) -> int:
    return day_start(day_of(moment, settings.timezone)[0], settings.timezone)


def _resolve(rows: Rows, held: OpenPeriods) -> Ordered:
    """`rows` include those that are held."""
    auctions = (ordered := resolve_periods(rows)).auctions
    periods, counts = np.frombuffer(held.superseded, np.int64).reshape(-1, 2).T
    auctions["duplicates"][auctions["timestamp"].searchsorted(periods)] += counts
    return ordered


def _held_periods(held: OpenPeriods, settings: Settings) -> Ordered:
    return _resolve(Rows.of({"": held.rows}, settings), held)


def _learned_before(moment: int, ordered: Ordered, held: OpenPeriods) -> PublisherState:
    """It has no day sums, so no record is emitted again for the days before the moment."""
    engine, (name,) = engine_for(ordered.rows.settings, reporting=False), ordered.rows.publishers
    earlier, states = ordered.auctions[ordered.auctions["timestamp"] < moment], {name: held.before}
    deque(engine.learn_in_order(ordered, earlier, states), maxlen=0)
    return states[name]


def _holding(
    held: OpenPeriods, ordered: Ordered, periods: np.ndarray, keep: np.ndarray
) -> OpenPeriods:
    """With these periods: the rows that stand or that `keep` marks, and a count of the rest."""
    rows, counts = ordered.rows, periods["duplicates"]
    stands = np.isin(rows.row_offsets[:, ENTRY], ordered.row_offsets_of(periods)[:, ENTRY])
    keep = keep & ~stands & np.isin(rows.timestamps, periods["timestamp"])
    rows = rows.where(stands | keep)
    if keep.any():
        counts = counts - resolve_periods(rows).auctions["duplicates"]
    superseded = np.column_stack([periods["timestamp"], counts])[counts > 0]
    return held._replace(rows=rows.packed()[rows.publishers[0]], superseded=superseded.tobytes())


def revise(
    engine: Engine,
    name: str,
    packed: bytes,
    states: PublisherStates,
    late_before: int = BEFORE_ALL,
    files_are_whole: bool = True,
) -> Iterator[Output | CarriedRows]:
    """Learn one publisher's new rows, and emit again each day from the first that they change.

    `late_before` is for a publisher with no state. Unless `files_are_whole`, the next call may
    bring more of a period from the same file, so that file's superseded rows may yet stand.
    """
    state, settings = states.get(name, EMPTY_STATE), engine.settings
    held = state.open_periods or OpenPeriods(state, late_before=late_before)
    rows = Rows.of({name: held.rows + packed}, settings)
    if (late := rows.timestamps < held.late_before).any():
        yield Rejections(rows.rejections(rows.row_offsets[late], LATE))
        rows = rows.where(~late)
    if not (is_new := rows.row_offsets[:, ENTRY] >= len(held.rows)).any():
        return
    start, revision = int(rows.timestamps[is_new].min()), held.revision + int(is_new.sum())
    is_reported = state.day_is_reported and start < state.progress.day_end
    ordered = _resolve(rows, held)._replace(revision=revision)
    if is_reported or start <= state.progress.latest:
        start, ordered = _start_of_day(start, settings), ordered._replace(replaces_decisions=True)
        states[name] = _learned_before(start, ordered, held)
    if is_reported:
        again = (old := _held_periods(held, settings).auctions)[old["timestamp"] >= start]
        yield CarriedRows(name, int(again["rows"].sum() + again["duplicates"].sum()))

    times, rejected = ordered.auctions["timestamp"], set[str]()
    for output in engine.learn_in_order(ordered, ordered.auctions[times >= start], states):
        if isinstance(output, Rejections):
            rejected.update(record["row"]["timestamp"] for record in output.records)  # type: ignore
        yield output
    # A rejected period is not held, or each later revision would reject it again.
    used = ~np.isin(times, [to_micros(datetime.fromisoformat(text)) for text in rejected])
    keep = np.zeros_like(is_new) if files_are_whole else in_same_files(rows, is_new)
    held = _holding(held._replace(revision=revision), ordered, ordered.auctions[used], keep)
    states[name] = states.get(name, EMPTY_STATE)._replace(open_periods=held)


def may_close_before(state: PublisherState, settings: Settings) -> int:
    """The start of the day that begins the revision window; BEFORE_ALL if no period is earlier.

    The window is counted in periods, so one timestamp that is far ahead closes nothing.
    """
    if not (held := state.open_periods) or not settings.period:
        return BEFORE_ALL
    periods = np.unique(Rows.of({"": held.rows}, settings).timestamps)
    window = -(-REVISION_WINDOW // settings.period)
    if len(periods) <= window:
        return BEFORE_ALL
    start = _start_of_day(int(periods[-window - 1]), settings)
    return start if periods[0] < start else BEFORE_ALL


def close_periods(state: PublisherState, settings: Settings, watermark: int) -> PublisherState:
    """Make final the days before both the watermark and the revision window."""
    end = min(may_close_before(state, settings), watermark)
    if not (held := state.open_periods) or end <= held.late_before:
        return state
    end, ordered = _start_of_day(end, settings), _held_periods(held, settings)
    rest = ordered.auctions[ordered.auctions["timestamp"] >= end]
    held = held._replace(
        before=_learned_before(end, ordered, held), late_before=max(end, held.late_before)
    )
    everything = np.ones(len(ordered.rows.timestamps), bool)
    return state._replace(open_periods=_holding(held, ordered, rest, everything))


def without_periods_from(moment: int, state: PublisherState, settings: Settings) -> PublisherState:
    """For a choice, which must not rest on a period whose timestamp is far in its future."""
    if not (held := state.open_periods) or not held.rows or state.progress.latest < moment:
        return state
    return _learned_before(moment, _held_periods(held, settings), held)
