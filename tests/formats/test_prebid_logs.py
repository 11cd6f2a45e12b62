"""Prebid's own logs, from files and as messages."""

import gc
import gzip
import json
import os
import re
import tracemalloc

import numpy as np
import pytest

from ftbi.connectors import storage
from ftbi.connectors.published_floors import PublishedFloors
from ftbi.formats.log_files import read_file
from ftbi.formats.messages import MessageReader
from ftbi.formats.options import ReadOptions
from ftbi.formats.prebid.blocks import EventReader
from ftbi.formats.validation.checks import check_block
from ftbi.formats.validation.locale_detector import LocaleDetector
from tests.support.inputs.prebid_logs import (
    ALGORITHMS,
    SECRETS,
    STAMP,
    assert_private,
    auction,
    browser_event,
    floors_file,
    line,
    publish,
    server_event,
    traffic,
)
from tests.support.logs import ftbi, records, replay, rows_counted, save

BOTH = pytest.mark.parametrize("event", [server_event, browser_event])
NAMED = "--algorithms", ",".join(ALGORITHMS)


def options(folder, **more):
    return ReadOptions(published=PublishedFloors.of(str(folder)), prebid=True, **more)


def outcomes(blocks):
    """Each row's (publisher, model, share, revenue), or the reason why it was rejected."""
    found = []
    for checked in blocks:
        found += [(row["position"], row["reason"]) for row in checked.rejected]
        names = "publisher", "modelVersion", "share", "revenue"
        columns = [checked.block.columns[n].to_pylist() for n in names if checked.auctions]
        rows = zip(checked.block.positions, checked.usable, *columns, strict=True)
        found += [(position, tuple(row)) for position, usable, *row in rows if usable]
    return [outcome for _, outcome in sorted(found, key=lambda pair: pair[0])]


def read(folder, content, files=None, **more):
    content = content if isinstance(content, bytes) else b"".join(map(line, content))
    reading = options(publish(folder / "published", files), **more)
    return outcomes(read_file(str(save(folder / "log", content)), lambda p: open(p, "rb"), reading))


def shares(*arguments, **more):
    return [row if isinstance(row, str) else row[2] for row in read(*arguments, **more)]


@pytest.mark.parametrize(
    ("log", "not_auctions"), [("server/auctions.log.gz", 38), ("js/events.jsonl.gz", 163)]
)
def test_each_real_log_gives_its_splits_table(public_data, tmp_path, log, not_auctions):
    log, ours, theirs = public_data / "prebid" / log, tmp_path / "ours", tmp_path / "theirs"
    assert ftbi("replay", log, "--published", log.parent, "--out", ours) == 0
    assert ftbi("replay", log.parent / "split.csv", *NAMED, "--out", theirs) == 0
    stream = "stream", "--from", log, "--to", (live := tmp_path / "live"), "--stop-after-idle", "1s"
    assert ftbi(*stream, "--published", log.parent) == 0
    for out in (ours, live):
        assert (out / "lift.csv").read_text() == (theirs / "lift.csv").read_text()
        assert rows_counted(out) == rows_counted(theirs)
    assert (
        sum(json.loads((ours / "manifest.json").read_text())["not_auctions"].values())
        == not_auctions
    )


@pytest.mark.parametrize("log", ["server/auctions.log.gz", "js/events.jsonl.gz"])
def test_a_real_log_shows_whether_two_models_sent_the_same_floor(public_data, tmp_path, log):
    def warns(text):
        blocks = read_file(str(save(tmp_path / "log", text)), storage.open, options(log.parent))
        return any("the same floors" in w for checked in blocks for w in checked.stats.warnings)

    text = gzip.decompress((log := public_data / "prebid" / log).read_bytes())
    text = re.sub(rb'"domain":"[^"]+"', b'"domain":"news.example"', text)  # For a larger sample.
    assert not warns(text)
    assert warns(re.sub(rb'("floorValue":|"bidfloor":)[\d.]+', rb"\g<1>0.9", text))


@BOTH
@pytest.mark.parametrize("field", ["publisher", "model"])
def test_a_reader_does_not_hold_on_to_huge_names(tmp_path, event, field):
    def rejects(number):
        huge = f"{number}{'x' * 500_000}"
        each = auction(number, huge) if field == "model" else auction(number, publisher=huge)
        blocks = reader.blocks("log", [(number, line(event(each)))])
        checked = (check_block(block, reading, LocaleDetector(reading)) for block in blocks)
        return sum(len(each.rejected) for each in checked) == 1

    reader = EventReader(reading := options(publish(tmp_path / "published")))
    assert rejects(0)
    tracemalloc.start()
    try:
        assert all(map(rejects, range(1, 21)))
        gc.collect()
        assert tracemalloc.get_traced_memory()[0] < 1_000_000
    finally:
        tracemalloc.stop()


@BOTH
@pytest.mark.parametrize(
    "name", [f"news.example{' ' * 5000}x", f"{' ' * 1000}news.example"], ids=len
)
def test_a_name_that_is_too_long_does_not_become_another_publishers(tmp_path, event, name):
    reading = options(publish(tmp_path / "published"))
    blocks = EventReader(reading).blocks("log", [(0, line(event(auction(0, publisher=name))))])
    checked = (check_block(block, reading, LocaleDetector(reading)) for block in blocks)
    assert [row["reason"] for each in checked for row in each.rejected] == ["publisher is too long"]


@BOTH
def test_a_log_with_every_kind_of_bad_event_gives_the_splits_table(tmp_path, capsys, event):
    events, rows = traffic(200, event)
    complete, other = (
        line(event(auction(900))),
        {"type": "/set_uid", "Status": 200, "UID": SECRETS[1]},
    )
    other = other if event is server_event else {"eventType": "bidWon", "args": {"u": SECRETS[1]}}
    odd = [
        complete[150:],
        line(other),
        line(event(auction(901), skipped=True)),
        line(event(auction(902), location="noData")),
        line(event(auction(903, stamp=5))),
        line(event(auction(904, bids=[("top", SECRETS[2])]))),
        line(event(auction(905, publisher=None)) | {"Account": None}),
        complete[:-40],  # The next event follows on the same line.
    ]
    save(tmp_path / "in/log", b"".join([*odd, *map(line, events)]))
    publish(tmp_path / "in")
    logs, out = tmp_path / "in", tmp_path / "ours"
    assert ftbi("replay", logs, "--published", logs, "--out", out) == 0
    assert (out / "lift.csv").read_text() == (
        replay(tmp_path, rows, *NAMED) / "lift.csv"
    ).read_text()
    assert rows_counted(out) == {"read": 205, "used": 200, "duplicate": 0, "rejected": 5}
    not_auctions = json.loads((out / "manifest.json").read_text())["not_auctions"]
    assert not_auctions == {"other events": 1, "auctions in which no model ran": 2}
    (unknown,) = (row for row in records(out, "rejected") if row["position"] == 5)
    assert "floors file is unknown" in unknown["reason"] and unknown["row"]["modelTimestamp"] == 5
    assert_private(out, *(printed := capsys.readouterr()))
    # Of the two reports, only that of Prebid's own log is about top bids.
    assert printed.out.count("tends to penalise higher floors when other demand exists") == 1
    assert "replay the ad server's totals" in (out / "report.html").read_text()


@pytest.mark.parametrize(
    ("weights", "server", "browser"),
    [
        ((2, 98), [3 / 101, 98 / 101], [0.02, 0.98]),
        ((50, 50), [51 / 101, 50 / 101], [0.5, 0.5]),
        ((6, 2, 2), [6 / 11, 3 / 11, 2 / 11], [0.6, 0.2, 0.2]),
        ((100,), [1], [1]),
    ],
)
def test_a_share_follows_the_draw_rule_of_server_or_browser(tmp_path, weights, server, browser):
    names, files = (*ALGORITHMS, "top"), {"f.json": floors_file(weights=weights)}
    drawn = [auction(0, name, weight) for name, weight in zip(names, weights, strict=False)]
    events = [*map(server_event, drawn), *map(browser_event, drawn)]
    assert shares(tmp_path, events, files, algorithms=names) == pytest.approx(server + browser)


def test_a_group_that_the_server_drops_has_no_part_in_the_draw(tmp_path):
    data = floors_file(weights=(10, 80, 5))
    data["modelGroups"][2]["values"] = {f"size{n}": 1 for n in range(101)}
    allowing = server_event(auction()) | {"Account": {"price_floors": {"max_rules": 500}}}
    events = server_event(auction()), allowing, browser_event(auction())
    assert shares(tmp_path, events, {"f.json": data}) == pytest.approx([11 / 91, 10 / 96, 10 / 95])


def test_a_share_is_of_the_auctions_that_were_not_skipped(tmp_path):
    data = floors_file(weights=(50, 50))
    data["modelGroups"][1] |= {"skipRate": 50, "modelTimestamp": 7}
    events = browser_event(auction(0, "low", 50)), browser_event(auction(1, "high", 50, stamp=7))
    assert shares(tmp_path, events, {"f.json": data}) == pytest.approx([2 / 3, 1 / 3])


def test_files_with_one_timestamp_are_distinguished_and_never_guessed(tmp_path):
    files = {
        "a.example/1.json": floors_file(weights=(10, 90)),
        "b.example-1767600000.json": floors_file(weights=(10, 40)),
        "c.example/older.json": floors_file(STAMP - 1),
        "notes.json": {"modelGroups": 3},
    }
    events = [browser_event(auction(publisher=f"{name}.example")) for name in "abcd"]
    events.append(browser_event(auction(0, "high", 40, publisher="a.example")))
    events.append(browser_event(auction(0, "high", 40, publisher="www.b.example")))
    a, b, c, d, mismatched, alias = shares(tmp_path, events, files)
    assert (a, b, alias) == (0.1, 0.2, 0.8)
    assert "none in --published" in c and "several" in d and "no such modelVersion" in mismatched


def test_the_publisher_is_the_site_the_app_or_the_account(tmp_path):
    site, app = server_event(auction()), server_event(auction())
    app["Request"] |= {"site": None, "app": {"bundle": "com.example.game", "domain": "example.com"}}
    assert [row[0] for row in read(tmp_path, [site, app])] == ["news.example", "com.example.game"]
    assert read(tmp_path, [site], columns=(("publisher", "Account.id"),))[0][0] == "1001"


def test_bids_in_two_currencies_are_not_compared(tmp_path):
    event = browser_event(auction())
    event["args"]["bidsReceived"][0]["currency"] = "JPY"
    assert "two currencies" in read(tmp_path, [event])[0]


FORMS = {
    "gzip": lambda events: gzip.compress(b"".join(map(line, events))),
    "windows": lambda events: (
        b"".join(map(line, events)).decode().replace("\n", "\r\n").encode("utf-16")
    ),
    "marked": lambda events: b"\xef\xbb\xbf" + b"\n".join(map(line, events)).rstrip(),
    "batches": lambda events: line(events[:2]) + line(events[2:]),
    "array": lambda events: json.dumps(events).encode(),
    "indented": lambda events: json.dumps(events, indent=2).encode(),
    "end to end": lambda events: b"".join(json.dumps(e, indent=1).encode() for e in events),
    "sorted": lambda events: "\n".join(json.dumps(e, sort_keys=True) for e in events).encode(),
    "shipped": lambda events: b"".join(line({"message": line(e).decode()}) for e in events),
    "long": lambda events: b"".join(line(e | {"more": "x" * 70_000}) for e in events),
}


@BOTH
@pytest.mark.parametrize("form", FORMS)
def test_each_way_of_saving_events_gives_the_same_rows(tmp_path, event, form):
    events, rows = traffic(5, event)
    found = read(tmp_path, FORMS[form](events))
    expected = [(r["publisher"], r["algorithm"], r["share"], r["revenue"]) for r in rows]
    assert [pytest.approx(row) for row in sorted(found)] == sorted(expected)


@BOTH
def test_no_fragment_of_an_event_is_shown_from_a_file_or_a_message(tmp_path, capsys, event):
    complete, reading = line(event(auction())), options(publish(tmp_path / "published"))
    fragments = [
        part for at in range(1, len(complete) - 2, 7) for part in (complete[:at], complete[at:])
    ]
    fragments += [b"\0" + complete, json.dumps({"ip": SECRETS[0]}).encode()]
    blocks = MessageReader().blocks("topic", fragments, np.arange(len(fragments)), reading)
    rejected = [
        row for b in blocks for row in check_block(b, reading, LocaleDetector(reading)).rejected
    ]
    assert len(rejected) > len(fragments) - 9 and not any(row["row"] for row in rejected)
    for fragment in fragments[::9]:
        log, out = save(tmp_path / "log", fragment), tmp_path / "out"
        ftbi("replay", log, "--published", tmp_path / "published", "--out", out)
        assert_private(out, *capsys.readouterr())
    middle = complete[complete.index(b'ip":') : complete.index(b'ip":') + 25]
    assert ftbi("replay", save(tmp_path / "log", middle), "--out", tmp_path / "out") == 2
    assert_private(*capsys.readouterr())


@BOTH
def test_messages_give_what_a_file_does(tmp_path, event):
    events, _ = traffic(20, event)
    messages, expected = [line(each).strip() for each in events], read(tmp_path, events)
    reading = options(tmp_path / "published")
    blocks = MessageReader().blocks("topic", messages, np.arange(20), reading)
    assert (
        outcomes(check_block(block, reading, LocaleDetector(reading)) for block in blocks)
        == expected
    )


def test_missing_or_inconsistent_shares_are_reported(tmp_path, capsys):
    log = save(tmp_path / "in/log", b"".join(map(line, traffic(40, server_event)[0])))
    out = tmp_path / "out"
    for command in (("replay", log, "--out", out), ("stream", "--from", log, "--to", out)):
        assert ftbi(*command) == 2
        assert "--published DIR" in (printed := capsys.readouterr().err) and "--shares" in printed
    assert ftbi("replay", log, "--out", out, "--published", tmp_path / "absent") == 2
    assert ftbi("replay", log, "--out", out, *NAMED, "--shares", "0.4,0.6") == 0
    assert "modelWeights change" in capsys.readouterr().out
    os.mkdir(tmp_path / "empty")
    assert ftbi("replay", log, "--out", out, "--published", tmp_path / "empty") == 1
    assert rows_counted(out)["rejected"] == 40


@pytest.mark.parametrize("kind", ["json", "tsv"])
def test_a_users_own_log_may_hold_an_event_in_a_column(tmp_path, kind):
    row = {"publisher": "p", "timestamp": "2026-01-05T09:00:00Z", "eventType": "auctionEnd"}
    row |= {"revenue_a1": 1, "revenue_a2": 2, "raw": server_event(auction())}
    cells = [json.dumps(cell).strip('"') for cell in row.values()]
    text = "\t".join(row) + "\n" + "\t".join(cells) if kind == "tsv" else json.dumps(row)
    assert ftbi("replay", save(tmp_path / "log", text.encode()), "--out", tmp_path / "out") == 0
    assert rows_counted(tmp_path / "out")["used"] == 1


def test_an_event_inside_another_kind_of_log_is_not_shown(tmp_path):
    row = {"publisher": "p", "timestamp": "2026-01-05T09:00:00Z", "revenue_a": 1, "revenue_b": 2}
    foreign = line(server_event(auction())) + line(browser_event(auction()))
    log = save(tmp_path / "log", line(row) * 200 + foreign)
    assert ftbi("replay", log, "--out", tmp_path / "out") == 0
    assert rows_counted(tmp_path / "out")["rejected"] >= 2
    assert_private(tmp_path / "out")
