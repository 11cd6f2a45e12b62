"""One lift record for a day of any number of phases."""

import io
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import fastavro
import numpy as np

from ...kernels.packed_state import PackedStates
from ...schemas.chunks import as_array
from ...schemas.lift_layout import BY_ALGORITHM, TABLES, row_width, widened
from ...schemas.outputs import Lifts
from ...schemas.records import Json, schema_json
from ..avro_strings import AvroStrings
from ..kinds import LogKind
from ..state import TimelineEntry
from .sums import DaySoFar

_COUNTS = ("auctions", "duplicates", "switches", "unfilled", "ad_unit_rows", "earned_micros")
_COUNTS += tuple(f"revenue_{name}_micros" for name in ("ftbi", "auto", "ftl", "anh", "policy"))
_COUNTS += ("periods",)
_SET_FIELDS = ("algorithms", "timeline", "phases")


@cache
def _schema(only: tuple[str, ...] = ()) -> Any:
    """With no docs, as a container repeats its schema."""
    fields = [f for f in schema_json("lift")["fields"] if not only or f["name"] in only]
    brief = [{key: value for key, value in field.items() if key != "doc"} for field in fields]
    return fastavro.parse_schema({"type": "record", "name": "ftbi.Lift", "fields": brief})


@lru_cache(maxsize=1 << 12)
def set_fields(algorithms: tuple[str, ...], timeline: tuple[int, ...] = ()) -> np.ndarray:
    """The encoded fields about running sets, in the record of a day with one phase."""
    values = dict(zip(_SET_FIELDS, (algorithms, timeline, b""), strict=True))
    fastavro.schemaless_writer(stream := io.BytesIO(), _schema(_SET_FIELDS), values)
    return as_array(stream.getvalue())


def _timeline(entries: Sequence[TimelineEntry], names: tuple[str, ...]) -> tuple[int, ...]:
    values = []
    for timestamp, file_version, running in entries:
        values += timestamp, file_version, len(running.names)
        for name, rules in zip(
            running.names, running.rules or [0] * len(running.names), strict=True
        ):
            values += names.index(name), rules
    return tuple(values)


def _added(field: str, records: Sequence[Json], names: tuple[str, ...]) -> list:
    if not any(record[field] for record in records):
        return []
    rows = np.vstack(
        [
            widened(
                field,
                np.reshape(record[field], (-1, row_width(field, len(record["algorithms"])))),
                np.array([*map(names.index, record["algorithms"])]),
                len(names),
            )
            for record in records
            if record[field]
        ]
    )
    if field not in TABLES:
        return rows.sum(axis=0).tolist()
    keys, of_row = np.unique(rows[:, 0], return_inverse=True)
    np.add.at(table := np.zeros((len(keys), rows.shape[1]), rows.dtype), of_row, rows)
    table[:, 0] = keys
    return table.ravel().tolist()


def _total(records: Sequence[Json], names: tuple[str, ...]) -> Json:
    total = {**records[0], "curve": b"", "algorithms": names}
    for field in ("last_timestamp", "largest", "revision"):
        total[field] = max(record[field] for record in records)
    for field in _COUNTS:
        values = [record[field] for record in records]
        total[field] = None if None in values else sum(values)
    for field in ("ties", "draw_tests"):
        total[field] = [*map(sum, zip(*(record[field] for record in records), strict=False))]
    total |= {field: _added(field, records, names) for field in BY_ALGORITHM}
    if not all(record["hours"] for record in records):  # An earlier release began the day.
        total |= {field: [] for field in (*TABLES, "algorithm_sums", "gain_sums")}
    return total


def encode_day(kind: LogKind, key: str, with_policy: bool, day: DaySoFar, selected: str) -> bytes:
    def encoded(names: tuple[str, ...], timeline: tuple[int, ...] = ()) -> bytes:
        words, _ = kind.encode_lifts(
            *(AvroStrings.of_keys([key]), AvroStrings.of([selected] * len(names)), with_policy),
            *(kind.empty_sums(len(names)), PackedStates.of([day.sums[names]]), np.zeros(1, int)),
            set_fields(names, timeline),
        )
        return words.tobytes()

    sets = [*(entry.running.names for entry in day.timeline), *day.sums]
    tests = [names for names in (*day.sums, *sets[: len(day.timeline)]) if len(names) > 1]
    names = tuple(dict.fromkeys(name for names in (*tests[-1:], *sets) for name in names))
    if [*day.sums] == [names]:
        return encoded(names, _timeline(day.timeline, names))
    records: list[Any] = Lifts(len(day.sums), b"".join(map(encoded, day.sums))).records
    fastavro.writer(phases := io.BytesIO(), _schema(), records, "deflate", sync_marker=bytes(16))
    more = {"timeline": _timeline(day.timeline, names), "phases": phases.getvalue()}
    total: Any = _total(records, names) | more
    return Lifts.of([total]).encoded
