"""Prebid.js's events as collectors and log shippers write them, and what strangers may post."""

import gzip
import json
import random
import re
from datetime import timedelta

from tests.support.inputs.prebid_logs import STAMP, auction, browser_event, floors_file, line
from tests.support.logs import START, tarred, zipped

EVEN = {"even.json": floors_file(weights=(50, 50))}


def market(count, lift=0.0, seconds=5, seed=0, first=0, **more):
    """An even split, in which `high` earns so much more than `low`."""
    rng, auctions = random.Random(seed), []
    for number in range(first, first + count):
        model = rng.choice(["low", "high"])
        price = round(rng.uniform(0.5, 1.5) * (1 + lift * (model == "high")), 3)
        at, bids = START + timedelta(seconds=seconds * number), [("top", price)]
        fields = {"timestamp": at, "bids": bids * (rng.random() < 0.8)} | more
        auctions.append(auction(number, model, 50, STAMP, **fields))
    return auctions


def lines_of(auctions, event=browser_event):
    return [line(event(each)) for each in auctions]


def shifted(auction, **by):
    return auction | {"timestamp": auction["timestamp"] + timedelta(**by)}


def _compact(value):
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def _pieces(text, size):
    return [text[at : at + size] for at in range(0, len(text), size)]


def _docker(body, at, size=200):
    time = f"{at:%Y-%m-%dT%H:%M:%S.%f}000Z"
    records = ({"log": p, "stream": "stdout", "time": time} for p in _pieces(f"{body}\n", size))
    return "\n".join(map(_compact, records))


def _kubernetes(body, at):
    *parts, last = _pieces(body, 200)
    tagged = [*(f"P {part}" for part in parts), f"F {last}"]
    return "\n".join(f"{at:%Y-%m-%dT%H:%M:%S.%f}000Z stdout {text}" for text in tagged)


def _nginx(body):
    return re.sub(rb'["\\\x7f-\xff]', lambda m: b"\\x%02X" % m[0][0], body.encode()).decode()


def _combined(body, at):
    return f'192.0.2.77 - - [{at:%d/%b/%Y:%H:%M:%S} +0000] "POST /prebid" 204 "{body}" "Mozilla"'


FORMS = {
    "docker": _docker,
    "docker, unsplit": lambda body, at: _docker(body, at, 16_384),
    "docker, written again": lambda body, at: "\n".join(
        json.dumps({"host": "a"} | json.loads(record), sort_keys=True)
        for record in _docker(body, at).split("\n")
    ),
    "docker, joined": lambda body, at: _compact(
        {"log": body, "stream": "stdout", "time": at.isoformat()}
    ),
    "kubernetes": _kubernetes,
    "nginx's default escapes": lambda body, at: f"{at.timestamp():.3f} {_nginx(body)}",
    "nginx's JSON escapes": lambda body, at: f"{at.isoformat()} {_compact(body)[1:-1]}",
    "nginx with no escapes": lambda body, at: f"{at.isoformat()} {body}",
    "combined": lambda body, at: _combined(_nginx(body), at),
    "nginx in docker": lambda body, at: _docker(_nginx(body), at),
    "access log": lambda body, at: _compact({"time": at.isoformat(), "request_body": body}),
    "nested access log": lambda body, at: _compact(
        {"ts": at.timestamp(), "ip": "192.0.2.77", "request": {"body": json.loads(body)}}
    ),
    "indented": lambda body, at: f"{at.isoformat()} {json.dumps(json.loads(body), indent=2)}",
}
"""Each has the collector's time."""


def shipped(form, auction, received=None):
    body = _compact([browser_event(auction) | {"labels": {"page": 'é "\\x22'}}])
    return (FORMS[form](body, received or auction["timestamp"]) + "\n").encode()


def _with(event, *path_and_value):
    *path, name, value = path_and_value
    inner = event
    for step in path:
        inner = inner[step]
    inner[name] = value
    return line(event).rstrip()


def _stray():
    return browser_event(auction(10**6, "low", 50, timestamp=START))


ODD_LINES = {
    "indented": json.dumps({"hello": ["world", {"a": 1}]}, indent=2).encode(),
    "an opening brace": b"{",
    "an opening bracket": b"[",
    "a closing bracket": b"]",
    "NUL": b"\0",
    "NULs": bytes(600),
    "gzip's magic": b"\x1f\x8b\x08\0",
    "a gzip file": gzip.compress(b"hello\n", mtime=0),
    "zstd's magic": b"\x28\xb5\x2f\xfd",
    "a zip file": zipped({"a.csv": "a,b"}),
    "a tar file": tarred({"a.csv": "a,b"})[:1024],
    "Parquet's magic": b"PAR1\x15\0",
    "Avro's magic": b"Obj\x01\0",
    "a UTF-16 mark": b"\xff\xfeh\0i\0",
    "HTML": b"<html><body>",
    "a CSV header": b"publisher,timestamp,auction_id,revenue_a1,revenue_a2",
    "a floors file": json.dumps(floors_file()).encode(),
    "200 kB of text": b"words " * 34_000,
    "deep nesting": b"[{" + b'"a":[{' * 5000,
    "many empty objects": b"[" + b"{}," * 5000 + b"{}]",
    "a piece from Docker": b'{"log":"[{","stream":"stdout","time":"2026-01-13T22:00:00Z"}',
    "a piece from Kubernetes": b"2026-01-13T22:00:00Z stdout P [{",
    "a cut event": line(_stray())[:300],
    "an event in euros": _with(
        _stray(), "args", "bidsReceived", [{"adUnitCode": "a", "cpm": 1, "currency": "EUR"}]
    ),
    "an infinite bid": _with(_stray(), "args", "bidsReceived", [{"adUnitCode": "a", "cpm": "inf"}]),
    "the year 2062": _with(_stray(), "args", "timestamp", 2_903_000_000_000),
    "no time": _with(_stray(), "args", "timestamp", "NaN"),
    "a lone surrogate": _with(_stray(), "args", "auctionId", "\ud800"),
}
"""None is an auction that can be used."""
