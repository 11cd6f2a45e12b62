"""Each period's running set, as runs of periods that have the same one.

An algorithm joins with its first traffic. A small share may get no request in a quiet hour, so it
leaves only when the others have had many without it, or when their published shares add up to 1.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ...kernels.jit import kernel
from ...schemas.records import NOMINAL_REQUESTS
from ...schemas.running_sets import RunningSet, in_named_order, name_hash
from ...schemas.settings import MAX_ALGORITHMS
from ...schemas.times import DAY
from ..entries import SOURCE, read_header
from ..ordering import Ordered
from ..phases.runs import Run
from ..state import PublisherState
from ..unpacking import Unpacked

_REQUESTS_TO_LEAVE = 1000
_ALL_SHARES = 0.998 * NOMINAL_REQUESTS  # A third is given as 0.333.
_GONE = -1
# `logged_shares` has a row for each member: its name, and the requests since its last.


@kernel()
def _members(
    missed: np.ndarray,
    at_first: np.ndarray,
    restarts: np.ndarray,
    names: np.ndarray,
    requests: np.ndarray,
    by_share: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """By period, the members' indexes in order and then -1; and whether there are too many.

    `names` index `missed`, which is updated, and which is `at_first` again at each restart.
    """
    members = np.full((len(names), min(len(missed), MAX_ALGORITHMS)), -1)
    too_many, before = np.zeros(len(names), np.bool_), missed.copy()
    for i in range(len(names)):
        for k in range(len(missed)):
            before[k] = missed[k] = at_first[k] if restarts[i] else missed[k]
        total = requests[i].sum()
        without = (_REQUESTS_TO_LEAVE * (total >= _ALL_SHARES)) if by_share[i] else round(total)
        for k in range(len(missed)):
            has_left = missed[k] == _GONE or missed[k] + without >= _REQUESTS_TO_LEAVE
            missed[k] = _GONE if has_left else missed[k] + without
        for column in range(names.shape[1]):
            if requests[i, column] > 0:
                missed[names[i, column]] = 0
        too_many[i], count = (missed != _GONE).sum() > MAX_ALGORITHMS, 0
        for k in range(len(missed)):
            missed[k] = before[k] if too_many[i] else missed[k]
            if missed[k] != _GONE:
                members[i, count], count = k, count + 1
    return members, too_many


class PeriodRuns:
    """As phases/runs.py's Runs, for totals."""

    def __init__(
        self,
        ordered: Ordered,
        auctions: np.ndarray,
        days: np.ndarray,
        columns: Unpacked,
        before: Sequence[PublisherState],
    ) -> None:
        self._ordered, self._auctions, self._days, self._before = ordered, auctions, days, before
        self._named, self._columns = ordered.rows.settings.algorithms, columns
        self.settled_after = max(DAY // ordered.rows.settings.period_micros, 2)
        restarts = np.zeros(len(auctions), bool)
        restarts[days["start"]] = (days["rounds_before"] == 0) & (days["learned_before"] == 0)
        firsts = days["start"][days["publisher"].searchsorted(np.arange(len(before)))]
        self._sets, self.logged_shares = list[tuple[int, np.ndarray]](), list[bytes]()
        self.rejected, self.all_named = np.zeros(len(auctions), bool), True
        for state, span in zip(before, pairwise([*firsts, len(auctions)]), strict=True):
            self._add_publisher(state, slice(*span), restarts)

    def _add_publisher(self, state: PublisherState, own: slice, restarts: np.ndarray) -> None:
        columns, named = self._columns, np.array([*map(name_hash, self._named)])
        saved = np.frombuffer(state.logged_shares, np.int64).reshape(-1, 2)
        known = np.unique(np.concatenate([named, saved[:, 0], columns.names[own].ravel()]))
        at_first, missed = np.where(np.isin(known, named), 0, _GONE), np.full(len(known), _GONE)
        missed[known.searchsorted(saved[:, 0])] = saved[:, 1]
        members, self.rejected[own] = _members(
            *(missed, at_first, restarts[own], known.searchsorted(columns.names[own])),
            *(columns.requests[own], columns.shares[own] > 0),
        )
        self.logged_shares.append(np.column_stack([known, missed])[missed != _GONE].tobytes())
        for at in np.flatnonzero(np.r_[True, (members[1:] != members[:-1]).any(axis=1)]).tolist():
            self._sets.append((own.start + at, hashes := known[members[at][members[at] >= 0]]))
            self.all_named &= np.array_equal(hashes, np.sort(named))

    def _names(self) -> dict[int, str]:
        """A name that is new is in the header of the first period's rows that have it."""
        known = (n for s in self._before if s.membership for n in s.membership.algorithms)
        names, ordered = {name_hash(name): name for name in (*known, *self._named)}, self._ordered
        for start, hashes in self._sets:
            if not names.keys() >= {*hashes.tolist()}:
                sources = ordered.row_offsets_of(self._auctions[start : start + 1])[:, SOURCE]
                for source in np.unique(sources).tolist():
                    header = read_header(ordered.rows.data, source).names
                    names = {name_hash(name): name for name in header} | names
        return names

    def each(self) -> list[Run]:
        names, changes = self._names(), np.array([start for start, _ in self._sets])
        sets = [
            RunningSet(in_named_order(sorted(names[h] for h in hashes.tolist()), self._named))
            for _, hashes in self._sets
        ]
        starts = np.union1d(changes, self._days["start"])
        days, of_run = (
            at.searchsorted(starts, "right") - 1 for at in (self._days["start"], changes)
        )
        spans = pairwise([*starts.tolist(), len(self._auctions)])
        return [
            Run(start, end, day, sets[number], 0)
            for (start, end), day, number in zip(spans, days.tolist(), of_run.tolist(), strict=True)
        ]
