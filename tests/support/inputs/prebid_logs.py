"""Small logs in the formats of Prebid Server and Prebid.js, and the rows expected from them."""

import json
import random
from datetime import timedelta

from tests.support.logs import START

IP, USER, CONSENT = SECRETS = "192.0.2.77", "u-4f1c9e", "CPxk9AAPxk9AAAGABCEN"
ALGORITHMS = "low", "high"
STAMP = 1_767_600_000


def floors_file(stamp=STAMP, weights=(10, 90), **more):
    groups = [
        {
            "modelVersion": name,
            "modelWeight": weight,
            "schema": {"fields": ["mediaType"]},
            "values": {"banner": floor},
        }
        for name, weight, floor in zip((*ALGORITHMS, "top"), weights, (0.3, 0.8, 2), strict=False)
    ]
    return {"floorsSchemaVersion": 2, "modelTimestamp": stamp, "modelGroups": groups} | more


def auction(number=0, model="low", weight=10, stamp=STAMP, **more):
    """`bids` are (ad unit, price)."""
    return {
        "publisher": "news.example",
        "timestamp": START + timedelta(seconds=number),
        "auction_id": f"id-{number}",
        "bids": [("top", 1.5), ("top", 0.5), ("side", 0.25)],
        "draw": {"modelVersion": model, "modelWeight": weight, "modelTimestamp": stamp},
    } | more


def server_event(auction, **floors):
    draw = {key.lower(): value for key, value in auction["draw"].items()}
    data = {"modeltimestamp": draw.pop("modeltimestamp"), "modelgroups": [draw]}
    seats = [{"bid": [{"impid": unit, "price": price}]} for unit, price in auction["bids"]]
    return {
        "type": "/openrtb2/auction",
        "Status": 200,
        "Request": {
            "id": auction["auction_id"],
            "site": {"domain": auction["publisher"]},
            "device": {"ip": IP},
            "user": {"id": USER, "consent": CONSENT},
            "ext": {"prebid": {"floors": {"data": data, "location": "fetch"} | floors}},
        },
        "Response": {"seatbid": seats, "cur": "USD"} if seats else {},
        "Account": {"id": "1001", "price_floors": {"max_rules": 100, "max_schema_dims": 3}},
        "StartTime": f"{auction['timestamp']:%Y-%m-%dT%H:%M:%S.%f}123Z",
        "HookExecutionOutcome": [],
    }


def browser_event(auction, **floors):
    request = {
        "bids": [{"floorData": auction["draw"] | {"location": "fetch"} | floors, "userId": USER}],
        "refererInfo": {"domain": auction["publisher"]},
        "gdprConsent": {"consentString": CONSENT},
        "ortb2": {"device": {"ip": IP}},
    }
    bids = [{"adUnitCode": u, "cpm": cpm, "currency": "USD"} for u, cpm in auction["bids"]]
    return {
        "eventType": "auctionEnd",
        "labels": {},
        "args": {
            "auctionId": auction["auction_id"],
            "timestamp": round(auction["timestamp"].timestamp() * 1000),
            "bidderRequests": [request, request],
            "bidsReceived": bids,
        },
    }


def line(event):
    prefix = "2026/01/05 09:00:00 DEBUG " * ("Status" in event)
    return f"{prefix}{json.dumps(event, separators=(',', ':'))}\n".encode()


def traffic(count, event, first=0):
    """Returns events drawn from two overlapping floors files, and the equivalent split log."""
    events, rows = [], []
    for number in range(first, first + count):
        rng = random.Random(number)
        stamp, weights = rng.choice([(STAMP, (10, 90)), (STAMP + 6, (70, 30))])
        (k,) = rng.choices((0, 1), weights)
        prices = [round(rng.uniform(0.3, 3), 4) for _ in range(rng.randrange(3))]
        bids = [("top", price) for price in prices] + [("side", 0.5)] * (number % 2)
        publisher = rng.choice(["news.example", "games.example"])
        drawn = auction(number, ALGORITHMS[k], weights[k], stamp, publisher=publisher, bids=bids)
        is_lowest = weights[k] == min(weights)
        share = (weights[k] + is_lowest) / 101 if event is server_event else weights[k] / 100
        events.append(event(drawn))
        rows.append(
            {name: drawn[name] for name in ("publisher", "timestamp", "auction_id")}
            | {"algorithm": ALGORITHMS[k], "share": share}
            | {"revenue": round(max(prices, default=0) + 0.5 * (number % 2), 4)}
        )
    return events, rows


def publish(folder, files=None):
    both = {"a.json": floors_file(), "old/b.json": floors_file(STAMP + 6, (70, 30))}
    for name, data in (files or both).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(json.dumps(data))
    return folder


def assert_private(*outputs):
    """Each output is a string or a folder."""
    for output in outputs:
        files = [] if isinstance(output, str) else filter(lambda p: p.is_file(), output.rglob("*"))
        for text in [p.read_bytes().decode("latin-1") for p in files] or [str(output)]:
            assert not any(secret in text for secret in SECRETS)
