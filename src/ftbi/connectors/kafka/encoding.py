"""A stream's records as keyed JSON messages.

msgspec is far quicker than `to_json`, but a key must keep its bytes for compaction to work.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
from msgspec import Struct, defstruct
from msgspec.json import encode

from ...formats.files.avro.columns import decode_columns
from ...formats.files.avro.plan import DecodePlan
from ...schemas.outputs import DECISIONS, LIFT, REJECTED, SELECTION, Decisions, Output
from ...schemas.records import schema_json, to_json
from .large_records import MAX_MESSAGE_BYTES

KEYS = {
    DECISIONS: ("publisher", "timestamp", "round"),
    LIFT: ("publisher", "day"),
    SELECTION: ("publisher",),
    REJECTED: ("source", "position"),
}
_TIMES = {LIFT: ("first_timestamp", "last_timestamp"), SELECTION: ("timestamp", "settled")}
_DECISIONS_AT_ONCE = 20_000


def _key(segment: str | None, publisher: str, *others: Any) -> bytes:
    if segment is not None:
        return to_json((publisher, segment, *others))
    values = publisher, *others
    return (encode if publisher.isascii() and publisher.isprintable() else to_json)(values)


@cache
def _decision_layout() -> tuple[DecodePlan, type[Struct]]:
    schema = schema_json("decision")
    names = [field["name"] for field in schema["fields"]]
    return DecodePlan(schema), defstruct("Decision", names, gc=False)


def _values(column: pa.Array) -> list[Any]:
    if isinstance(column, pa.ExtensionArray):
        return column.storage.view(pa.string()).to_numpy(zero_copy_only=False).tolist()
    if not pa.types.is_timestamp(column.type):
        return column.to_pylist()
    times = np.datetime_as_string(column.to_numpy(zero_copy_only=False)).tolist()
    return [None if t == "NaT" else t.removesuffix(".000000") + "+00:00" for t in times]


def _decisions(outputs: Sequence[Decisions]) -> Iterator[tuple[bytes, bytes]]:
    """A column at a time, as small publishers switch at every fifth auction or so."""
    (plan, decision), sizes = _decision_layout(), np.array([output.size for output in outputs])
    columns, _ = decode_columns(plan, [*plan.fields], [output.encoded for output in outputs], sizes)
    for start in range(0, sizes.sum(), _DECISIONS_AT_ONCE):
        some = {name: _values(c.slice(start, _DECISIONS_AT_ONCE)) for name, c in columns.items()}
        expected = zip(some.pop("forecast.lead"), some.pop("forecast.chance"), strict=True)
        some["forecast"] = [
            None if lead is None else {"lead": lead, "chance": chance} for lead, chance in expected
        ]
        keys = map(_key, some["segment"], *(some[name] for name in KEYS[DECISIONS]))
        records = map(decision, *(some[name] for name in decision.__struct_fields__))
        yield from zip(keys, map(encode, records), strict=True)


def _others(output: Output) -> Iterator[tuple[bytes, bytes]]:
    kind = output.kind
    for record in map(dict[str, Any], output.records):
        if kind == REJECTED:
            if len(value := to_json(record)) > MAX_MESSAGE_BYTES:
                begins = {"begins": str(record["row"])[:10_000]}
                value = to_json(record | {"reason": record["reason"][:1000], "row": begins})
            yield to_json([record[name] for name in KEYS[kind]]), value
            continue
        for name in _TIMES[kind]:  # msgspec would write UTC as Z.
            record[name] = record[name] and record[name].isoformat()
        if kind == SELECTION and record["segment"] is None:
            yield record["publisher"].encode(), encode(record)
        else:
            yield _key(record["segment"], *(record[name] for name in KEYS[kind])), encode(record)


def messages(outputs: Sequence[Output]) -> Iterator[tuple[str, Iterator[tuple[bytes, bytes]]]]:
    """Kinds of record, each with keys and values. Within a kind, their order is kept."""
    if decisions := [output for output in outputs if isinstance(output, Decisions)]:
        yield DECISIONS, _decisions(decisions)
    yield from ((output.kind, _others(output)) for output in outputs if output.kind != DECISIONS)
