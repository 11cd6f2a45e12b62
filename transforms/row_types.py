"""The output records as Beam rows. Their schemas are made from the .avsc files."""

import json
from collections.abc import Callable, Sequence
from datetime import date
from typing import Any, NamedTuple, Optional

import apache_beam as beam
from apache_beam.utils.timestamp import Timestamp

from ..schemas.outputs import DECISIONS, LIFT, REJECTED, SELECTION
from ..schemas.records import Json, schema_json
from ..schemas.times import to_datetime, to_micros


def _same(value: Any) -> Any:
    return value


class RowType(NamedTuple):
    """A type in a Beam schema, and how a record's value converts to it and back."""

    hint: Any
    to_row: Callable[[Any], Any] = _same
    to_record: Callable[[Any], Any] = _same


_SIMPLE = {
    **dict.fromkeys(("int", "long"), RowType(int)),
    **dict.fromkeys(("float", "double"), RowType(float)),
    "string": RowType(str),
    "bytes": RowType(bytes),
    "boolean": RowType(bool),
    "date": RowType(date),
    "timestamp-micros": RowType(
        Timestamp, lambda at: Timestamp(micros=to_micros(at)), lambda at: to_datetime(at.micros)
    ),
    "json": RowType(str, json.dumps, json.loads),
}


def _row_type(avro: Any) -> RowType:
    if isinstance(avro, list):
        hint, to_row, to_record = _row_type(avro[1])
        return RowType(
            Optional[hint],  # noqa: UP045
            lambda value: None if value is None else to_row(value),
            lambda value: None if value is None else to_record(value),
        )
    if isinstance(avro, str) or "logicalType" in avro:
        return _SIMPLE[avro if isinstance(avro, str) else avro["logicalType"]]
    if "items" in avro:
        hint, to_row, to_record = _row_type(avro["items"])
        return RowType(
            Sequence[hint],
            lambda items: [*map(to_row, items)],
            lambda items: [*map(to_record, items)],
        )
    return _named_tuple(avro)


def _named_tuple(avro: Json) -> RowType:
    name, types = f"{avro['name']}Row", {f["name"]: _row_type(f["type"]) for f in avro["fields"]}
    row: Any = NamedTuple(name, [(field, kind.hint) for field, kind in types.items()])  # type: ignore
    globals()[name] = row  # A worker unpickles the class by its name.
    beam.coders.registry.register_coder(row, beam.coders.RowCoder)
    return RowType(
        row,
        lambda record: row(*(kind.to_row(record[field]) for field, kind in types.items())),
        lambda row: {field: kind.to_record(getattr(row, field)) for field, kind in types.items()},
    )


_REJECTION = {"source": "string", "position": "long", "reason": "string", "row": "json"}
ROW_TYPES = {
    DECISIONS: _row_type(schema_json("decision")),
    LIFT: _row_type(schema_json("lift")),
    SELECTION: _row_type(schema_json("selection")),
    REJECTED: _row_type(
        {"name": "Rejection", "fields": [{"name": n, "type": t} for n, t in _REJECTION.items()]}
    ),
}


def to_row(record: Json, kind: str) -> Any:
    return ROW_TYPES[kind].to_row(record)


def to_record(element: Any, kind: str) -> Json:
    """`element` is a record already, or its row."""
    return element if isinstance(element, dict) else ROW_TYPES[kind].to_record(element)
