"""What the Kafka sink sends, beside fastavro's reading of the same records."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from ftbi import Settings
from ftbi.connectors.kafka import encoding
from ftbi.schemas.records import to_json
from ftbi.schemas.times import AFTER_ALL
from tests.support.keyed import Key, chunks_of


def outputs_of(name, policy, start):
    rows = [
        {"publisher": name, "timestamp": start + timedelta(seconds=i * 60.25)}
        | {"auction_id": f'"{i}"\\é' if i % 3 else None}
        | {f"revenue_a{k}": i * i * k % 7 + 5 * (i // 40 % 2 == k - 1) for k in (1, 2)}
        for i in range(300)
    ]
    key = Key(settings := Settings(policy=policy, decisions="all"), name=name)
    for _, chunk in chunks_of(rows, settings):
        key.receive(chunk)
    key.advance(AFTER_ALL)
    return key.outputs


@pytest.mark.parametrize("policy", ["ftbi", "auto", "forecast"])
@pytest.mark.parametrize("year", [1999, 2026])
def test_each_message_is_its_record_and_keys_keep_their_bytes(policy, year, monkeypatch):
    monkeypatch.setattr(encoding, "_DECISIONS_AT_ONCE", 70)
    start = datetime(year, 12, 31, 22, tzinfo=UTC)
    outputs = [o for name in ("p", 'q"\\', "日本") for o in outputs_of(name, policy, start)]
    for kind in ("decisions", "lift"):
        records = [record for o in outputs if o.kind == kind for record in o.records]
        sent = [pair for k, pairs in encoding.messages(outputs) if k == kind for pair in pairs]
        assert len(sent) == len(records) >= (900 if kind == "decisions" else 6)
        for (key, value), record in zip(sent, records, strict=True):
            assert key == to_json([record[name] for name in encoding.KEYS[kind]])
            assert [*json.loads(value).items()] == [*json.loads(to_json(record)).items()]
