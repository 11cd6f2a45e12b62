"""The engine for one process: a notebook, a service or a simulation."""

import json
import struct
import zlib
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import Self

import numpy as np

from ..formats.checking import Checked, check
from ..formats.conventions import Conventions
from ..formats.notes import Notes
from ..formats.options import ReadOptions
from ..formats.tables import blocks_of
from ..schemas.errors import InputError
from ..schemas.names import tidy_name
from ..schemas.outputs import Rejections
from ..schemas.records import LATE, Rejection
from ..schemas.settings import Settings
from ..schemas.times import BEFORE_ALL, to_micros
from .absences import Absences
from .learning import engine_for
from .memory import NOTHING_LEARNED, Memory
from .ordering import CONFLICT, put_in_order
from .rows import Rows
from .saving import from_parts, join_parts, split_parts, to_parts
from .shares import shares_of

_MAGIC, _VERSION = b"ftbi selector\n", 1
_HEAD = struct.Struct(f"<{len(_MAGIC)}sII")  # and then the version, and the rest's checksum
_CALL = "call "


class Selector:
    """Learns from auctions as they come, and says what to serve. See docs/api.md.

    More rows may yet come for a publisher's latest timestamp, and belong before those in hand. So
    those are kept as rows, and learned afresh for each answer until a later timestamp settles them.
    """

    def __init__(self, settings: Settings | None = None) -> None:
        self._settings = settings or Settings()
        self._engine = engine_for(self._settings, reporting=False)
        self._reading = ReadOptions.of(self._settings)
        self._calls = 0
        self._settled: dict[str, Memory] = {}
        self._latest: dict[str, int] = {}
        self._latest_rows: dict[str, bytes] = {}
        self._with_latest: dict[str, Memory] = {}
        self._changed: set[str] = set()
        self._absences = Absences(self._engine.remembered)

    @property
    def settings(self) -> Settings:
        return self._settings

    def learn(self, auctions: object) -> list[Rejection]:
        """Learn from a table or from records with a log's columns. Gives the rejected rows.

        If the auctions cannot be used at all it raises InputError, and has learned none of them.
        """
        blocks = self._checked(auctions)
        self._calls += 1
        packed: dict[str, bytes] = {}
        for checked in blocks:
            if columns := checked.auctions:
                latest = [self._latest.get(name, BEFORE_ALL) for name in [*columns.publishers, ""]]
                checked.reject(columns.timestamps < np.array(latest)[columns.groups], LATE)
                for name, chunk in columns.chunks():
                    packed[name] = packed.get(name, self._latest_rows.get(name, b"")) + chunk.rows
        rejected = [row for checked in blocks for row in checked.rejected]
        rejected += self._take(Rows.of(packed, self._settings)) if packed else []
        rejected.sort(key=lambda row: (row["source"], row["position"]))
        for row in rejected:
            row["source"] = _CALL + row["source"].lstrip("0")
        return rejected

    def _checked(self, auctions: object) -> list[Checked]:
        # With its zeros, a call's number sorts as text, which orders rows that have no ids.
        blocks = blocks_of(f"{self._calls + 1:012}", auctions, self._reading)
        checked = [check(block, self._reading, Conventions(self._reading)) for block in blocks]
        notes = Notes.total(each.notes for each in checked)
        notes.rows_with_columns += len(self._latest)  # Those of earlier calls count.
        notes.refuse_if_unusable()
        if self._reading.currency is None and (named := +notes.currencies):
            self._reading = replace(self._reading, currency=named.popitem()[0])
        return checked

    def _take(self, rows: Rows) -> list[Rejection]:
        ordered = put_in_order(rows)
        times, owners = ordered.auctions["timestamp"], ordered.auctions["publisher"]
        latest = times[owners.searchsorted(np.arange(len(rows.publishers)), "right") - 1]
        settled = times < latest[owners]
        rejected = rows.rejections(ordered.conflicts, CONFLICT) if len(ordered.conflicts) else []
        for output in self._engine.learn_in_order(
            ordered, ordered.auctions[settled], self._settled
        ):
            rejected += output.records if isinstance(output, Rejections) else []
        self._latest.update(zip(rows.publishers, latest.tolist(), strict=True))
        self._latest_rows |= rows.packed(ordered.places_of(ordered.auctions[~settled]))
        self._changed.update(rows.publishers)
        for name in self._absences.after(self._latest, rows.publishers, times):
            self._changed.discard(name)
            for held in (self._settled, self._latest, self._latest_rows, self._with_latest):
                held.pop(name, None)
        return rejected

    def _memory(self, publisher: str) -> Memory | None:
        name = tidy_name(str(publisher))
        if name in self._changed:
            memories = {n: self._settled.get(n, NOTHING_LEARNED) for n in self._changed}
            rows = Rows.of({n: self._latest_rows[n] for n in self._changed}, self._settings)
            for _ in self._engine.learn(rows, memories):
                pass  # A row that is refused here is given back by the call that settles it.
            self._with_latest |= memories
            self._changed.clear()
        return self._with_latest.get(name)

    def select(self, publisher: str, at: datetime) -> str:
        """The algorithm that a replay would serve an auction at that moment."""
        moment, memory = _micros(at, "at"), self._memory(publisher)
        return self._settings.algorithms[self._engine.choice_at(memory, moment) if memory else 0]

    def shares(
        self, publisher: str, at: datetime, until: datetime | None = None
    ) -> dict[str, float]:
        """Each algorithm's share of the traffic, in a split served from `at` to `until`."""
        start, end = _micros(at, "at"), _micros(at if until is None else until, "until")
        if end < start:
            raise InputError(f"until, {until}, is before at, {at}")
        memory, names = self._memory(publisher), self._settings.algorithms
        if memory is None or start >= self._engine.forgets_at(memory):
            return dict.fromkeys(names, 1 / len(names))
        selection = self._engine.selection(publisher, memory)
        if not selection["forecast"]:
            selection["algorithm"] = names[self._engine.choice_at(memory, start)]
        return dict(zip(names, shares_of(selection, self._settings, start, end), strict=True))

    def save(self) -> bytes:
        facts = {
            "settings": self._settings.to_json(),
            "currency": self._reading.currency,
            "calls": self._calls,
            "latest": self._latest,
            "absences": self._absences.saved(),
        }
        parts = {"facts": json.dumps(facts).encode()}
        parts |= {f"rows {name}": rows for name, rows in self._latest_rows.items()}
        parts |= {f"memory {n}": join_parts(to_parts(m)) for n, m in self._settled.items()}
        body = zlib.compress(join_parts(parts), 1)
        return _HEAD.pack(_MAGIC, _VERSION, zlib.crc32(body)) + body

    @classmethod
    def load(cls, saved: bytes) -> Self:
        parts = _opened(saved)
        facts = json.loads(parts["facts"])
        selector = cls(Settings.from_json(facts["settings"]))
        selector._reading = replace(selector._reading, currency=facts["currency"])
        selector._calls, selector._latest = facts["calls"], facts["latest"]
        selector._absences.restore(facts.get("absences"))
        selector._changed = set(selector._latest)
        for name in selector._latest:
            selector._latest_rows[name] = parts[f"rows {name}"]
            if memory := parts.get(f"memory {name}"):
                selector._settled[name] = from_parts(split_parts(memory))
        return selector


def _opened(saved: bytes) -> Mapping[str, bytes]:
    if not isinstance(saved, bytes | bytearray | memoryview) or saved[: len(_MAGIC)] != _MAGIC:
        raise InputError("these are not the bytes of a saved Selector, or they are damaged")
    head, body = saved[: _HEAD.size], saved[_HEAD.size :]
    _, version, checksum = _HEAD.unpack(head) if body else (None, _VERSION, None)
    if version > _VERSION:
        raise InputError(f"this Selector has the newer format {version}; upgrade ftbi to open it")
    if version != _VERSION or zlib.crc32(body) != checksum:
        raise InputError("this saved Selector is cut off or damaged")
    return split_parts(zlib.decompress(body))


def _micros(moment: datetime, name: str) -> int:
    if not isinstance(moment, datetime) or moment != moment or moment.utcoffset() is None:
        raise InputError(f"{name} must be a datetime with a time zone; got {moment!r}")
    return to_micros(moment)
