"""`--learned`: open an earlier replay's folder, check it against this run, and read its state."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self, cast

import fastavro

from ...formats.column_names import name_key
from ...formats.discovery import settings_for, was_discovered
from ...formats.layout import Layout
from ...formats.options import ReadOptions
from ...learners.wording import format_time
from ...runtime.learned import LearnedState
from ...runtime.triggers import allowed_lateness
from ...schemas.errors import InputError
from ...schemas.outputs import LEARNED, LIFT, FinalState
from ...schemas.records import Json, Learned
from ...schemas.segments import key_label, key_of
from ...schemas.settings import Settings
from ...schemas.times import AFTER_ALL, BEFORE_ALL, DAY, to_datetime
from .. import storage
from .bucket_copy import opened_run
from .folder import MANIFEST, decoding, manifest_from
from .lift_index import LiftIndex
from .lineage import Lineage, run_id
from .writer import WriteResult

_CHECKSUM = "state_checksum"
"""In the manifest of every folder that has state."""
_HAS_NAMES = "state_has_names"
_ALLOWED_LATENESS = 7 * DAY
"""Before the parent's first auction. State that had expired by then is not carried forward."""


def state_fields(fields: Json, result: WriteResult) -> Json:
    """What a replay's manifest needs, beyond `fields`, for a later run to continue from it."""
    parent = (lineage := Lineage.stored_in(fields)) and lineage.parent
    identity = run_id(parent, fields["settings"], fields["currency"], result.state_checksum)
    return {"id": identity, _CHECKSUM: result.state_checksum, _HAS_NAMES: True}


@dataclass(frozen=True)
class EarlierReplay:
    name: str
    settings: Settings
    currency: str | None
    lineage: Lineage
    """Of a run that continues it."""
    discovered: bool
    algorithms_may_change: bool
    """Its state names its own algorithms, so a later run's settings may name others."""

    @classmethod
    def open(cls, address: str, out: str) -> Self:
        if storage.is_same_folder(folder := storage.absolute(address), storage.absolute(out)):
            raise InputError(
                f"--learned {address} is also the output, and would be replaced; give each run a "
                "folder of its own"
            )
        if address.startswith("kafka:"):
            raise _not_a_replay(address)
        if not storage.list_dir(folder):
            raise InputError(
                f"--learned {address}: no such folder, or an empty one. If a night was missed, "
                "replay it first, or continue from the last night that has results"
            )
        with opened_run(address, (LIFT,)) as run, run.files(LIFT) as paths:
            if run.is_stream:
                raise _not_a_replay(address)
            if _CHECKSUM not in run.manifest:
                raise InputError(
                    f"--learned {address} has no state, as it was written by an earlier release or "
                    "by WriteResults; replay its log again with ftbi replay"
                )
            keys = LiftIndex().add_files(paths)
        before = run.lineage or Lineage("", (), AFTER_ALL, BEFORE_ALL, BEFORE_ALL)
        expires = len(keys) and run.settings.reset == "day"
        first = int(keys["first_timestamp"].min(initial=AFTER_ALL))
        lateness = allowed_lateness(run.settings, _ALLOWED_LATENESS)
        lineage = Lineage(
            folder,
            (*before.ancestors, run.manifest["id"]),
            min(before.first, first),
            int(keys["last_timestamp"].max(initial=before.last)),
            max(before.late_before, first - lateness if expires else BEFORE_ALL),
        )
        algorithms_may_change = run.settings.split and _HAS_NAMES in run.manifest
        discovered = was_discovered(run.manifest)
        return cls(address, run.settings, run.currency, lineage, discovered, algorithms_may_change)

    def read_options(self, given: ReadOptions) -> ReadOptions:
        """A split's columns do not show its algorithms, so they are this replay's by default."""
        if period := self.settings.period_micros:
            export = len(self.lineage.ancestors)  # Each night's export may have the same name.
            given = replace(given, totals=True, period=given.period or period, export=export)
        if given.algorithms or not self.settings.split:
            return given
        return replace(given, algorithms=self.settings.algorithms, discovered=self.discovered)

    def resolve_settings(
        self, layout: Layout | None, reading: ReadOptions, chosen: Settings
    ) -> tuple[Settings, ReadOptions]:
        """As for one replay of both logs. `layout` is None if this one has no rows."""
        algorithms = reading.algorithms or self.settings.algorithms
        known = {*map(name_key, algorithms)}
        if new := [
            name for name in (layout.algorithms if layout else ()) if name_key(name) not in known
        ]:
            raise InputError(
                f"the log has the algorithm {new[0]}, and --learned {self.name} has only "
                f"{', '.join(algorithms)}; leave it out with --algorithms, or start a new test "
                "without --learned"
            )
        split = layout.is_split if layout else self.settings.split
        reading = reading if layout else self.read_options(reading)
        self.check(settings := settings_for(chosen, reading, algorithms, split))
        return settings, reading.matching(settings)

    def check(self, settings: Settings) -> None:
        if difference := self.settings.difference(settings, self.algorithms_may_change):
            raise self._refusal(*difference)
        self.check_currency(settings.currency)

    def check_currency(self, currency: str | None) -> None:
        if currency and self.currency and currency != self.currency:
            raise self._refusal(f"amounts in {self.currency}", f"amounts in {currency}")

    def explain_late(self, count: int, key: str) -> str:
        """A warning about so many late rows, some of which have this key."""
        if learned := [s for name, s in learned_states(self.lineage) if name == key]:
            state, example = learned[0].load(), f"the auctions of {key_label(key)!r}"
            end = state.open_periods.late_before if state.open_periods else state.progress.latest
        else:
            end, example = self.lineage.late_before, "all auctions"
        return (
            f"{count:,} rows were rejected as late: for example, {self.name} had already learned "
            f"{example} up to {format_time(to_datetime(end), self.settings.timezone)}. To use such "
            "rows, add them to their own day's log, and replay that day and those after it. If "
            "that time is wrong, remove its row from the log that has it, and replay from there"
        )

    def _refusal(self, theirs: str, ours: str) -> InputError:
        return InputError(
            f"--learned {self.name} was made with {theirs}, and this run has {ours}; keep them the "
            "same, or start a new test without --learned"
        )


def _not_a_replay(address: str) -> InputError:
    return InputError(
        f"--learned {address} holds a stream's results, and only a replay's can be continued; "
        "restart the stream to continue that"
    )


def learned_states(lineage: Lineage) -> Iterator[tuple[str, LearnedState]]:
    """The parent's publishers, except those whose state has expired.

    Damage may show only at the end, so read them all before loading any.
    """
    folder, checksum = lineage.folder, 0
    manifest = manifest_from(storage.read(f"{folder}/{MANIFEST}") or b"", folder) or {}
    if manifest.get("id") != lineage.parent:
        raise InputError(
            f"--learned {folder} has been replaced or removed since this run began; start again, "
            "and give a stream a new --to"
        )
    for name, size in manifest["files"].items():
        if not name.startswith(f"{LEARNED}/"):
            continue
        if (info := storage.info(path := f"{folder}/{name}")) is None or info.size != size:
            raise InputError(
                f"{folder} has lost its state: {name} is missing or has changed. To make it again, "
                "replay each night since the last one that still has its state"
            )
        for record, own_checksum in _records(path):
            checksum += own_checksum
            if record["expires_micros"] > lineage.late_before:
                yield key_of(record), LearnedState(record["state"])
    if checksum != manifest[_CHECKSUM]:
        raise InputError(f"{folder}/{LEARNED} is cut off or corrupt; replay its log again")


def _records(path: str) -> Iterator[tuple[Learned, int]]:
    with decoding(path), storage.open(path) as stream:
        for record in cast(Iterator[Learned], fastavro.reader(stream)):
            yield record, FinalState(record).checksum
