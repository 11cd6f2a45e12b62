"""Kafka Connect's JSON, and schemas from a registry."""

import base64
import io
import json

import fastavro
import numpy as np
import pytest

from ftbi.connectors.kafka.clients import Cluster, Unavailable
from ftbi.connectors.kafka.source.registry import Registry
from ftbi.formats.messages import MessageReader
from ftbi.formats.options import ReadOptions
from ftbi.formats.validation.checks import check_block
from ftbi.formats.validation.locale_detector import LocaleDetector
from ftbi.schemas.records import schema_json, to_json
from tests.support.logs import as_read, auctions, avro_message, parsed
from tests.support.services.registry import MockRegistry, framed

ROWS = auctions(12)
OPTIONS = ReadOptions(algorithms=("a1", "a2"), split=False)
CONNECT = "org.apache.kafka.connect.data."


def read_messages(messages, reader=None):
    blocks = (reader or MessageReader()).blocks("t", messages, np.arange(len(messages)), OPTIONS)
    checked = [check_block(block, OPTIONS, LocaleDetector(OPTIONS)) for block in blocks]
    found, rejected, _ = parsed(checked, len(messages))
    return found, [row["reason"] for row in rejected]


def in_connect_envelope(row, **changes):
    fields = [
        {"field": "timestamp", "type": "int64", "name": f"{CONNECT}Timestamp"},
        {
            "field": "revenue_a1",
            "type": "bytes",
            "name": f"{CONNECT}Decimal",
            "parameters": {"scale": "4"},
        },
        {"field": "revenue_a2", "type": "double"},
    ]
    unscaled = int(row["revenue_a1"] * 10**4).to_bytes(3, signed=True)
    payload = row | {"timestamp": int(row["timestamp"].timestamp() * 1000)}
    payload |= {"revenue_a1": base64.b64encode(unscaled).decode(), **changes}
    return to_json({"schema": {"type": "struct", "fields": fields}, "payload": payload})


def test_connects_json_among_other_messages():
    rows = [*ROWS[:3], ROWS[3] | {"revenue_a1": -1.25}, *ROWS[4:7]]
    messages = [
        *map(in_connect_envelope, rows[:4]),
        in_connect_envelope(rows[4], revenue_a1=rows[4]["revenue_a1"]),  # decimal.format=NUMERIC
        to_json({"schema": None, "payload": rows[5]}),
        to_json(rows[6] | {"payload": "a field of the user's own"}),
        in_connect_envelope(ROWS[7], revenue_a1="?"),
        in_connect_envelope(ROWS[7], timestamp=10**30),
        b'{"schema": null, "payload": null}',
        b'{"schema": 7, "payload": {"a": 1}}',
        b'{"payload": ',
    ]
    mismatch = "the payload does not fit its Connect schema"
    assert read_messages(messages) == (
        as_read(rows),
        [mismatch, mismatch, "no payload", mismatch, "not valid JSON"],
    )


def test_a_schema_with_a_wrong_default_is_accepted_in_either_framing():
    (schema := schema_json("auction"))["fields"][3]["default"] = "none"
    reader = MessageReader([(7, json.dumps(schema))])
    assert read_messages([framed(ROWS[0]), avro_message(ROWS[1])], reader) == (
        as_read(ROWS[:2]),
        [],
    )


@pytest.fixture
def registry():
    with MockRegistry() as server:
        yield server


def reader_of(url):
    return MessageReader((), Registry(url, Cluster("kafka://127.0.0.1:1/t", None)).schema)


@pytest.mark.parametrize("soft_deleted", [set(), {"/subjects/amounts/versions/1"}])
def test_each_schema_id_is_fetched_once_and_an_unknown_one_rejects_its_row(registry, soft_deleted):
    registry.soft_deleted = soft_deleted
    amounts = {
        "type": "record",
        "name": "x.Amounts",
        "fields": [{"name": n, "type": "double"} for n in ("a1", "a2")],
    }
    nested = schema_json("auction")
    nested["fields"][3:] = [{"name": "revenue", "type": "x.Amounts"}]
    reference = {"name": "x.Amounts", "subject": "amounts", "version": 1}
    registry.answers |= {
        "/schemas/ids/8": {"schema": json.dumps(nested), "references": [reference]},
        "/subjects/amounts/versions/1": {
            "schema": json.dumps(amounts),
            "id": 1,
            "version": 1,
            "subject": "amounts",
        },
        "/schemas/ids/9": {"schema": "{}", "schemaType": "JSON"},
        "/schemas/ids/10": {"schema": "message A {}", "schemaType": "PROTOBUF"},
    }
    nested["fields"][3]["type"] = amounts
    row = ROWS[1] | {"revenue": {name: ROWS[1][f"revenue_{name}"] for name in ("a1", "a2")}}
    fastavro.schemaless_writer(body := io.BytesIO(), nested, row)
    messages = [
        framed(ROWS[0]),
        b"\0\0\0\0\x08" + body.getvalue(),
        b"\0\0\0\0\x09" + to_json(ROWS[2]),
    ]
    messages += [b"\0\0\0\0\x0a\0", framed(ROWS[3], 11), b"\0\xff\xff\xff\xff", b"\0\0"]
    reader = reader_of(registry.url)
    for _ in range(2):
        found, reasons = read_messages(messages, reader)
        assert found == as_read(ROWS[:3])
        assert "PROTOBUF" in reasons[0] and all("not known" in reason for reason in reasons[1:])
        assert not any("give --schema-registry" in reason for reason in reasons)
    assert set(registry.requests.values()) == {1}


@pytest.mark.parametrize("status", [401, 404, 503])
def test_an_unavailable_registry_rejects_nothing(registry, status):
    reader, registry.failure = reader_of(registry.url), status
    with pytest.raises(Unavailable, match="schema registry"):
        read_messages([framed(ROWS[0])], reader)
    registry.failure = None
    assert read_messages([framed(ROWS[0])], reader) == (as_read(ROWS[:1]), [])
