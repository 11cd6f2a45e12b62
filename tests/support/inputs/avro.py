"""Builds Avro schemas and encodes records with fastavro."""

import io

import fastavro

from ftbi.schemas.records import schema_json


def record_of(name="Log", **types):
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": n, "type": t} for n, t in types.items()],
    }


def log_schema(**changes):
    return record_of(
        **{field["name"]: field["type"] for field in schema_json("auction")["fields"]} | changes
    )


def logical(base, name, /, **more):
    return {"type": base, "logicalType": name, **more}


def encoded(schema, record):
    stream = io.BytesIO()
    fastavro.schemaless_writer(stream, schema, record)
    return stream.getvalue()
