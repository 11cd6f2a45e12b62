"""The engine for one process: a notebook, a service or a simulation."""

import json
import struct
import zlib
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from itertools import chain
from typing import Self

import numpy as np

from ..engine.learnability import why_it_cannot_learn
from ..engine.learning import engine_for
from ..engine.ordering import CONFLICT, sort_and_deduplicate
from ..engine.rows import Rows
from ..engine.shares import shares_by_segment
from ..engine.state import EMPTY_STATE, PublisherState
from ..formats.options import ReadOptions
from ..formats.read_stats import CAPPED, CAPPED_MICROS, ReadStats
from ..formats.tables import to_blocks
from ..formats.validation.admission import admit
from ..formats.validation.checks import CheckedBlock, check_block
from ..formats.validation.clocks import TOLERANCE
from ..formats.validation.locale_detector import LocaleDetector
from ..learners.policy import resets_daily, segment_sizes
from ..monitoring.logs import log
from ..schemas.errors import InputError
from ..schemas.names import normalize_name
from ..schemas.outputs import Rejections
from ..schemas.records import LATE, MILLION, WRONG_CLOCK, Rejection, Selection
from ..schemas.segments import normalize_segment, publisher_of, segment_values, split_key, state_key
from ..schemas.settings import MICROSECOND, REVISION_WINDOW, Settings
from ..schemas.times import AFTER_ALL, BEFORE_ALL, to_micros
from .expiry import ExpiryTracker
from .migrations.rows import upgraded
from .revisions import close_periods, revise, without_periods_from
from .serialization import from_parts, join_parts, split_parts, to_parts
from .time_jumps import confirmed_time, refuted_after

_MAGIC, _VERSION = b"ftbi selector\n", 2
_HEAD = struct.Struct(f"<{len(_MAGIC)}sII")  # and then the version, and the rest's checksum
_CALL = "call "
_NO_TIMES = np.empty(0, np.int64)


class Selector:
    """Learns from auctions as they come, and selects what to serve. See docs/api.md.

    More rows may arrive for a publisher's latest timestamp, and sort before those already received.
    So these rows are buffered, and learned provisionally until a later timestamp makes them final.
    So are a few rows that jump ahead, until later rows confirm their time or refute it.
    Totals need neither, as their state can be revised.
    """

    def __init__(self, settings: Settings | None = None) -> None:
        self._settings = settings or Settings()
        self._engine = engine_for(self._settings, reporting=False)
        self._read_options = ReadOptions.of(self._settings)
        self._calls = 0
        self._final: dict[str, PublisherState] = {}
        self._latest: dict[str, int] = {}
        self._latest_rows: dict[str, bytes] = {}
        self._unconfirmed: dict[str, int] = {}
        """The last timestamp of the publishers that have rows after `_latest`."""
        self._provisional: dict[str, PublisherState] = {}
        self._changed: set[str] = set()
        self._keys: dict[str, set[str]] = {}
        """By publisher."""
        self._cached: dict[str, tuple[PublisherState, Selection]] = {}
        self._pooled: tuple[tuple, dict[str | None, list[float]]] = (), {}
        self._expiry = ExpiryTracker(self._engine.state_ttl)
        if warning := why_it_cannot_learn(self._settings):
            log.warning("%s", warning)

    @property
    def settings(self) -> Settings:
        return self._settings

    def learn(self, auctions: object) -> list[Rejection]:
        """Learn from a table or from records with a log's columns. Returns the rejected rows.

        If the auctions cannot be used at all it raises InputError, and has learned none of them.
        """
        blocks = self._check(auctions)
        self._calls += 1
        rejected = (self._learn_totals if self._settings.period else self._learn_auctions)(blocks)
        rejected += [row for checked in blocks for row in checked.rejected]
        rejected.sort(key=lambda row: (row["source"], row["position"]))
        for row in rejected:
            row["source"] = _CALL + row["source"].lstrip("0")
        return rejected

    def _learn_totals(self, blocks: list[CheckedBlock]) -> list[Rejection]:
        packed, new, rejected = defaultdict[str, bytes](bytes), [_NO_TIMES], list[Rejection]()
        for columns in (checked.auctions for checked in blocks if checked.auctions):
            new.append(columns.timestamps[columns.groups >= 0])
            for name, chunk in columns.chunks():
                packed[name] += chunk.rows
        for name, rows in packed.items():
            for output in revise(self._engine, name, rows, self._final):
                rejected += output.records if isinstance(output, Rejections) else []
            self._final[name] = state = close_periods(self._final[name], self._settings, AFTER_ALL)
            self._latest[name], self._latest_rows[name] = state.progress.latest, b""
        self._expire(packed, _NO_TIMES, np.concatenate(new))
        return rejected

    def _learn_auctions(self, blocks: list[CheckedBlock]) -> list[Rejection]:
        packed: dict[str, bytes] = {}
        rejected, refuted = self._withdraw_refuted(blocks)
        new: list[np.ndarray] = []
        for checked in blocks:
            if columns := checked.auctions:
                latest = [self._late_before(name, refuted) for name in [*columns.publishers, ""]]
                checked.reject(columns.timestamps < np.array(latest)[columns.groups], LATE)
                new.append(columns.timestamps[checked.usable])
                for name, chunk in columns.chunks():
                    packed[name] = packed.get(name, self._latest_rows.get(name, b"")) + chunk.rows
        if packed:
            rejected += self._learn_rows(Rows.of(packed, self._settings), np.concatenate(new))
        return rejected

    def _check(self, auctions: object) -> list[CheckedBlock]:
        # Zero-padded, a call's number sorts as text, which orders rows that have no ids.
        blocks = to_blocks(f"{self._calls + 1:012}", auctions, self._read_options)
        checked = [
            check_block(block, self._read_options, LocaleDetector(self._read_options))
            for block in blocks
        ]
        admit(checked, self._read_options)
        stats = ReadStats.total(each.stats for each in checked)
        stats.rows_with_columns += len(self._latest)  # Those of earlier calls count.
        stats.raise_if_unusable()
        if capped := stats.adjusted[CAPPED]:
            removed = stats.adjusted[CAPPED_MICROS] / MILLION
            log.warning("the cap removed %.2f from %d of this call's rows", removed, capped)
        if self._read_options.currency is None and (named := +stats.currencies):
            self._read_options = replace(self._read_options, currency=named.popitem()[0])
        return checked

    def _late_before(self, name: str, refuted: set[str]) -> int:
        latest = self._latest.get(name, BEFORE_ALL)
        return latest if name in refuted else self._unconfirmed.get(name, latest)

    def _withdraw_refuted(self, blocks: list[CheckedBlock]) -> tuple[list[Rejection], set[str]]:
        """Rejects earlier calls' rows from wrong clocks. Also returns their publishers."""
        new, rejected, refuted = defaultdict[str, list[np.ndarray]](list), [], set[str]()
        for columns in (checked.auctions for checked in blocks if checked.auctions):
            for group, name in enumerate(columns.publishers):
                is_new = name in self._latest and name not in self._final
                if name in self._unconfirmed or is_new:
                    new[name].append(columns.timestamps[columns.groups == group])
        for name, times in new.items():
            rows = Rows.of({name: self._latest_rows[name]}, self._settings)
            confirmed = self._latest[name] if name in self._unconfirmed else BEFORE_ALL
            bound = refuted_after(confirmed, rows.timestamps, np.concatenate(times))
            if bound is not None:
                rejected += rows.rejections(rows.row_offsets[rows.timestamps > bound], WRONG_CLOCK)
                self._latest_rows[name] = rows.where(rows.timestamps <= bound).packed()[name]
                self._latest[name] = confirmed
                refuted.add(name)
        return rejected, refuted

    def _learn_rows(self, rows: Rows, new: np.ndarray) -> list[Rejection]:
        ordered = sort_and_deduplicate(rows)
        times, owners = ordered.auctions["timestamp"], ordered.auctions["publisher"]
        ends = owners.searchsorted(np.arange(len(rows.publishers)), "right")
        latest, starts = times[ends - 1], np.r_[0, ends[:-1]]
        for name in rows.publishers if self._unconfirmed else ():
            self._unconfirmed.pop(name, None)
        for owner in np.flatnonzero(latest - times[starts] > TOLERANCE).tolist():
            if (confirmed := confirmed_time(times[starts[owner] : ends[owner]])) < latest[owner]:
                self._unconfirmed[rows.publishers[owner]] = int(latest[owner])
                latest[owner] = confirmed
        is_final = times < latest[owners]
        rejected = rows.rejections(ordered.conflicts, CONFLICT) if len(ordered.conflicts) else []
        for output in self._engine.learn_in_order(ordered, ordered.auctions[is_final], self._final):
            rejected += output.records if isinstance(output, Rejections) else []
        self._latest.update(zip(rows.publishers, latest.tolist(), strict=True))
        self._latest_rows |= rows.packed(ordered.row_offsets_of(ordered.auctions[~is_final]))
        self._changed.update(rows.publishers)
        self._expire(rows.publishers, times[is_final], new)
        return rejected

    def _add_keys(self, keys: Iterable[str]) -> None:
        for key in keys:
            self._keys.setdefault(publisher_of(key), set()).add(key)

    def _expire(self, publishers: Collection[str], confirmed: np.ndarray, new: np.ndarray) -> None:
        self._add_keys(publishers)
        for name in self._expiry.advance(self._latest, publishers, confirmed, new):
            self._keys[publisher := publisher_of(name)].remove(name)
            if not self._keys[publisher]:
                del self._keys[publisher]
            self._cached.pop(name, None)
            self._changed.discard(name)
            self._unconfirmed.pop(name, None)
            for by_publisher in (self._final, self._latest, self._latest_rows, self._provisional):
                by_publisher.pop(name, None)

    def _state(self, name: str, moment: int) -> PublisherState | None:
        if self._settings.period:
            horizon = moment + REVISION_WINDOW // MICROSECOND
            state = without_periods_from(
                horizon, self._final.get(name, EMPTY_STATE), self._settings
            )
            return state if state.policies else None
        if self._unconfirmed.get(name, BEFORE_ALL) > moment + TOLERANCE:
            rows = Rows.of({name: self._latest_rows[name]}, self._settings)
            rows = rows.where(rows.timestamps <= max(moment + TOLERANCE, self._latest[name]))
            states = {name: self._final.get(name, EMPTY_STATE)}
            deque(self._engine.learn(rows, states), maxlen=0)
            return states[name]
        if name in self._changed:
            states = {n: self._final.get(n, EMPTY_STATE) for n in self._changed}
            rows = Rows.of({n: self._latest_rows[n] for n in self._changed}, self._settings)
            for _ in self._engine.learn(rows, states):
                pass  # A row rejected here is returned by the call that makes it final.
            self._provisional |= states
            self._changed.clear()
        return self._provisional.get(name)

    def _key(self, publisher: str, segment: str | None) -> str:
        if segment is not None:
            columns = self._settings.segment
            if not isinstance(segment, str) or len(segment_values(segment)) != len(columns):
                needed = f"{'|'.join(columns)} as text" if columns else "None, as Settings has none"
                raise InputError(f"segment must be {needed}; got {segment!r}")
            segment = normalize_segment(segment)
        return state_key(normalize_name(str(publisher)), segment)

    def _selections(self, publisher: str, moment: int) -> dict[str, Selection]:
        """By key, each with the choice for that moment."""
        found = {}
        for key in sorted(self._keys.get(publisher, ())):
            if (state := self._state(key, moment)) and moment < self._engine.expires_at(state):
                if (cached := self._cached.get(key)) is None or cached[0] is not state:
                    cached = self._cached[key] = state, self._engine.selection(key, state)
                found[key] = self._at(cached[1], state, moment)
        return found

    def _at(self, selection: Selection, state: PublisherState, moment: int) -> Selection:
        if selection["forecast"]:  # Its shares come from that alone.
            return selection
        selection = Selection(selection, algorithm=self._engine.choice_at(state, moment))
        has_ended = resets_daily(self._settings) and moment >= state.progress.day_end
        return Selection(selection, rounds=0, turnover_micros=0) if has_ended else selection

    def _shares(self, key: str, start: int, end: int) -> dict[str, float]:
        publisher, segment = split_key(key)
        selections = self._selections(publisher, start)
        # A thin segment is slow to show which algorithms are running, so the largest's count too.
        sizes = dict(zip(selections, segment_sizes([*selections.values()]), strict=True))
        keys = max(sizes, key=sizes.__getitem__, default=key), *[key] * (key in sizes)
        sets = (self._engine.running(self._state(k, start) or EMPTY_STATE) for k in keys)
        names = tuple(dict.fromkeys(chain(*sets)))
        if not selections:
            return dict.fromkeys(names, 1 / len(names))
        asked = [*selections.values()], start, end, names
        if self._pooled[0] != asked:  # A publisher's segments are often asked for in turn.
            self._pooled = (
                asked,
                shares_by_segment(asked[0], self._settings, start, end, None, names),
            )
        by_segment = self._pooled[1]
        return dict(zip(names, by_segment.get(segment, by_segment[None]), strict=True))

    def select(self, publisher: str, at: datetime, segment: str | None = None) -> str:
        """The algorithm that a replay would serve an auction at that moment.

        With segments, it is another where the publisher's other segments outweigh this one's own.
        """
        key, moment = self._key(publisher, segment), _micros(at, "at")
        state = self._state(key, moment)
        own = self._engine.choice_at(state, moment) if state else self._settings.algorithms[0]
        if not self._keys.get(publisher_of(key), set()) - {key}:
            return own
        shares = self._shares(key, moment, moment)
        return (
            own if shares.get(own) == max(shares.values()) else max(shares, key=shares.__getitem__)
        )

    def shares(
        self,
        publisher: str,
        at: datetime,
        until: datetime | None = None,
        segment: str | None = None,
    ) -> dict[str, float]:
        """Each algorithm's share of the traffic, in a split served from `at` to `until`."""
        start, end = _micros(at, "at"), _micros(at if until is None else until, "until")
        if end < start:
            raise InputError(f"until, {until}, is before at, {at}")
        return self._shares(self._key(publisher, segment), start, end)

    def save(self) -> bytes:
        metadata = {
            "settings": self._settings.to_json(),
            "currency": self._read_options.currency,
            "calls": self._calls,
            "latest": self._latest,
            "unconfirmed": self._unconfirmed,
            "absences": self._expiry.to_json(),
        }
        parts = {"facts": json.dumps(metadata).encode()}
        parts |= {f"rows {name}": rows for name, rows in self._latest_rows.items()}
        parts |= {f"memory {n}": join_parts(to_parts(s)) for n, s in self._final.items()}
        body = zlib.compress(join_parts(parts), 1)
        return _HEAD.pack(_MAGIC, _VERSION, zlib.crc32(body)) + body

    @classmethod
    def load(cls, saved: bytes) -> Self:
        parts = _unpack_saved(saved)
        metadata = json.loads(parts["facts"])
        selector = cls(Settings.from_json(metadata["settings"]))
        selector._read_options = replace(selector._read_options, currency=metadata["currency"])
        selector._calls, selector._latest = metadata["calls"], metadata["latest"]
        selector._expiry.restore(metadata.get("absences"))
        selector._unconfirmed = metadata.get("unconfirmed", {})
        selector._changed = set(selector._latest)
        selector._add_keys(selector._latest)
        for name in selector._latest:
            selector._latest_rows[name] = upgraded(parts[f"rows {name}"], selector._settings)
            if state := parts.get(f"memory {name}"):
                selector._final[name] = from_parts(split_parts(state))
        return selector


def _unpack_saved(saved: bytes) -> Mapping[str, bytes]:
    if not isinstance(saved, bytes | bytearray | memoryview) or saved[: len(_MAGIC)] != _MAGIC:
        raise InputError("these are not the bytes of a saved Selector, or they are damaged")
    head, body = saved[: _HEAD.size], saved[_HEAD.size :]
    _, version, checksum = _HEAD.unpack(head) if body else (None, _VERSION, None)
    if version > _VERSION:
        raise InputError(f"this Selector has the newer format {version}; upgrade ftbi to open it")
    if version < 1 or zlib.crc32(body) != checksum:
        raise InputError("this saved Selector is cut off or damaged")
    return split_parts(zlib.decompress(body))


def _micros(moment: datetime, name: str) -> int:
    if not isinstance(moment, datetime) or moment != moment or moment.utcoffset() is None:
        raise InputError(f"{name} must be a datetime with a time zone; got {moment!r}")
    return to_micros(moment)
