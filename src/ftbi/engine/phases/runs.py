"""Each auction's running set, as runs of auctions that have the same one.

A Prebid row's header names its set. A table's set is inferred from the shares. An algorithm joins
when it is drawn. The others' shares must add up to 1 without it, in a few rounds, before it leaves:
one round could mix the shares from before and after a change. A round ends when shares that have
all been logged since the last change add up to 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Long, kernel
from ...kernels.packed_state import PackedStates, ensure_capacity
from ...schemas.records import SHARE_SCALE
from ...schemas.running_sets import RunningSet, in_named_order, name_hash
from ...schemas.settings import MAX_ALGORITHMS
from ..entries import SOURCE, compare_text, header_at, read_header
from ..ordering import Ordered
from ..state import PublisherState
from ..unpacking import Unpacked
from .membership import SETTLED

TOO_MANY = f"more than {MAX_ALGORITHMS} algorithms were running, or joined on one day; see --alias"
_ROUNDS_TO_LEAVE = 3
_PERCENT, _PERMILLE = SHARE_SCALE // 100, SHARE_SCALE // 1000
_MAX_RETURNS = 128
"""After so many in a day none leaves, as wrong shares could make a phase of every subset."""

# A publisher's `logged_shares` is a table. Its first row has these, and then each member has a row.
_MEMBERS, _JOINED_TODAY, _PINNED, _FORMER = range(4)
_NAME, _SHARE, _IN_ROUND, _MISSED = range(_COLUMNS := 4)
# Unless `_FORMER` is 0, the day's count of returns follows, and the names that left or were pinned.
# A run has these, and then its members' names if it has no header.
_START, _DAY, _HEADER, _COUNT = range(_RUN_HEAD := 4)


class Run(NamedTuple):
    start: int
    end: int
    day: int
    """An index into the days, none of which shares a run with another."""
    running: RunningSet
    file_version: int


@kernel()
def _header_changes(data: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """The auctions whose header differs from that of the one before, or from none."""
    changes, count, at, length = np.empty(len(sources), np.int64), 0, np.int64(0), np.int64(0)
    for i in range(len(sources)):
        if i == 0 or sources[i] != sources[i - 1]:
            before, length_before = at, length
            at, length = header_at(data, sources[i])
            if compare_text(data, at, length, before, length_before):
                changes[count], count = i, count + 1
    return changes[:count]


@kernel(_nrt=False)
def _is_former(head: np.ndarray, former: np.ndarray, name: Long) -> bool:
    k = 1
    while k <= head[_FORMER] and former[k] != name:
        k += 1
    return k <= head[_FORMER]


@kernel(_nrt=False)
def _add_former(head: np.ndarray, former: np.ndarray, name: Long) -> None:
    if not _is_former(head, former, name):
        head[_FORMER] += 1
        former[head[_FORMER]] = name


@kernel(_nrt=False)
def _admit(table: np.ndarray, former: np.ndarray, name: Long, share: Long) -> Long:
    """The algorithm's row, which is new if it has none; 0 for a pin, or -1 if it may not join.

    Old pages make an algorithm leave and return many times, and that counts as one join.
    """
    head, row = table[0], 1
    while row <= head[_MEMBERS] and table[row, _NAME] != name:
        row += 1
    is_pin = share == SHARE_SCALE
    if row > head[_MEMBERS] and not (is_pin and name == head[_PINNED]):
        is_new = not _is_former(head, former, name)
        is_full = row > MAX_ALGORITHMS and not is_pin
        if is_full or (is_new and head[_JOINED_TODAY] == MAX_ALGORITHMS):
            return -1
        head[_JOINED_TODAY] += is_new
        if is_pin:
            head[_PINNED] = name
            _add_former(head, former, name)
        else:
            former[0] += not is_new and head[_FORMER] > 1
            head[_MEMBERS], table[row, _NAME], table[row, _SHARE] = row, name, -1
    return 0 if is_pin else row


@kernel(_nrt=False)
def _round_so_far(table: np.ndarray, row: Long, share: Long) -> tuple[Long, Long, Long]:
    """With this draw: the sum of its shares, their count, and how far rounding may put it off.

    Shares may have three decimals, or two if they are all equal.
    """
    total, count, rest, is_even, all_drawn = share, 1, 0, share % _PERCENT == 0, True
    for other in range(1, table[0, _MEMBERS] + 1):
        if other != row and table[other, _IN_ROUND]:
            total, count = total + table[other, _SHARE], count + 1
            is_even &= table[other, _SHARE] == share
        elif other != row:
            rest, all_drawn = rest + table[other, _SHARE], all_drawn and table[other, _SHARE] > 0
    # What the sum lacks may be an algorithm's small share, and no rounding error.
    if count <= 2 or (rest > 0 and total + rest == SHARE_SCALE):
        return total, count, 1
    error = count * (_PERCENT if is_even else _PERMILLE) // 2
    return total, count, error if all_drawn else _PERMILLE


@kernel(_nrt=False)
def _log_share(table: np.ndarray, former: np.ndarray, row: Long, share: Long) -> bool:
    """Returns whether an algorithm has left.

    One that was never drawn has share 0, and goes first. That ends once any share has changed, as
    shares from different moments can add up to 1 by chance.
    """
    members, (total, seen, tolerance) = table[0, _MEMBERS], _round_so_far(table, row, share)
    restarts = table[row, _SHARE] not in (0, share) or total > SHARE_SCALE + tolerance
    for other in range(1, members + 1 if restarts else 0):
        table[other, _IN_ROUND], table[other, _SHARE] = 0, table[other, _SHARE] or -1
    table[row, _SHARE], table[row, _IN_ROUND], table[row, _MISSED] = share, 1, 0
    if restarts or seen == 1 or total < SHARE_SCALE - tolerance:
        return False
    kept, may_leave = 0, former[0] < _MAX_RETURNS
    for other in range(1, members + 1):
        missed = table[other, _MISSED] + 1 - table[other, _IN_ROUND]
        if missed < (_ROUNDS_TO_LEAVE if table[other, _SHARE] else 1) or not may_leave:
            kept += 1
            table[kept, _NAME], table[kept, _SHARE] = table[other, _NAME], table[other, _SHARE]
            table[kept, _IN_ROUND], table[kept, _MISSED] = 0, missed
        else:
            _add_former(table[0], former, table[other, _NAME])
    table[0, _MEMBERS] = kept
    return kept < members


@kernel()
def _find_runs(
    saved: PackedStates,
    days: np.ndarray,
    columns: Unpacked,
    headers: np.ndarray,
    named: np.ndarray,
) -> tuple[np.ndarray, PackedStates, np.ndarray, bool]:
    """`headers` has each auction's set, or -1 to infer it. `named` has the settings' hashes.

    Returns the runs, the new tables, the rejected auctions, and whether all have the named set.
    """
    runs, at, all_named = np.empty(64, np.int64), 0, True
    words, ends = np.empty(len(saved.words), np.int64), np.zeros(len(saved.ends), np.int64)
    table, rejected = (
        np.zeros((1 + MAX_ALGORITHMS, _COLUMNS), np.int64),
        np.zeros(len(headers), np.bool_),
    )
    flat, former = table.reshape(table.size), np.zeros(2 + 2 * MAX_ALGORITHMS, np.int64)
    for d in range(len(days)):
        p = days[d].publisher
        is_first, size = d == 0 or p != days[d - 1].publisher, saved.ends[p + 1] - saved.ends[p]
        if days[d].rounds_before == days[d].learned_before == 0 or (is_first and not size):
            table[: 1 + len(named)] = 0
            table[0, _MEMBERS] = len(named)
            for k in range(len(named)):
                table[1 + k, _NAME] = named[k]
        elif is_first:
            at_former = (1 + saved.words[saved.ends[p] + _MEMBERS]) * _COLUMNS
            for word in range(at_former):
                flat[word] = saved.words[saved.ends[p] + word]
            for word in range(at_former, size):
                former[word - at_former] = saved.words[saved.ends[p] + word]
        if days[d].opens:
            table[0, _JOINED_TODAY] = table[0, _FORMER] = 0
        if not table[0, _FORMER]:
            former[0] = 0
        changed, pinned = True, 0
        for i in range(days[d].start, days[d].end):
            drawn, row, members, was_pinned = columns.drawn[i], 0, table[0, _MEMBERS], pinned
            name = np.int64(named[drawn] if drawn < MAX_ALGORITHMS else drawn)
            if headers[i] < 0:
                row = _admit(table, former, name, columns.shares[i])
                rejected[i], pinned = row < 0, name if row == 0 else 0
                changed |= pinned != was_pinned or members != table[0, _MEMBERS]
            versions = columns.file_versions
            if changed or headers[i] != headers[i - 1] or versions[i] != versions[i - 1]:
                count = 0 if headers[i] >= 0 else 1 if pinned else table[0, _MEMBERS]
                runs = ensure_capacity(runs, at + _RUN_HEAD + count)
                runs[at + _START], runs[at + _DAY] = i, d
                runs[at + _HEADER], runs[at + _COUNT] = headers[i], count
                all_named &= count == len(named)
                for k in range(count):
                    runs[at + _RUN_HEAD + k] = pinned if pinned else table[1 + k, _NAME]
                    all_named = all_named and runs[at + _RUN_HEAD + k] == named[k]
                at += _RUN_HEAD + count
            changed = row > 0 and _log_share(table, former, row, columns.shares[i])
        if d + 1 == len(days) or p != days[d + 1].publisher:
            at_former = (1 + table[0, _MEMBERS]) * _COLUMNS
            size = at_former + table[0, _FORMER] + (table[0, _FORMER] > 0)
            words, ends[p + 1] = ensure_capacity(words, ends[p] + size), ends[p] + size
            for word in range(size):
                words[ends[p] + word] = flat[word] if word < at_former else former[word - at_former]
    return runs[:at], PackedStates(words, ends), rejected, all_named


class Runs:
    """Those of some ordered auctions. If any is `rejected`, find them again without it."""

    settled_after = SETTLED

    def __init__(
        self,
        ordered: Ordered,
        auctions: np.ndarray,
        days: np.ndarray,
        columns: Unpacked,
        before: Sequence[PublisherState],
    ) -> None:
        data, self._named = ordered.rows.data, ordered.rows.settings.algorithms
        sources = ordered.row_offsets[auctions["first_row"], SOURCE]
        changes = _header_changes(data, sources)
        self._headers = [read_header(data, source) for source in sources[changes].tolist()]
        numbers = [-1, *(n if header.rules else -1 for n, header in enumerate(self._headers))]
        headers = np.repeat(numbers, np.diff(changes, prepend=0, append=len(auctions)))
        self._before, self._versions = before, columns.file_versions
        self._words, logged_shares, self.rejected, self.all_named = _find_runs(
            PackedStates.of([state.logged_shares for state in before]),
            *(days, columns, headers, np.array([*map(name_hash, self._named)])),
        )
        self.logged_shares = logged_shares.each()

    def each(self) -> list[Run]:
        known = (state.membership.algorithms for state in self._before if state.membership)
        listed = {*(header.names for header in self._headers), *known}
        names = {name_hash(n): n for n in (*sorted({n for s in listed for n in s}), *self._named)}
        words, at, starts, fields = self._words.tolist(), 0, [], []
        while at < len(words):
            start, day, header, count = words[at : (at := at + _RUN_HEAD)]
            members = sorted(map(names.__getitem__, words[at : (at := at + count)]))
            inferred = RunningSet(in_named_order(members, self._named))
            starts.append(start)
            fields.append((day, inferred if count else self._headers[header]))
        ends, versions = [*starts[1:], len(self._versions)], self._versions[starts].tolist()
        return [
            Run(start, end, day, running, version)
            for start, end, (day, running), version in zip(
                starts, ends, fields, versions, strict=True
            )
        ]
